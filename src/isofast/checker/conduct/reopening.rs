//! REOPEN-1: the wait between a master's error and its next opening.

use std::time::Duration;

use super::offers::Need;
use super::party::Party;
use super::scene::Scene;
use crate::engine::time::Human;
use crate::isofast::checker::clock::{JITTER, Stamp};
use crate::isofast::wire::FrameType;

#[derive(Clone, Copy, Debug)]
pub struct Wait {
    from: Stamp,
    /// How long after `from` the error came, at the least, and how much that may be off.
    error_after: Duration,
    allowance: Duration,
    length: Duration,
    /// The master's messages around the error are missing, and may hide an orderly CLOSE.
    after_gap: Option<Stamp>,
}

impl Wait {
    /// The master has left its frame, for IDLE or straight for a new opening. `None` if the
    /// recording does not tell when the error was, or whether there was one.
    pub fn begin(party: &Party, idles: bool, scene: &Scene<'_>) -> Option<Wait> {
        let (setting, watch) = (scene.setting, &party.watch);
        let leeway = setting.leeway;
        let may_have_erred = party.offers.last_fresh().is_some() || party.offers.is_blind();
        let time_left = watch.time_left(party.last_shown, setting);
        // A silence that begins while all is well is a stop, and no error.
        let stopped = party.paused
            && !may_have_erred
            && (watch.fed.is_none() || time_left.is_some_and(|left| left > 2 * leeway.period));
        if stopped || party.unseen && (!idles || setting.first_hand) {
            return None;
        }
        let (from, error_after, allowance) = if (idles || party.paused) && !watch.is_overdue() {
            (party.last_shown, Duration::ZERO, leeway.cycle + leeway.period)
        } else if may_have_erred {
            (watch.fed?, Duration::ZERO, watch.early_allowance(setting))
        } else {
            (watch.fed?, watch.shortest_run(setting)?, Duration::ZERO)
        };
        let (length, after_gap) = (party.timers?.reopen_wait(), party.unseen.then_some(scene.now));
        Some(Wait {
            from,
            error_after,
            allowance: allowance + leeway.cycle + JITTER,
            length,
            after_gap,
        })
    }

    /// The master sends OPEN_FIRST.
    pub fn judge(self, party: &Party, scene: &mut Scene<'_>) {
        let may_have_closed = self.after_gap.is_some_and(|gap| {
            party.offers.find(Need::any(&[FrameType::CloseAck])).is_some()
                || party.offers.current().is_none_or(|offer| offer.last.frame < gap.frame)
        });
        let Some(elapsed) = scene.now.at_most_after(self.from) else { return };
        let early = (self.error_after + self.length).saturating_sub(elapsed + self.allowance);
        if early.is_zero() || may_have_closed {
            return;
        }
        let waited = Human(elapsed.saturating_sub(self.error_after));
        let violation = (scene
            .violation("REOPEN-1", format!("opened again {waited} after an error")))
        .wanted(format!("at least {}", Human(self.length)), waited)
        .related(self.from.frame);
        scene.blame(violation.timing(early));
    }
}
