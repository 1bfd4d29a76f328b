//! Showing that one side accepted nothing and closed, without reading its frames.
//!
//! Standing still proves nothing, since either side's watchdog stops both. So once the side's own
//! must have expired, it is offered the valid frame that it was waiting for. An answer convicts it.

use std::time::Duration;

use super::steps::NEEDS_OUTPUTS;
use super::{Attempt, Outcome, Stop};
use crate::engine::net::IpShape;
use crate::engine::outcome::Measurement;
use crate::engine::outcome::attempts::Ending;
use crate::engine::time::{Human, Time, Window};
use crate::isofast::wire::Role;
use crate::relay::fault::{Fault, Kind, Passing};
use crate::relay::traffic::MessageId;
use crate::relay::watch::Moment;

/// For how many round trips a side that keeps making frames is watched.
const ROUNDS: u32 = 4;

impl Attempt<'_, '_> {
    pub(super) fn expect_closed(&mut self) -> Outcome {
        let [side] = self.targets[..] else {
            return Err(Stop::from("`expect_closed` needs a fault towards one side".to_owned()));
        };
        let limit = self.await_expiry(side)?;
        self.master_starved = self.watch().sides[Role::Master].fed;
        let (watch, fed) = (self.watch(), self.watch().sides[side].fed);
        // Its first new frame answers the last valid one.
        let answered =
            watch.sides[side].new_since(fed.time).next().map_or(fed, |frame| frame.first_seen);
        let earliest_expiry = fed.time + watch.active_wdt - watch.tolerance.early();
        let next_new =
            watch.sides[side].new_since(answered.time).next().map(|frame| frame.first_seen);
        let result = match next_new.filter(|at| at.time < earliest_expiry) {
            Some(first) => Err(self.explain_early_frames(side, fed, first)?),
            None => self.probe(side, fed, answered.time, limit),
        };
        self.watch_mut().sides[side].remember_as_resting(answered.time);
        self.stopped.get_or_insert(fed);
        self.watch_mut().end_streak();
        result
    }

