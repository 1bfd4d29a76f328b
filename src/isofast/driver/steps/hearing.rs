//! Makes sure that the device's silence after a frame means that it did not accept the frame.

use crate::engine::runner::{Outcome, Stamp, Stop};
use crate::engine::time::{Human, Time};
use crate::isofast::driver::late_answer::LateAnswer;
use crate::isofast::driver::script::Script;
use crate::isofast::driver::state::RunState;
use crate::isofast::wire::Role;

impl Script<'_> {
    /// Goes on sending a wrong frame, first sent at `from`, until the device has been heard for as
    /// long as an answer takes. `repeats` is false for a frame that went out only once.
    pub async fn wait_until_heard(&mut self, mut from: Time, repeats: bool) {
        let (id, is_cyclic) = (self.id, self.with_channel(|it| it.steadiness.is_cyclic));
        let (reaction, room) = self.with_connection(|c| {
            let spare = c.tolerance.round_trip() + c.tolerance.early();
            (c.settle() - c.tolerance.device_period, c.fed.stamp.time + c.timer() - spare)
        });
        let last_message = |state: &RunState| state.last_new_message(id).unwrap_or_default().time;
        let is_decided = |state: &RunState| {
            state.connections[&id].moved.is_some() || state.connections[&id].lost.is_some()
        };
        let enough = reaction - self.with_connection(|c| c.tolerance.standoff());
        while is_cyclic && self.now() < room {
            let is_heard = |state: &RunState| last_message(state) >= from + enough;
            self.session.wait(room.since(self.now()), |it| is_heard(it) || is_decided(it)).await;
            let state = self.session.state.borrow();
            if is_decided(&state)
                || !repeats
                || state.health.pause_between(from, self.now()).is_none()
            {
                break;
            }
            from = self.now();
        }
        let heard = last_message(&self.session.state.borrow());
        self.relies_on_hearing(from, if heard >= from + enough { heard } else { self.now() });
    }

    /// Waits for the next message of a master that has always kept sending but is silent now,
    /// because a pause is known only once it has ended.
    pub async fn await_end_of_masters_pause(&self) {
        let keeps_sending = self.with_channel(|it| {
            it.steadiness.is_cyclic && it.steadiness.falls_silent_after.is_none()
        });
        if self.device() == Role::Master && keeps_sending && self.is_undisturbed() {
            let (id, lately) = (self.id, self.now() - self.timing().settle);
            let is_heard =
                |state: &RunState| state.last_new_message(id).is_some_and(|it| it.time >= lately);
            self.session.wait(self.reopening_time(), is_heard).await;
        }
    }

    /// Takes the turn after a wrong frame. A device that keeps sending and answers late may be
    /// answering the wrong frame.
    pub async fn take_turn_after_wrong_frame(&mut self) {
        let (settle, follows_wrong_frame) = self.with_connection(|c| {
            let sent = c.injected.as_ref().and_then(|injected| injected.first_sent);
            (c.settle(), sent.is_some_and(|sent| sent.time >= c.fed.stamp.time))
        });
        self.take_turn(false).await;
        let (sent, answered) = self.with_connection(|c| (c.fed.stamp.time, c.answered.time));
        let has_paused = self.session.state.borrow().health.pause_between(sent, answered).is_some();
        if follows_wrong_frame && answered.since(sent) > 2 * settle && !has_paused {
            self.cannot_pass(Stop::Unsure(format!(
                "the answer after the wrong frame took {}, so it could be one to the wrong frame",
                Human(answered.since(sent))
            )));
        }
    }

    /// Shows that the device lives. Returns the answer to the last frame, if it comes meanwhile.
    pub async fn prove_alive_and_listen(&mut self) -> Outcome<Option<Stamp>> {
        let former = self.with_connection(|c| (!c.my_turn).then(|| Box::new(c.clone())));
        let former = former.filter(|former| !self.has_reopened(former));
        let awaited = former.map_or(LateAnswer::Over, LateAnswer::Awaited);
        self.session.state.borrow_mut().late_answers.insert(self.id, awaited);
        let alive = self.prove_alive().await;
        match self.session.state.borrow_mut().late_answers.remove(&self.id) {
            Some(LateAnswer::Came(stamp)) => Ok(Some(stamp)),
            _ => alive.map(|()| None),
        }
    }
}
