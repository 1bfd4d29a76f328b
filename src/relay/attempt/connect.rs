//! Waiting for the state that every test starts from: both devices talking, the connection running.

use std::time::Duration;

use super::{Attempt, Baseline, Outcome, Stop};
use crate::engine::outcome::Event;
use crate::engine::outcome::attempts::Ending;
use crate::engine::time::Human;
use crate::isofast::suite::tolerance::reopen_patience;
use crate::isofast::wire::{Field, Role};
use crate::relay::suite::file::{Donor, Step};
use crate::relay::watch::Watch;
use crate::relay::{Pair, SIDES};

/// How long a plain UDP flow may take to show itself.
const FLOW_PATIENCE: Duration = Duration::from_secs(5);
/// The frames of each side that must fit a profile before the passive checker is trusted with it.
const FRAMES_TO_FIT: usize = 4;

impl Attempt<'_, '_> {
    /// The watches that this test needs running.
    fn involved(&self) -> Vec<usize> {
        let needs_all = self.test.test.steps.iter().any(|step| {
            matches!(step.value, Step::ExpectOthersOpen)
                || step.tampering().is_some_and(|how| how.from == Some(Donor::Neighbour))
        });
        match needs_all {
            true => (0..self.session.forwarder.traffic.watches.len()).collect(),
            false => self.focus.into_iter().collect(),
        }
    }

    /// The longest that a conforming master takes to get this connection running again.
    pub(super) fn patience(&self, index: usize) -> Duration {
        let (bench, watch) = (&self.session.bench, &self.session.forwarder.traffic.watches[index]);
        let connection = bench.connections().nth(index).map(|(_, connection)| connection);
        let turns = u32::try_from(watch.opening_turns).unwrap_or(u32::MAX);
        let waits = connection.map(|known| reopen_patience(bench, known) + known.reopen_wait());
        waits.unwrap_or_default() + watch.longest_standstill() + watch.round_trip() * turns
    }

    pub(super) fn connect(&mut self) -> Outcome {
        self.await_both_devices()?;
        let involved = self.involved();
        let started = self.now();
        // Some fresh turns, so that no two attempts start at the same point of a cycle or a count.
        let fresh = self.session.forwarder.random.usize(3..10);
        let is_ready = |attempt: &Self, index: usize| {
            let watch = &attempt.session.forwarder.traffic.watches[index];
            watch.is_running(attempt.now())
                && watch.sides[Role::Slave].new_since(started).count() >= fresh
        };
        let patience = involved.iter().map(|&index| self.patience(index)).max().unwrap_or_default();
        self.wait_for(patience, |attempt| involved.iter().all(|&index| is_ready(attempt, index)))?;
        if let Some(&index) = involved.iter().find(|&&index| !is_ready(self, index)) {
            return Err(Ending::Outage(self.why_not_running(index, patience)).into());
        }
        self.start_checking();
        let forwarder = &mut self.session.forwarder;
        forwarder.lateness = Duration::ZERO;
        let streams = &forwarder.traffic.lanes[self.lane];
        self.baseline = Baseline {
            time: forwarder.now(),
            breaks: forwarder.traffic.watches.iter().map(|watch| watch.breaks).collect(),
            counts: Pair::of(|side| (streams[side].datagrams, streams[side].changes)),
            dropped: forwarder.dropped(),
            carrier_losses: forwarder.link.carrier_losses(),
        };
        Ok(())
    }

    fn await_both_devices(&mut self) -> Outcome {
        let started = self.now();
        // A master that waits to reopen may be silent, and a slave until it hears its master.
        let patience = self.scope.subject.map_or(FLOW_PATIENCE, |subject| {
            subject.connection.reopen_wait()
                + subject.connection.open_tmo
                + self.watch().longest_standstill()
        });
        let last_heard = |attempt: &Self, side| {
            attempt.session.forwarder.traffic.lanes[attempt.lane][side].last_heard
        };
        let silent = |attempt: &Self| {
            SIDES.into_iter().find(|&side| last_heard(attempt, side) < Some(started))
        };
        self.wait_for(patience, |attempt| silent(attempt).is_none())?;
        let Some(side) = silent(self) else { return Ok(()) };
        let forwarder = &self.session.forwarder;
        let route = forwarder.topology.lanes[self.lane].facing[side];
        let why = forwarder.down.clone().unwrap_or_else(|| {
            format!(
                "the {side} at {} sent nothing to {} for {}: check its power and cable, the \
                 addresses in the bench, and that its traffic passes through the relay",
                route.remote.ip(),
                route.local,
                Human(patience)
            )
        });
        let ever_heard = forwarder.traffic.lanes.iter().any(|lane| lane[side].datagrams > 0);
        Err(if ever_heard { Ending::Outage(why).into() } else { Stop::Fatal(why) })
    }

    fn why_not_running(&self, index: usize, waited: Duration) -> String {
        let traffic = &self.session.forwarder.traffic;
        let watch = &traffic.watches[index];
        let isote = &traffic.isotes[watch.isote];
        let misfit = SIDES.into_iter().filter(|&side| isote.streams[side].datagrams == 0).find_map(|side| {
            let (seen, expected) = (traffic.sorters[isote.lane][side].misfit?, isote.codecs[side].message_len());
            Some(format!(
                "the {side} sends messages of {seen} bytes where the bench makes it {expected}: \
                 check each module's format and lengths"
            ))
        });
        misfit.unwrap_or_else(|| {
            format!(
                "connection {} did not run steadily within {}: check that the two devices open it \
                 without the relay, and the order of the modules in the bench",
                watch.id,
                Human(waited)
            )
        })
    }

    fn start_checking(&mut self) {
        if self.session.bench.opaque || self.focus.is_none() {
            return;
        }
        let session = &mut *self.session;
        let bench = &session.bench;
        let traffic = &session.forwarder.traffic;
        let now = session.forwarder.now();
        let mut running = traffic
            .watches
            .iter()
            .zip(bench.connections())
            .filter(|(watch, _)| watch.is_running(now));
        let fits = running.all(|(watch, (_, connection))| {
            SIDES.into_iter().all(|side| {
                let isote = &traffic.isotes[watch.isote];
                let message = isote.streams[side].recent.back();
                message.is_some_and(|message| isote.codecs[side].check(message).is_ok())
                    && frames_fit(watch, side, &connection.codec(&bench.profile, side))
            })
        });
        if fits {
            session.forwarder.evidence.start_checking(bench);
        } else if !std::mem::replace(&mut session.warned_of_misfit, true) {
            (session.emit)(Event::Warning(format!(
                "the traffic does not fit the profile `{}`, so the passive checker is off: run \
                 `isotest profile check` on a capture, or write `profile: opaque`",
                bench.profile.name()
            )));
        }
    }
}

/// Whether a side's latest frames carry its id, and right CRCs over rising numbers.
fn frames_fit(watch: &Watch, side: Role, codec: &crate::isofast::wire::FrameCodec) -> bool {
    let latest = watch.sides[side].frames.iter().rev().take(FRAMES_TO_FIT);
    let numbers: Option<Vec<u32>> = latest
        .map(|frame| {
            let named = codec.bits(Field::ConnectionId).is_empty()
                || codec.get(&frame.bytes, Field::ConnectionId) == u64::from(watch.id);
            codec.recover_sequence(&frame.bytes, watch.id).filter(|_| named)
        })
        .collect();
    numbers
        .is_some_and(|numbers| numbers.windows(2).all(|pair| pair[0].wrapping_sub(pair[1]) < 256))
}
