//! Which segments of long captures stay on disk.

use std::collections::{HashMap, VecDeque};

/// Gives up the oldest segments first, but never one with or next to an offending packet.
#[derive(Debug)]
pub struct Rotation {
    budget: u64,
    used: u64,
    /// Those that may go, oldest first.
    spare: VecDeque<Stored>,
    running: HashMap<String, Progress>,
}

#[derive(Debug)]
struct Stored {
    name: String,
    bytes: u64,
}

#[derive(Debug, Default)]
struct Progress {
    segments: u64,
    /// The latest segment, whose fate depends on the next.
    undecided: Option<Stored>,
    after_offence: bool,
}

impl Rotation {
    pub fn new(budget: u64) -> Rotation {
        Rotation { budget, used: 0, spare: VecDeque::new(), running: HashMap::new() }
    }

    pub fn next_number(&self, test: &str) -> u64 {
        self.running.get(test).map_or(0, |progress| progress.segments) + 1
    }

    /// Takes note of a segment, and returns the names of those to delete.
    pub fn add(&mut self, test: &str, name: &str, bytes: u64, offending: bool) -> Vec<String> {
        let progress = self.running.entry(test.to_owned()).or_default();
        self.spare.extend(progress.undecided.take().filter(|_| !offending));
        if !offending && !progress.after_offence {
            progress.undecided = Some(Stored { name: name.to_owned(), bytes });
        }
        progress.segments += 1;
        progress.after_offence = offending;
        self.used += bytes;
        self.trim()
    }

    /// The test's own capture follows its last segment. Returns the names of those to delete.
    pub fn end(&mut self, test: &str, offending: bool) -> Vec<String> {
        let last = self.running.remove(test).and_then(|progress| progress.undecided);
        self.spare.extend(last.filter(|_| !offending));
        self.trim()
    }

    /// The evidence alone needs more than the budget.
    pub fn is_overdrawn(&self) -> bool {
        let undecided = self.running.values().flat_map(|progress| &progress.undecided);
        self.used - undecided.map(|stored| stored.bytes).sum::<u64>() > self.budget
    }

    fn trim(&mut self) -> Vec<String> {
        let mut dropped = Vec::new();
        while self.used > self.budget
            && let Some(oldest) = self.spare.pop_front()
        {
            self.used -= oldest.bytes;
            dropped.push(oldest.name);
        }
        dropped
    }
}

/// Reads `500MB`, `1.5 GiB` or `0`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = text[..text.len() - unit.len()].parse::<f64>().ok();
    let scale = match unit.trim() {
        "b" => Some(1e0),
        "k" | "kb" => Some(1e3),
        "m" | "mb" => Some(1e6),
        "g" | "gb" => Some(1e9),
        "t" | "tb" => Some(1e12),
        "kib" => Some(1024f64),
        "mib" => Some(1024f64.powi(2)),
        "gib" => Some(1024f64.powi(3)),
        "tib" => Some(1024f64.powi(4)),
        "" if number == Some(0.0) => Some(0.0),
        _ => None,
    };
    (number.zip(scale).map(|(number, scale)| (number * scale) as u64))
        .ok_or_else(|| "write a number and a unit, such as 500MB or 2GiB".into())
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case(30, &[], false, &[8, 9, 10])]
    #[case(50, &[4], false, &[3, 4, 5, 9, 10])]
    #[case(0, &[1, 6], false, &[1, 2, 5, 6, 7])]
    #[case(0, &[], true, &[10])]
    fn keeps_the_newest_segments_and_those_around_an_offence(
        #[case] budget: u64,
        #[case] offending: &[u64],
        #[case] ends_offending: bool,
        #[case] expected: &[u64],
    ) {
        let mut rotation = Rotation::new(budget);
        let mut dropped = Vec::new();
        for n in 1..=10 {
            assert_eq!(rotation.next_number("soak"), n);
            dropped.extend(rotation.add("soak", &n.to_string(), 10, offending.contains(&n)));
        }
        dropped.extend(rotation.end("soak", ends_offending));
        let kept: Vec<u64> = (1..=10).filter(|n| !dropped.contains(&n.to_string())).collect();
        assert_eq!(kept, expected);
        assert_eq!(rotation.is_overdrawn(), budget == 0);
    }

    #[test]
    fn a_size_needs_its_unit() {
        let sizes = ["500MB", "1.5 kib", "0", "500", "-1GB", "GB"].map(|t| parse_size(t).ok());
        assert_eq!(sizes, [Some(500_000_000), Some(1536), Some(0), None, None, None]);
    }
}
