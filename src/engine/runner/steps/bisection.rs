//! Measures a device's timer by bisection, from gaps that the connection survives or not.

use std::time::Duration;

use crate::engine::runner::evidence::Stamp;
use crate::engine::runner::script::{Script, StepDriver};
use crate::engine::runner::stop::{Outcome, Stop};
use crate::engine::time::{Human, Window};

const MOST_PROBES: usize = 20;
/// A timer outside the window is followed up to this many times the nominal value.
const LONGEST: u32 = 4;
/// Such a timer fails anyway, so it is measured only to the nominal value divided by this.
const COARSE: u32 = 16;

/// A valid frame that was sent after a gap, to find out whether the connection was still open.
pub struct Probe {
    pub accepted: bool,
    /// The valid frame before, and the probe.
    pub packets: [Stamp; 2],
    /// The time between them, or until the device showed that it had closed.
    pub gap: Duration,
    /// The device's packet that decided it.
    pub reaction: Stamp,
}

impl Probe {
    pub fn evidence(&self) -> [Stamp; 3] {
        [self.packets[0], self.packets[1], self.reaction]
    }
}

pub struct Bisection {
    nominal: Duration,
    resolution: Duration,
    /// The least and the greatest time that conform.
    limits: (Duration, Duration),
    /// A probe keeps this far from a limit, so that it never lands on it.
    standoff: Duration,
    /// The longest gap that the connection survived, and the shortest that closed it.
    open: Option<Probe>,
    closed: Option<Probe>,
    probes: usize,
    /// The value that an earlier run measured.
    expected: Option<Duration>,
}

impl Bisection {
    /// The timer conforms if it expires within `limits`.
    pub fn new(
        nominal: Duration,
        limits: (Duration, Duration),
        standoff: Duration,
        resolution: Duration,
    ) -> Bisection {
        Bisection {
            nominal,
            resolution,
            limits,
            standoff,
            open: None,
            closed: None,
            probes: 0,
            expected: None,
        }
    }

    /// Tries each side of a value that was measured before, which saves most probes if it still holds.
    pub fn starting_at(self, earlier: Option<Duration>) -> Bisection {
        let (least, most) = self.limits;
        Bisection { expected: earlier.filter(|value| (least..=most).contains(value)), ..self }
    }

    fn widened(&self, by: Duration) -> (Duration, Duration) {
        (self.limits.0.saturating_sub(by), self.limits.1 + by)
    }

    fn gaps(&self) -> (Option<Duration>, Option<Duration>) {
        (self.open.as_ref().map(|probe| probe.gap), self.closed.as_ref().map(|probe| probe.gap))
    }

    /// Whether the connection survived a gap that is longer than the timer may be.
    pub fn is_late(&self) -> bool {
        self.gaps().0.is_some_and(|open| open > self.widened(self.standoff / 2).1)
    }

    pub fn narrow(&mut self, probe: Probe) {
        self.probes += 1;
        let (open, closed) = self.gaps();
        if probe.accepted && open.is_none_or(|open| probe.gap > open) {
            self.open = Some(probe);
        } else if !probe.accepted && closed.is_none_or(|closed| probe.gap < closed) {
            self.closed = Some(probe);
        }
    }

    /// The next gap to try: the window's ends first, then outwards, then the middle.
    pub fn next_gap(&self) -> Option<Duration> {
        let (ends, nominal, resolution) =
            (self.widened(self.standoff), self.nominal, self.resolution);
        // The two gaps lie a little less than the resolution apart, since no probe is exact.
        let near = self
            .expected
            .map(|value| (value.saturating_sub(resolution * 2 / 5), value + resolution * 2 / 5));
        match self.gaps() {
            _ if self.probes == MOST_PROBES => None,
            (None, None) if near.is_some() => near.map(|(below, _)| below),
            (Some(_), None) if near.is_some() && self.probes == 1 => near.map(|(_, above)| above),
            (None, None) => Some(ends.0),
            (Some(open), None) if open < ends.1 => Some(ends.1),
            (Some(open), None) => {
                (open < nominal * LONGEST).then(|| open + open.saturating_sub(nominal) * 3)
            }
            (None, Some(_)) if near.is_some() && self.probes == 1 => Some(ends.0),
            (None, Some(closed)) if closed > ends.0 + resolution => Some(ends.0),
            (None, Some(closed)) => (closed > nominal / LONGEST).then(|| closed / 2),
            (Some(open), Some(closed)) => {
                let is_outside = open >= ends.1 || closed <= ends.0;
                let resolution =
                    if is_outside { resolution.max(nominal / COARSE) } else { resolution };
                (closed.saturating_sub(open) > resolution).then(|| (open + closed) / 2)
            }
        }
    }
}

