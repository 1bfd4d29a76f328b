//! `measure_expiry`.

use crate::engine::runner::{Bisection, Outcome};
use crate::engine::suite::Val;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::step::MeasureExpiry;

impl Script<'_> {
    pub async fn measure_expiry(&mut self, measure: &MeasureExpiry) -> Outcome {
        let nominal = self.eval(&measure.nominal, Val::duration)?;
        let resolution = self.eval(&measure.resolution, Val::duration)?;
        let (tolerance, line) = (self.with_connection(|c| c.tolerance), self.line);
        let limits = (nominal.saturating_sub(tolerance.early()), nominal + tolerance.late());
        let mut bisection = Bisection::new(nominal, limits, tolerance.standoff(), resolution)
            .starting_at(self.measured_before(&measure.name).or(Some(nominal)));
        let mut timer = self.running_timer();
        while let Some(gap) = bisection.next_gap() {
            self.steps(&measure.steps).await?;
            self.line = line;
            self.take_control().await?;
            self.ensure_connected("a working connection before the gap")?;
            timer = self.running_timer();
            let probe = self.probe_at(self.with_connection(|c| c.fed.stamp.time) + gap).await?;
            if probe.accepted {
                self.keep_data_flowing();
            }
            bisection.narrow(probe);
        }
        self.judge_bisection(&bisection, &measure.name).map_err(|stop| {
            stop.map_suspicion(
                |it| if bisection.is_late() { timer.late(it) } else { timer.early(it) },
            )
        })
    }
}
