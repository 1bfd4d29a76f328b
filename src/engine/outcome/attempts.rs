//! From one or more attempts at a test to its verdict.
//!
//! A failure that a lost or late packet could explain counts only when it repeats. One that does
//! not repeat is never turned into a pass.

use super::{Failure, Verdict};

/// How often a suspected failure must be seen, unless the caller asks for another number.
pub const REQUIRED_REPEATS: usize = 3;
const MAX_ATTEMPTS: usize = 6;
/// Passes after a suspected failure, at which the harness stops trying to repeat it.
const PASSES_TO_GIVE_UP: usize = 2;
const MAX_OUTAGES: usize = 2;

/// How one attempt ended.
#[derive(Clone, Debug)]
pub enum Ending {
    Passed(String),
    /// Nothing in the lab could explain it.
    Proven(Failure),
    /// The lab looked sound, but a lost or late packet could explain it.
    Suspected {
        failure: Failure,
        /// The device sent nothing at all, as if switched off.
        silent: bool,
    },
    /// The harness was late or packets were lost, and that could have decided it.
    Disturbed(String),
    /// The device or the link was away.
    Outage(String),
    /// Another attempt would not help.
    Broken(String),
    Skipped(String),
}

#[derive(Clone, Debug)]
pub struct Conclusion {
    pub verdict: Verdict,
    pub message: String,
    pub failure: Option<Failure>,
}

impl Conclusion {
    pub fn new(verdict: Verdict, message: impl Into<String>) -> Conclusion {
        Conclusion { verdict, message: message.into(), failure: None }
    }

    pub fn fail(failure: &Failure) -> Conclusion {
        Conclusion {
            verdict: Verdict::Fail,
            message: summary(failure),
            failure: Some(failure.clone()),
        }
    }
}

fn summary(failure: &Failure) -> String {
    format!("{}: expected {}, but {}", failure.requirement, failure.expected, failure.actual)
}

#[derive(Debug, Default)]
pub struct Attempts {
    endings: Vec<Ending>,
}

impl Attempts {
    /// Takes an attempt's ending. `None` asks for another attempt.
    pub fn conclude(&mut self, ending: Ending, required_repeats: usize) -> Option<Conclusion> {
        self.endings.push(ending.clone());
        let suspicions = self.count_of(|ending| matches!(ending, Ending::Suspected { .. }));
        let passes = self.count_of(|ending| matches!(ending, Ending::Passed(_)));
        let outages = self.count_of(|ending| matches!(ending, Ending::Outage(_)));
        let give_up = match ending {
            Ending::Proven(failure) => return Some(Conclusion::fail(&failure)),
            Ending::Broken(why) => return Some(Conclusion::new(Verdict::Error, why)),
            Ending::Skipped(why) if suspicions == 0 => {
                return Some(Conclusion::new(Verdict::Skipped, why));
            }
            Ending::Passed(message) if suspicions + outages == 0 => {
                return Some(Conclusion::new(Verdict::Pass, message));
            }
            Ending::Suspected { failure, .. } if self.repeats_of(&failure) >= required_repeats => {
                return Some(Conclusion::fail(&failure));
            }
            Ending::Skipped(_) => true,
            Ending::Passed(_) => suspicions == 0 || passes >= PASSES_TO_GIVE_UP,
            Ending::Outage(_) => outages >= MAX_OUTAGES,
            Ending::Suspected { .. } | Ending::Disturbed(_) => false,
        };
        (give_up || self.endings.len() >= MAX_ATTEMPTS).then(|| self.undecided())
    }

    /// The verdict when no further attempt can be made.
    pub fn undecided(&self) -> Conclusion {
        let count = self.endings.len();
        let weigh = |ending: &Ending| match ending {
            Ending::Suspected { failure, silent: true } => Some((
                3,
                Verdict::Error,
                format!(
                    "the device or its link fell silent, and that did not repeat ({})",
                    summary(failure)
                ),
            )),
            Ending::Outage(why) => Some((2, Verdict::Error, why.clone())),
            Ending::Suspected { failure, .. } => Some((
                1,
                Verdict::Inconclusive,
                format!(
                    "seen in {} of {count} attempts, which a lost or late packet could explain ({})",
                    self.repeats_of(failure),
                    summary(failure)
                ),
            )),
            Ending::Disturbed(why) => Some((0, Verdict::Inconclusive, why.clone())),
            _ => None,
        };
        match self.endings.iter().filter_map(weigh).max_by_key(|(weight, ..)| *weight) {
            Some((_, verdict, message)) => Conclusion::new(verdict, message),
            None => Conclusion::new(Verdict::Inconclusive, "the test did not run to its end"),
        }
    }

    pub fn count(&self) -> u32 {
        self.endings.len() as u32
    }

    /// A line for each attempt, if there was more than one. `frame` finds a packet in the capture.
    pub fn notes(&self, frame: impl Fn(u64) -> Option<u64>) -> Vec<String> {
        let describe = |(ending, number): (&Ending, u32)| match ending {
            Ending::Passed(_) => format!("attempt {number}: passed"),
            Ending::Proven(failure) | Ending::Suspected { failure, .. } => {
                let last = failure.frames.last().and_then(|packet| frame(*packet));
                let place = last.map(|frame| format!(" (frame {frame})")).unwrap_or_default();
                format!("attempt {number}: {}{place}", summary(failure))
            }
            Ending::Disturbed(why)
            | Ending::Outage(why)
            | Ending::Broken(why)
            | Ending::Skipped(why) => {
                format!("attempt {number}: {why}")
            }
        };
        match self.endings.len() {
            0 | 1 => Vec::new(),
            _ => self.endings.iter().zip(1..).map(describe).collect(),
        }
    }

    fn count_of(&self, wanted: impl Fn(&Ending) -> bool) -> usize {
        self.endings.iter().filter(|ending| wanted(ending)).count()
    }

    fn repeats_of(&self, this: &Failure) -> usize {
        self.count_of(|ending| {
            matches!(ending, Ending::Suspected { failure, .. }
                if failure.requirement == this.requirement && failure.step == this.step)
        })
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn ending(letter: char) -> Ending {
        let failure = Failure { requirement: "WDT-2".into(), ..Failure::default() };
        match letter {
            'p' => Ending::Passed(String::new()),
            'F' => Ending::Proven(failure),
            's' => Ending::Suspected { failure, silent: false },
            'q' => Ending::Suspected { failure, silent: true },
            'd' => Ending::Disturbed("late".into()),
            'o' => Ending::Outage("away".into()),
            _ => Ending::Broken("hook".into()),
        }
    }

    #[rstest]
    #[case("p", Verdict::Pass)]
    #[case("ddp", Verdict::Pass)]
    #[case("F", Verdict::Fail)]
    #[case("spsds", Verdict::Fail)]
    #[case("qqq", Verdict::Fail)]
    #[case("spp", Verdict::Inconclusive)]
    #[case("dddddd", Verdict::Inconclusive)]
    #[case("qpp", Verdict::Error)]
    #[case("op", Verdict::Error)]
    #[case("oo", Verdict::Error)]
    #[case("sb", Verdict::Error)]
    fn concludes_after_exactly_these_attempts(#[case] history: &str, #[case] verdict: Verdict) {
        let mut attempts = Attempts::default();
        let mut verdicts: Vec<_> = history
            .chars()
            .map(|c| attempts.conclude(ending(c), REQUIRED_REPEATS).map(|c| c.verdict))
            .collect();
        assert_eq!(verdicts.pop(), Some(Some(verdict)));
        assert!(verdicts.iter().all(Option::is_none));
    }
}
