//! How late this machine wakes up, against the bench's tightest window.

use std::time::{Duration, Instant};

use super::finding::Finding;
use crate::engine::time::Human;

const SAMPLES: usize = 500;
const SLEEP: Duration = Duration::from_millis(1);
const FIX: &str = "stop other work on this machine, or run with `--realtime --cpu N`; in a virtual \
    machine, keep the cores awake as docs/links.md shows";

pub fn examine(window: (Duration, &str)) -> Finding {
    let oversleep = |_| {
        let started = Instant::now();
        std::thread::sleep(SLEEP);
        started.elapsed().saturating_sub(SLEEP)
    };
    judge((0..SAMPLES).map(oversleep).collect(), window)
}

fn judge(mut lateness: Vec<Duration>, (window, source): (Duration, &str)) -> Finding {
    lateness.sort_unstable();
    let [median, rare, worst] =
        [50, 99, 100].map(|percent| lateness[(lateness.len() - 1) * percent / 100]);
    let text = format!(
        "wakes {} late (median), {} (p99), {} (worst); the tightest window is {source}, {}",
        Human(median),
        Human(rare),
        Human(worst),
        Human(window)
    );
    if median > window {
        Finding::problem("timing", text, FIX)
    } else if rare > window / 2 || worst > window {
        Finding::warning("timing", text, format!("{FIX}; until then some tests are inconclusive"))
    } else {
        Finding::ok("timing", text)
    }
}

#[cfg(test)]
mod tests {
    use super::super::finding::Level;
    use super::*;

    #[test]
    fn rare_lateness_warns_and_usual_lateness_is_a_problem() {
        let level = |late: usize| {
            let samples = (0..100).map(|n| Duration::from_millis(if n < late { 11 } else { 1 }));
            judge(samples.collect(), (Duration::from_millis(10), "")).level
        };
        assert_eq!([0, 1, 60].map(level), [Level::Ok, Level::Warning, Level::Problem]);
    }
}
