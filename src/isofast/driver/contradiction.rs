//! Notices at first contact that the device does not share one of the profile's assumptions.
//!
//! Some assumptions show in every connection. Were a run to go on, each of its tests would fail on
//! them, so it stops and says what to change.

use std::time::Duration;

use super::connection::{Connection, Flow};
use super::state::RunState;
use super::traffic::Session;
use crate::isofast::checker::{Certainty, Finding, assumptions_of};
use crate::isofast::wire::{Assumption, Role};

/// A connection with a longer ActiveWDT is not left to expire just to see its idle frame.
const LONGEST_EXPIRY: Duration = Duration::from_secs(5);

/// Whether a device that contradicts `assumption` does so in any test.
pub fn shows_in_every_test(assumption: Assumption) -> bool {
    use Assumption::*;
    matches!(
        assumption,
        Echo | PolledResponse
            | AcknowledgementContent
            | IdleContent
            | UnusedZero
            | TypesChecked
            | ConstantsChecked
            | HeaderChecked
    )
}

impl Session {
    /// Lets one connection expire, so that the device shows what it sends without one.
    pub(super) async fn provoke_idle_frame(&self) {
        let chosen = {
            let state = self.state.borrow();
            let open = state.connections.values().filter(|it| it.is_live());
            let quickest = open.min_by_key(|it| it.spec.active_wdt);
            quickest.filter(|it| it.spec.active_wdt <= LONGEST_EXPIRY).map(|it| it.spec.id)
        };
        let Some(id) = chosen else { return };
        let with = |act: &dyn Fn(&mut Connection) -> Duration| {
            self.state.borrow_mut().connections.get_mut(&id).map(act).unwrap_or_default()
        };
        let holds = |condition: fn(&Connection) -> bool| {
            move |state: &RunState| condition(&state.connections[&id])
        };
        let round_trip = with(&|it| it.tolerance.round_trip());
        self.wait(4 * round_trip, holds(Connection::in_data)).await;
        let expiry = with(&|it| {
            it.flow = Flow::Held;
            it.spec.active_wdt + it.tolerance.late() + 2 * round_trip
        });
        self.wait(expiry, holds(|it| it.lost.is_some())).await;
        let reopening = with(&|it| {
            it.hang_up();
            it.release();
            // A slave's second opening is the first that the checker is sure to see whole.
            if it.harness == Role::Master { it.spec.open_tmo } else { Duration::ZERO }
        });
        self.wait(reopening, holds(Connection::in_data)).await;
    }
}

/// What to tell the user if the traffic so far contradicts an assumption that every test meets.
pub fn advice(state: &RunState, findings: &[Finding]) -> Option<String> {
    if let Some(failure) = state.bench.profile.script_failure() {
        return Some(format!("the profile's script failed: {failure}"));
    }
    // One damaged frame is a fault for a test to find. An unknown idle frame stands still.
    let idles_otherwise = state.connections.values().find(|it| {
        it.has_repeated_unknown_frame
            && it.counts.connects > 0
            && it.assumes(Assumption::IdleContent)
    });
    let unknown_idle = idles_otherwise.map(|it| {
        let seen = format!("on connection {}, it keeps sending an unknown frame", it.spec.id);
        (Assumption::IdleContent, seen)
    });
    let (assumption, seen) = unknown_idle.or_else(|| {
        findings.iter().filter(|it| it.certainty == Certainty::Proven).find_map(|finding| {
            let assumption = assumptions_of(finding).next()?;
            let is_habit = shows_in_every_test(assumption) && assumption != Assumption::IdleContent;
            is_habit.then(|| (assumption, finding.in_words()))
        })
    })?;
    Some(format!(
        "the device contradicts the profile's assumption `{assumption}`, which is not a rule of the manual: \
         {seen}. Assumed: {} If the device is right, {}. `isotest profile check` on a capture tells more",
        assumption.about(),
        assumption.advice()
    ))
}