    /// The requirement, if it is one of the test's.
    fn names(&self, requirement: &'static str) -> Option<&'static str> {
        self.test.info.requirements.iter().any(|id| id == requirement).then_some(requirement)
    }

    /// Waits until the watchdog must have expired and shown it, and returns that time.
    fn await_expiry(&mut self, side: Role) -> Outcome<Time> {
        let tolerance = self.watch().tolerance;
        let allowed = self.watch().active_wdt
            + tolerance.late()
            + tolerance.device_period
            + tolerance.standoff();
        let give_up = self.now() + 2 * allowed;
        loop {
            let limit = self.watch().sides[side].fed.time + allowed;
            if limit > give_up {
                return Err(Stop::from(format!(
                    "the fault lets valid frames through to the {side}"
                )));
            }
            if self.now() >= limit {
                return match self.injected() {
                    0 => Err(Ending::Disturbed("nothing to tamper with came".into()).into()),
                    _ => Ok(limit),
                };
            }
            self.turn(limit)?;
        }
    }

    /// Counts the side's new frames over some round trips.
    fn count_new_frames(&mut self, side: Role) -> Outcome<usize> {
        let since = self.now();
        self.wait(ROUNDS * self.watch().round_trip())?;
        Ok(self.watch().sides[side].new_since(since).count())
    }

    /// Gives the side this frame in every message, whatever the other faults would do.
    fn offer(&mut self, side: Role, frame: Vec<u8>, what: &str) -> usize {
        let faults = &mut self.session.forwarder.faults;
        faults.push(Fault::new(Kind::Offer(frame, what.into()), self.lane, side, self.focus));
        faults.len() - 1
    }

    /// The side made new frames though it got no valid one. They are answers, or its way to close.
    fn explain_early_frames(&mut self, side: Role, fed: Moment, first: Moment) -> Outcome<Stop> {
        if self.count_new_frames(side)? < 2 {
            let why =
                format!("the {side} made a new frame, which may be an answer or its way to close");
            return Ok(Ending::Disturbed(why).into());
        }
        let latest = self.watch().sides[side].frames.back().map_or(first, |frame| frame.first_seen);
        let last_valid =
            self.watch().sides[side.other()].delivered().next().map(|frame| frame.bytes.clone());
        let length = self.watch().sides[side.other()].place.len();
        let offer = self.offer(side, last_valid.unwrap_or(vec![0; length]), "held still");
        self.wait(self.watch().round_trip())?;
        let unprompted = self.count_new_frames(side)?;
        self.session.forwarder.end_faults(offer)?;
        if unprompted >= 2 {
            return Ok(Stop::Unseen(format!(
                "the {side}'s frames change even when it is given nothing new, so only its \
                 variables can show whether it closed"
            )));
        }
        let expected = format!("the {side} to answer none of the false frames");
        let actual = format!(
            "it answered them, still {} after the last valid one",
            Human(latest.time.since(fed.time))
        );
        let failure = self.failure(None, expected, actual, &[fed.frame, latest.frame, first.frame]);
        Ok(Stop::Witnessed(failure))
    }

    fn probe(&mut self, side: Role, fed: Moment, answered: Time, limit: Time) -> Outcome {
        let watch = self.watch();
        let (answer, cycle) = (watch.tolerance.answer(), watch.tolerance.cycle);
        let closing = watch.sides[side].since(answered).next().map(|frame| frame.first_seen);
        let withheld = watch.sides[side.other()].withheld().map(|frame| frame.bytes.clone());
        let may_probe = side == Role::Master || self.session.bench.device.allow_outputs;
        if let Some(closing) = closing {
            self.record_expiry(closing.time.since(fed.time), limit.since(fed.time));
        }
        let Some(withheld) = withheld.filter(|_| may_probe) else {
            let Some(closing) = closing else {
                return Err(match may_probe {
                    true => {
                        Ending::Disturbed(format!("there was no valid frame to offer the {side}"))
                    }
                    false => Ending::Skipped(NEEDS_OUTPUTS.into()),
                }
                .into());
            };
            self.shown
                .push(format!("the {side} closed after {}", Human(closing.time.since(fed.time))));
            return Ok(());
        };

        let offered = self.offer_late_frame(side, withheld)?;
        let gap = Human(offered.time.since(fed.time));
        let reply =
            self.watch().sides[side].new_since(offered.time).next().map(|frame| frame.first_seen);
        match (reply, closing) {
            (None, _) if offered.time.since(limit) > answer + cycle => {
                Err(Ending::Disturbed(format!("the relay offered the late frame only after {gap}"))
                    .into())
            }
            (None, _) => {
                self.shown
                    .push(format!("the {side} answered nothing, nor the valid frame after {gap}"));
                Ok(())
            }
            (Some(_), Some(_)) => Err(Stop::Unseen(format!(
                "the {side} seemed to close, and then made a new frame, which may or may not be an \
                 answer: only its variables can tell"
            ))),
            (Some(reply), None) => {
                let wdt = Human(self.watch().active_wdt);
                let expected = format!("the {side} to close after {wdt} without a valid frame");
                let actual = format!("it answered one that came after {gap}");
                let failure = self.failure(
                    self.names("WDT-1"),
                    expected,
                    actual,
                    &[fed.frame, offered.frame, reply.frame],
                );
                Err(Stop::Witnessed(failure))
            }
        }
    }

    fn record_expiry(&mut self, value: Duration, longest: Duration) {
        let watch = self.watch();
        self.measurements.push(Measurement {
            name: "closed_after".into(),
            value,
            uncertainty: watch.tolerance.device_period,
            nominal: Some(watch.active_wdt),
            allowed: Window { min: None, max: Some(longest) },
            stimulus: false,
        });
    }

    /// Offers the frame for as long as an answer may take, and says when it first went out.
    fn offer_late_frame(&mut self, side: Role, frame: Vec<u8>) -> Outcome<Moment> {
        let (before, tolerance) = (self.watch().sides[side].fed, self.watch().tolerance);
        let went_out = |attempt: &Self| attempt.watch().sides[side].fed > before;
        let offer = self.offer(side, frame, "the valid frame, too late");
        if !self.wait_for(tolerance.device_period + tolerance.cycle, went_out)? {
            self.stand_in_for(side.other())?;
        }
        let offered = self.watch().sides[side].fed;
        let sent = went_out(self);
        self.wait(self.watch().round_trip())?;
        self.session.forwarder.end_faults(offer)?;
        if !sent {
            return Err(Ending::Disturbed("no message came to carry the late frame".into()).into());
        }
        Ok(offered)
    }

    /// Sends the last two messages of a device that has fallen silent again. The receiver may
    /// ignore one as a resend, but not both.
    fn stand_in_for(&mut self, silent: Role) -> Outcome {
        let (isote, due) = (self.watch().isote, self.now());
        let forwarder = &mut self.session.forwarder;
        let stream = &forwarder.traffic.isotes[isote].streams[silent];
        let latest = stream.recent.iter().rev().zip((0..=stream.changes).rev()).take(2);
        let messages: Vec<_> = latest.map(|(payload, serial)| (payload.clone(), serial)).collect();
        for (payload, serial) in messages.into_iter().rev() {
            forwarder.admit(Passing {
                lane: self.lane,
                to: silent.other(),
                payload,
                shape: IpShape::Plain,
                came_in: None,
                serial,
                message: Some(MessageId { isote, serial }),
                due,
                damaged: false,
                note: None,
            });
        }
        Ok(forwarder.send_what_is_due()?)
    }
}
