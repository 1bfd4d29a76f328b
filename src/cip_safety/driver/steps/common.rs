//! What the steps of one attempt remember, and the means that they share.

use std::cell::{Ref, RefMut};
use std::sync::Arc;
use std::time::Duration;

use crate::cip_safety::bench::{Bench, Change};
use crate::cip_safety::driver::channel::{Channel, End};
use crate::cip_safety::driver::client::{Answer, NoReply};
use crate::cip_safety::driver::harness::Harness;
use crate::cip_safety::wire::cip::{Reply, Status};
use crate::engine::runner::{Outcome, Proof, Script, Stop};
use crate::engine::suite::{Expr, Val};

pub type Run<'a> = Script<'a, Harness>;

#[derive(Default)]
pub struct Attempt {
    pub reply: Reply,
    pub same_context: bool,
    /// The session of the last `encapsulate`.
    pub handle: u32,
    /// The harness has sent Forward_Close for the channel.
    pub has_closed: bool,
}

/// The status that a request must get.
pub enum Wanted {
    Success,
    /// One of these, or any if there are none.
    Refusal(Vec<u16>),
}

impl Wanted {
    pub fn codes(&self) -> &[u16] {
        if let Wanted::Refusal(codes) = self { codes } else { &[] }
    }
}

impl Run<'_> {
    pub fn harness(&self) -> Ref<'_, Harness> {
        self.session.state.borrow()
    }

    pub fn harness_mut(&self) -> RefMut<'_, Harness> {
        self.session.state.borrow_mut()
    }

    pub fn bench(&self) -> Arc<Bench> {
        self.harness().bench.clone()
    }

    fn no_channel(&self) -> Stop {
        self.mistake("this step needs an open connection: put `connect` before it".into())
    }

    pub fn channel(&self) -> Outcome<Ref<'_, Channel>> {
        Ref::filter_map(self.harness(), Harness::channel).map_err(|_| self.no_channel())
    }

    pub fn channel_mut(&self) -> Outcome<RefMut<'_, Channel>> {
        self.channel()?;
        Ok(RefMut::map(self.harness_mut(), |harness| {
            &mut harness.channels[harness.current.unwrap_or(0)]
        }))
    }

    pub fn require_end(&self, end: End, step: &str) -> Outcome {
        if self.channel()?.end == end {
            return Ok(());
        }
        let need = if end == End::Producer { "consumer" } else { "producer" };
        Err(self
            .mistake(format!("`{step}` needs a device that is the {need}: add `needs: [{need}]`")))
    }

    /// True once `done` holds for the channel, false after `patience`.
    pub async fn until(&self, patience: Duration, done: impl Fn(&Channel) -> bool) -> bool {
        self.session.wait(patience, |harness| harness.channel().is_some_and(&done)).await
    }

    pub fn require_consent(&self, change: Change) -> Outcome {
        let missing = || Stop::Skipped(format!("add `{}` to `allow_changes`", change.name()));
        self.bench().allows(change).then_some(()).ok_or_else(missing)
    }

    pub fn require_outputs(&self) -> Outcome {
        let missing = || {
            Stop::Skipped("set `allow_outputs: true` if the device's outputs may be driven".into())
        };
        self.bench().allow_outputs.then_some(()).ok_or_else(missing)
    }

    /// A target that has answered nothing in this attempt is away. One that has, has stopped.
    pub fn unanswered(&self, what: &str, why: NoReply) -> Stop {
        let last = self.harness().seen.anything;
        if last.time <= self.started {
            return Stop::Absent(why.to_string());
        }
        let mut suspicion = self.suspect(format!("a reply to {what}"), why.to_string(), &[last]);
        suspicion.margin = self.bench().reply_time;
        if matches!(why, NoReply::Unreachable | NoReply::Ended | NoReply::Silent) {
            suspicion.proof = Proof::RepeatOrHang;
        }
        suspicion.into()
    }

    pub fn wanted(&self, refused: &Option<Expr>) -> Outcome<Wanted> {
        let wanted = self.maybe(refused, |value| match value {
            Val::Bool(false) => Ok(Wanted::Success),
            Val::Bool(true) => Ok(Wanted::Refusal(Vec::new())),
            codes => {
                codes.items().iter().map(Val::whole).collect::<Result<_, _>>().map(Wanted::Refusal)
            }
        });
        Ok(wanted?.unwrap_or(Wanted::Success))
    }

    pub fn judge_status(&mut self, what: &str, answer: &Answer, wanted: &Wanted) -> Outcome {
        let status = answer.reply.status;
        self.own.reply = answer.reply.clone();
        let expected = match (wanted, wanted.codes()) {
            (Wanted::Success, _) if status.is_success() => return Ok(()),
            (Wanted::Success, _) => format!("{what} to succeed"),
            (_, codes)
                if codes.contains(&status.code()) || codes.is_empty() && !status.is_success() =>
            {
                return Ok(());
            }
            (_, []) => format!("{what} to be refused"),
            (_, [first, ..]) => format!("{what} to be refused with {}", Status::from_code(*first)),
        };
        let actual = if status.is_success() {
            "it was accepted".into()
        } else {
            format!("it was refused with {status}")
        };
        let mut suspicion = self.suspect(expected, actual, &[answer.stamp]);
        // TCP delivers the request intact, but a refusal may come from what an earlier test left.
        (suspicion.proof, suspicion.margin) = match status.is_success() {
            true => (Proof::Given, Duration::ZERO),
            false => (Proof::Repetition, self.bench().reply_time),
        };
        // A target that has run out of connections gives this status to any opening.
        Err(if status.code() == 0x0113 { suspicion.explained_by("CIPS-8") } else { suspicion }
            .into())
    }
}
