//! Showing that one side of a flow does not close before its timeout.

use super::learning::quick_read;
use super::starving::Starved;
use crate::engine::runner::{Outcome, Stamp, Stop};
use crate::engine::time::{Human, Time};
use crate::relay::flow::Indicator;
use crate::relay::requirements::WIRE_SHOWS_STATE;
use crate::relay::steps::script::Script;
use crate::relay::traffic::Relay;

impl Script<'_> {
    pub async fn expect_open_until_timeout(&mut self) -> Outcome {
        let mut starved = self.starved(self.target()?);
        starved.last_valid = self.monitor(starved.side).newest_valid;
        let Starved { side, limits, last_valid, .. } = starved;
        let end = starved.at(limits.earliest);
        let indicator = self.indicator(side);
        let (open_at, closed) = match &indicator {
            Indicator::Hidden(_) => return Err(self.nothing_shows(side)),
            Indicator::Variable => self.last_look_by_variable(&starved).await?,
            Indicator::Signs(signs) => {
                let flow = self.flow();
                let has_signs =
                    |relay: &Relay| relay.observed.flows[flow][side].seen_closed.is_some();
                self.wait_until(end + limits.listening(), has_signs).await;
                let monitor = self.monitor(side);
                let reading = signs.read(
                    &starved.open,
                    monitor.since(last_valid.time),
                    self.now(),
                    &limits,
                    false,
                );
                let silent_until = reading.closed.map_or(end, |(_, by)| by);
                let open_at =
                    if signs.style.is_self_clocked { reading.last_open.time } else { silent_until };
                (open_at, reading.closed.filter(|(_, by)| *by < end))
            }
            Indicator::Answer(style) => {
                self.sleep_until(end - 2 * limits.cycle).await;
                let offer = self.offer_withheld(side, limits.listening()).await?;
                match offer.answer(style, &starved.open.payload) {
                    Some(_) => (offer.first.time, None),
                    None if offer.met_a_pause(style, &limits) => (Time::default(), None),
                    None => (
                        Time::default(),
                        Some((offer.first, offer.first.time))
                            .filter(|it| it.1 + limits.cycle < end),
                    ),
                }
            }
        };
        if let Some((packet, by)) = closed {
            let expected = format!(
                "the {side} to stay open for {} without a datagram",
                Human(limits.earliest)
            );
            let actual = format!("it had closed after {}", starved.after(by));
            let by_wire = !matches!(indicator, Indicator::Variable);
            let suspicion = self.suspect(expected, actual, &[last_valid, packet]);
            let suspicion = suspicion.showing(format!("the {side}'s timeout expires early"));
            return Err(suspicion.assuming(by_wire.then_some(WIRE_SHOWS_STATE)).into());
        }
        if open_at + limits.interval.max(2 * quick_read(&limits) + limits.cycle) < end {
            return Err(Stop::Unsure(format!(
                "the {side} was not seen open just before its timeout"
            )));
        }
        self.note(format!("the {side} was still open after {}", starved.after(open_at.min(end))));
        self.ensure_injected()
    }

    /// Reads the variable as late as a quick read still ends before the timeout. Returns a time
    /// at which the side was open, and a packet and a time if it had closed too early.
    async fn last_look_by_variable(
        &mut self,
        starved: &Starved,
    ) -> Outcome<(Time, Option<(Stamp, Time)>)> {
        let end = starved.at(starved.limits.earliest);
        self.sleep_until(
            (end - quick_read(&starved.limits)).max(starved.at(starved.limits.earliest / 2)),
        )
        .await;
        let read = self.read_state(starved.side).await?;
        match read.is_connected {
            true => Ok((read.began, None)),
            false if read.ended <= end => Ok((read.began, Some((self.latest(), read.ended)))),
            false => Err(self.too_slow(starved.side, read.duration())),
        }
    }
}