impl<D: StepDriver> Script<'_, D> {
    /// What this test measured under `name` in the baseline run.
    pub fn measured_before(&self, name: &str) -> Option<Duration> {
        self.test.measured_before.iter().find(|earlier| earlier.name == name).map(|it| it.value)
    }

    /// Reports the measured time under `name`, and fails a timer outside its limits.
    pub fn judge_bisection(&mut self, bisection: &Bisection, name: &str) -> Outcome {
        let (nominal, (least, most)) =
            (bisection.nominal, bisection.widened(bisection.standoff / 2));
        let allowed = Window { min: Some(least), max: Some(most) };
        let (open, closed) = bisection.gaps();
        if let Some((open, closed)) = open.zip(closed) {
            self.measured(name, (open + closed) / 2, Some(nominal), allowed).uncertainty =
                open.abs_diff(closed) / 2;
        }
        let too_late = bisection.open.as_ref().filter(|probe| Some(probe.gap) > allowed.max);
        let too_early = bisection.closed.as_ref().filter(|probe| Some(probe.gap) < allowed.min);
        if let Some(probe) = too_late.or(too_early) {
            let state = if probe.accepted { "still open" } else { "closed" };
            let actual = format!("the connection was {state} after a gap of {}", Human(probe.gap));
            let mut suspicion =
                self.suspect(format!("expiry after {allowed}"), actual, &probe.evidence());
            suspicion.margin = probe.gap.abs_diff(nominal);
            suspicion.during.1 = probe.packets[1].time + self.timing().settle;
            let when = if probe.accepted { "late" } else { "early" };
            return Err(suspicion.showing(format!("{name} expires {when}")).into());
        }
        let slack = 2 * bisection.standoff;
        let known = |end: Option<Duration>| end.is_some_and(|end| allowed.excess(end) <= slack);
        if known(open) && known(closed) {
            Ok(())
        } else {
            Err(Stop::Unsure(format!(
                "the harness could not place a frame on each side of {}",
                Human(nominal)
            )))
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::without_a_baseline(None, 204_300, 8)]
    #[case::unchanged(Some(204_200), 204_300, 2)]
    #[case::longer(Some(200_000), 215_300, 8)]
    #[case::shorter(Some(215_000), 191_300, 7)]
    fn finds_the_timer_wherever_it_starts(
        #[case] earlier: Option<u64>,
        #[case] timer: u64,
        #[case] most_probes: usize,
    ) {
        let (ms, timer) = (Duration::from_millis, Duration::from_micros(timer));
        let mut bisection = Bisection::new(ms(200), (ms(190), ms(220)), ms(2), ms(1))
            .starting_at(earlier.map(Duration::from_micros));
        while let Some(gap) = bisection.next_gap() {
            let (packets, reaction) = Default::default();
            bisection.narrow(Probe { accepted: gap < timer, packets, gap, reaction });
        }
        let (open, closed) = bisection.gaps();
        assert!(
            open < Some(timer) && Some(timer) <= closed && closed.unwrap() - open.unwrap() <= ms(1)
        );
        assert!(bisection.probes <= most_probes, "{}", bisection.probes);
    }

    #[test]
    fn the_lower_limit_follows_a_first_probe_that_finds_the_connection_closed() {
        let ms = Duration::from_millis;
        let mut bisection = Bisection::new(ms(2000), (ms(1990), ms(2020)), ms(2), ms(10))
            .starting_at(Some(ms(2000)));
        let ((packets, reaction), gap) = (Default::default(), bisection.next_gap().unwrap());
        bisection.narrow(Probe { accepted: false, packets, gap, reaction });
        assert_eq!(bisection.next_gap(), Some(ms(1988)));
    }
}
