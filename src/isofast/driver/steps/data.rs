//! `exchange`, `offer`, `stall` and the steps that look at every connection.

use std::time::Duration;

use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::engine::time::{Human, Time, Window};
use crate::isofast::driver::connection::{Connection, Flow};
use crate::isofast::driver::script::Script;
use crate::isofast::driver::state::RunState;
use crate::isofast::suite::step::{Exchange, Offer, Stall, Whom};
use crate::isofast::wire::{ModuleKind, Role};

const DEFAULT_CYCLES: u64 = 3;
pub const NO_OUTPUTS: &str = "set `device.allow_outputs: true` if nothing is wired to the device";

impl Script<'_> {
    /// Ends a stall and whatever wrong thing was being sent.
    pub fn resume(&self) {
        self.with_connection(Connection::withdraw_injection);
        self.with_channel(|channel| {
            if channel.malformed.as_ref().is_some_and(|wrong| wrong.connection == self.id) {
                channel.malformed = None;
            }
            channel.muted = false;
        });
    }

    /// Stops taking turns, and waits until it is the harness's or the connection is over.
    pub async fn take_control(&self) -> Outcome {
        self.with_connection(|c| c.flow = Flow::Held);
        self.wait_for(Time::NEVER, |c| c.my_turn || !c.is_live()).await;
        self.ensure_nothing_was_accepted()
    }

    pub async fn exchange(&mut self, exchange: &Exchange) -> Outcome {
        let duration = self.maybe(&exchange.duration, Val::duration)?;
        let cycles = self.maybe(&exchange.cycles, Val::whole)?.unwrap_or(DEFAULT_CYCLES);
        self.take_turns(cycles, duration.unwrap_or_default()).await
    }

    /// Runs until the device has answered this often and this much time has passed.
    pub async fn take_turns(&mut self, cycles: u64, duration: Duration) -> Outcome {
        self.resume();
        self.ensure_nothing_was_accepted()?;
        if self.loss().is_none() && !self.with_connection(|c| c.is_live()) {
            return Err(
                self.mistake("there is no connection here: put `connect` or `open` first".into())
            );
        }
        let (now, end) = (self.now(), self.now() + duration);
        self.with_channel(|channel| channel.prompt(now));
        let target = self.with_connection(|c| {
            c.flow = Flow::Running;
            c.counts.answers + cycles
        });
        let is_over = |c: &Connection| !c.is_live() || self.has_reopened(c);
        self.wait_for(end, is_over).await;
        self.wait_for(Time::NEVER, |c| (c.counts.answers >= target && c.in_data()) || is_over(c))
            .await;
        self.ensure_connected("the connection to stay open while valid frames flow")
    }

    pub fn offer(&mut self, offer: &Offer) -> Outcome {
        let (data, spc) =
            (self.maybe(&offer.data, Val::bytes)?, self.maybe(&offer.spc, Val::bytes)?);
        let (ok, delay) =
            (self.maybe(&offer.ok, Val::bool)?, self.maybe(&offer.delay, Val::duration)?);
        let has_ones = [&data, &spc].into_iter().flatten().flatten().any(|byte| *byte != 0);
        if has_ones || ok == Some(true) || offer.spc_changing == Some(true) {
            self.ensure_outputs_allowed()?;
        }
        self.with_connection(|c| {
            if let Some(mut data) = data {
                data.truncate(c.sending.data_len());
                c.offer.data = data;
            }
            c.offer.ok = ok.unwrap_or(c.offer.ok);
            c.offer.delay = delay.unwrap_or(c.offer.delay);
            c.offer.ignores_close = offer.close_ack.map_or(c.offer.ignores_close, |acks| !acks);
        });
        let step = self.maybe(&offer.number_step, Val::whole)?;
        if step.is_some() {
            self.note_number_jump();
        }
        self.with_channel(|channel| {
            channel.at_once |= offer.at_once;
            channel.number_step = step.unwrap_or(channel.number_step);
        });
        if spc.is_none() && offer.spc_changing.is_none() {
            return Ok(());
        }
        let id = self
            .detail
            .spc
            .ok_or_else(|| Stop::Skipped("add an SPC that carries no mapped variables".into()))?;
        self.fill_spc(id, |bytes| {
            spc.iter().for_each(|spc| {
                bytes
                    .iter_mut()
                    .zip(spc.iter().chain(std::iter::repeat(&0)))
                    .for_each(|(to, from)| *to = *from)
            });
        });
        self.with_channel(|channel| {
            channel.changing_spc = (offer.spc_changing == Some(true)).then_some(id)
        });
        Ok(())
    }

    pub fn ensure_outputs_allowed(&self) -> Outcome {
        let allowed = self.session.state.borrow().bench.device.allow_outputs;
        if allowed { Ok(()) } else { Err(Stop::Skipped(NO_OUTPUTS.into())) }
    }

    /// Changes the bytes that the harness sends in an SPC.
    pub fn fill_spc(&self, id: u16, fill: impl FnOnce(&mut [u8])) {
        let mut state = self.session.state.borrow_mut();
        if let Some(channel) = state.channel_of(ModuleKind::Spc, id) {
            let place =
                channel.slot(ModuleKind::Spc, id).map(|slot| slot.sent.clone()).unwrap_or_default();
            fill(&mut channel.message[place]);
        }
    }

    pub async fn stall(&mut self, stall: &Stall) -> Outcome {
        let duration = self.maybe(&stall.duration, Val::duration)?.unwrap_or_default();
        self.take_control().await?;
        self.with_channel(|channel| channel.muted |= stall.silent);
        self.sleep(duration).await;
        self.own.starved = duration > self.with_connection(|c| c.timer());
        Ok(())
    }

    pub async fn connect_all(&mut self) -> Outcome {
        let ids: Vec<u16> = self.session.state.borrow().connections.keys().copied().collect();
        self.session.state.borrow_mut().release_all();
        let (own, since) = ((self.id, self.own.counts_at_start), self.now());
        let mut outcome = Ok(());
        for id in ids {
            self.id = id;
            self.own.counts_at_start =
                if id == own.0 { own.1 } else { self.with_connection(|c| c.counts) };
            outcome = self.join_in(since).await;
            if outcome.is_err() {
                break;
            }
        }
        (self.id, self.own.counts_at_start) = own;
        outcome?;
        self.with_connection(|c| c.flow = Flow::Running);
        self.adopt_opening();
        self.own.prepared = true;
        self.note_downtime();
        Ok(())
    }

    /// Waits until a connection in the background exchanges data.
    async fn join_in(&mut self, since: Time) -> Outcome {
        let flows =
            |c: &Connection| c.in_data() && c.answered.time > since && c.runs_the_bench_timers();
        let outcome = if self
            .wait_for(since + self.with_connection(|c| 2 * c.tolerance.round_trip()), flows)
            .await
        {
            Ok(())
        } else if self.device() == Role::Master {
            self.bring_master_to_data().await
        } else {
            self.own.prepared = false;
            self.connect().await
        };
        self.with_connection(|c| c.flow = Flow::Background);
        outcome
    }

    /// The first `connect_all` notes where things stand. A later one reports the longest outage.
    fn note_downtime(&mut self) {
        let state = self.session.state.borrow();
        let counts = state.connections.iter().map(|(id, c)| (*id, c.counts.interruptions));
        let Some(before) = &self.own.interruptions_before else {
            self.own.interruptions_before = Some(counts.collect());
            return;
        };
        let interrupted =
            counts.filter(|(id, count)| before.get(id).is_some_and(|before| before < count));
        let longest = interrupted.map(|(id, _)| state.connections[&id].downtime).max();
        drop(state);
        self.measured("downtime", longest.unwrap_or_default(), None, Window::default());
    }

    pub async fn expect_uninterrupted(&mut self, whom: Whom) -> Outcome {
        let before = self.own.interruptions_before.clone();
        let mut before =
            before.ok_or_else(|| self.mistake("put `connect_all` before this step".into()))?;
        let beside: Vec<u16> = self.with_channel(|channel| {
            channel.isote.modules.iter().filter_map(|m| Some(m.as_isofast()?.id)).collect()
        });
        before.retain(|id, _| match whom {
            Whom::All => true,
            Whom::Neighbours => *id != self.id,
            Whom::OtherIsotes => !beside.contains(id),
        });
        // Only an answer from now on shows that a connection is still there.
        let now = self.now();
        let watched = |state: &'_ RunState| -> Vec<(u16, bool, bool)> {
            let states = before
                .iter()
                .filter_map(|(id, count)| Some((*id, *count, state.connections.get(id)?)));
            states
                .map(|(id, count, c)| (id, c.counts.interruptions > count, c.answered.time > now))
                .collect()
        };
        let longest = self
            .session
            .state
            .borrow()
            .connections
            .values()
            .map(|c| c.timer() + 2 * c.tolerance.round_trip())
            .max();
        let decided =
            |state: &RunState| watched(state).iter().all(|(_, lost, answers)| *lost || *answers);
        self.session.wait(longest.unwrap_or_default(), decided).await;
        let faulty = watched(&self.session.state.borrow())
            .into_iter()
            .find(|(_, lost, answers)| *lost || !answers);
        let Some((id, ..)) = faulty else { return Ok(()) };
        let expected = format!("connection {id} to stay open");
        let interruption = self.session.state.borrow().connections[&id].interruption;
        Err(match interruption.filter(|loss| loss.stamp.time >= self.started) {
            Some(loss) => self.report_loss(loss, &expected, None),
            None => {
                let actual = format!("it exchanged no data for {}", Human(self.now().since(now)));
                self.suspect(expected, actual, &[self.latest()]).into()
            }
        })
    }
}
