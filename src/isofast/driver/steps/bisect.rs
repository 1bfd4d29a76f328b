//! `measure_expiry`.

use std::time::Duration;

use super::probe::Probe;
use crate::engine::time::{Human, Window};
use crate::isofast::driver::script::Script;
use crate::isofast::driver::stop::{Outcome, Stop};
use crate::isofast::suite::expr::Val;
use crate::isofast::suite::step::MeasureExpiry;

const MAX_TRIALS: usize = 20;
/// A timer outside the window is followed up to this many times the nominal value.
const LONGEST: u32 = 4;
/// And is measured only to this share of it, since it fails anyway.
const COARSE: u32 = 16;

/// The longest gap that the connection survived, and the shortest that closed it.
#[derive(Default)]
struct Bracket {
    open: Option<Probe>,
    closed: Option<Probe>,
}

impl Bracket {
    fn gaps(&self) -> (Option<Duration>, Option<Duration>) {
        (self.open.as_ref().map(|probe| probe.gap), self.closed.as_ref().map(|probe| probe.gap))
    }

    fn narrow(&mut self, probe: Probe) {
        let (open, closed) = self.gaps();
        if probe.accepted && open.is_none_or(|open| probe.gap > open) {
            self.open = Some(probe);
        } else if !probe.accepted && closed.is_none_or(|closed| probe.gap < closed) {
            self.closed = Some(probe);
        }
    }

    /// The next gap to try: the window's ends first, then outwards, then the middle.
    fn next(
        &self,
        ends: (Duration, Duration),
        nominal: Duration,
        resolution: Duration,
    ) -> Option<Duration> {
        match self.gaps() {
            (None, None) => Some(ends.0),
            (Some(open), None) if open < ends.1 => Some(ends.1),
            (Some(open), None) => {
                (open < nominal * LONGEST).then(|| open + open.saturating_sub(nominal) * 3)
            }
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

impl Script<'_> {
    pub async fn measure_expiry(&mut self, measure: &MeasureExpiry) -> Outcome {
        let nominal = self.eval(&measure.nominal, Val::duration)?;
        let resolution = self.eval(&measure.resolution, Val::duration)?;
        let (tolerance, line) = (self.with_connection(|c| c.tolerance), self.line);
        let half = tolerance.standoff() / 2;
        let (least, most) =
            (nominal.saturating_sub(tolerance.early() + half), nominal + tolerance.late() + half);
        let ends = (least.saturating_sub(half), most + half);
        let mut bracket = Bracket::default();
        for _ in 0..MAX_TRIALS {
            let Some(gap) = bracket.next(ends, nominal, resolution) else { break };
            self.steps(&measure.steps).await?;
            self.line = line;
            self.take_control().await?;
            self.ensure_connected("a working connection before the gap")?;
            let probe = self.probe_at(self.with_connection(|c| c.fed.stamp.time) + gap).await?;
            if probe.accepted {
                self.keep_data_flowing();
            } else {
                self.prove_alive().await?;
            }
            bracket.narrow(probe);
        }
        self.judge_bracket(
            &bracket,
            &measure.name,
            nominal,
            Window { min: Some(least), max: Some(most) },
        )
    }

    fn judge_bracket(
        &mut self,
        bracket: &Bracket,
        name: &str,
        nominal: Duration,
        allowed: Window,
    ) -> Outcome {
        let (open, closed) = bracket.gaps();
        if let Some((open, closed)) = open.zip(closed) {
            self.measured(name, (open + closed) / 2, Some(nominal), allowed).uncertainty =
                open.abs_diff(closed) / 2;
        }
        let too_late = bracket.open.as_ref().filter(|probe| Some(probe.gap) > allowed.max);
        let too_early = bracket.closed.as_ref().filter(|probe| Some(probe.gap) < allowed.min);
        if let Some(probe) = too_late.or(too_early) {
            let state = if probe.accepted { "still open" } else { "closed" };
            let actual = format!("the connection was {state} after a gap of {}", Human(probe.gap));
            let mut suspicion =
                self.suspect(format!("expiry after {allowed}"), actual, &probe.evidence());
            suspicion.margin = probe.gap.abs_diff(nominal);
            suspicion.during.1 = probe.packets[1].time + self.with_connection(|c| c.settle());
            return Err(suspicion.into());
        }
        let slack = 2 * self.with_connection(|c| c.tolerance.standoff());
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
