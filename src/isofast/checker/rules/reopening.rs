//! REOPEN-1: the wait between a master's error and its next opening.

use std::time::Duration;

use super::context::Context;
use super::inbound::{CLOSING, ExpectedFrame};
use super::side_state::SideState;
use crate::engine::time::Human;
use crate::isofast::checker::clock::{JITTER, Stamp};
use crate::isofast::wire::Assumption;

/// A wait that a master must observe before its next OPEN_FIRST.
#[derive(Clone, Copy, Debug)]
pub struct ReopenWait {
    from: Stamp,
    /// The least time from `from` to the error. `allowance` is the tolerance on it.
    error_after: Duration,
    allowance: Duration,
    length: Duration,
    /// The master's messages around the error are missing, and may hide an orderly CLOSE.
    after_gap: Option<Stamp>,
}

impl ReopenWait {
    /// Works out when the wait began, as the master leaves its frame for IDLE or a new opening.
    /// `None` if the recording does not show when the error was, or whether there was one.
    pub fn begin(state: &SideState, idles: bool, context: &Context<'_>) -> Option<ReopenWait> {
        let (config, timer) = (context.config, &state.timer);
        let tolerances = config.tolerances;
        let may_have_erred = state.inbound.last_new().is_some()
            || state.inbound.has_gap()
            || state.inbound.idled_since_accepted() && !context.assumes(Assumption::IdleIgnored);
        let time_left = timer.time_left(state.last_sent, config);
        // A master that falls silent with no error and time left on its timer was stopped, and need
        // not wait.
        let stopped = state.paused
            && !may_have_erred
            && (timer.earliest_start.is_none()
                || time_left.is_some_and(|left| left > 2 * tolerances.period));
        if stopped || state.may_have_advanced && (!idles || config.own_recording) {
            return None;
        }
        let (from, error_after, allowance) = if (idles || state.paused) && !timer.is_overdue() {
            (state.last_sent, Duration::ZERO, tolerances.cycle + tolerances.period)
        } else if may_have_erred {
            (timer.earliest_start?, Duration::ZERO, timer.early_allowance(config))
        } else {
            (timer.earliest_start?, timer.shortest_run(config)?, Duration::ZERO)
        };
        let (length, after_gap) =
            (state.timeouts?.reopen_wait(), state.may_have_advanced.then_some(context.now));
        Some(ReopenWait {
            from,
            error_after,
            allowance: allowance + tolerances.cycle + JITTER,
            length,
            after_gap,
        })
    }

    /// Checks that the wait is over when the master sends OPEN_FIRST.
    pub fn check(self, state: &SideState, context: &mut Context<'_>) {
        let may_have_closed = self.after_gap.is_some_and(|gap| {
            state.inbound.find(ExpectedFrame::any(CLOSING)).is_some()
                || state.inbound.current().is_none_or(|entry| entry.last.order < gap.order)
        });
        let Some(elapsed) = context.now.at_most_after(self.from) else { return };
        let early = (self.error_after + self.length).saturating_sub(elapsed + self.allowance);
        if early.is_zero() || may_have_closed {
            return;
        }
        let waited = Human(elapsed.saturating_sub(self.error_after));
        let violation = (context
            .violation("REOPEN-1", format!("opened again {waited} after an error")))
        .wanted(format!("at least {}", Human(self.length)), waited)
        .related(self.from.packet);
        context.report(violation.timing(early));
    }
}
