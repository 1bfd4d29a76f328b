//! Which other faults would explain a failure. The reports group failures by this.

use crate::engine::runner::Suspicion;
use crate::isofast::driver::connection::{Connection, LossCause};
use crate::isofast::driver::script::Script;
use crate::isofast::wire::Field;

impl Script<'_> {
    /// Adds to a failure the other faults of the device that would be enough to bring it about.
    pub fn add_explanations(&self, mut suspicion: Suspicion) -> Suspicion {
        let (now, loss) = (self.now(), self.loss());
        // The last frame of a device that has fallen silent says nothing about its timers.
        let is_heard = now.since(self.latest().time) <= self.with_connection(|c| c.outage());
        let is_overdue = is_heard
            && self.with_connection(|c| {
                now.since(c.fed.stamp.time) > c.timer() && !c.receiving.is_idle(&c.showing)
            });
        let may_have_closed_late = loss.map_or(self.own.starved, |loss| {
            loss.starved > loss.timer + self.with_connection(|c| c.tolerance.late() + c.settle())
        });
        if is_overdue {
            // The harness has hung up or begun anew, so the device may be in either phase.
            suspicion = suspicion.explained_by("WDT-1").explained_by("TMO-1");
        } else if may_have_closed_late {
            suspicion = suspicion.explained_by(self.running_timer().if_late);
        }
        if suspicion.failure.requirement == "REOPEN-1" {
            // The wait is counted from the last valid frame, so it includes a timer.
            suspicion = suspicion.explained_by("WDT-2").explained_by("TMO-2");
        }
        if loss.is_some_and(|it| it.cause == LossCause::Idle && it.starved < it.timer / 4) {
            suspicion = ending_without_timer(suspicion);
        }
        if self.with_connection(|c| c.moved.is_some() && wrong_number_shows_only_in_crc(c)) {
            suspicion = suspicion.explained_by("FAULT-1");
        }
        suspicion
    }
}

/// Whatever ends connections long before their timer ends openings too.
pub fn ending_without_timer(suspicion: Suspicion) -> Suspicion {
    let is_of_opening = ["OPEN-2", "TMO-2"].contains(&&*suspicion.failure.requirement);
    if is_of_opening { suspicion.explained_by("WDT-2").explained_by("TE-7") } else { suspicion }
}

/// Whether the injected frame has a wrong number that differs only in bits which are not sent.
fn wrong_number_shows_only_in_crc(connection: &Connection) -> bool {
    let sent_bits = connection.sending.bits(Field::Sequence).len();
    connection.injected.as_ref().is_some_and(|injected| {
        let difference = injected.sequence ^ connection.due().sequence;
        difference != 0 && difference.trailing_zeros() as usize >= sent_bits
    })
}
