//! `replay`: handing the link to a recording for a while.

use std::sync::Arc;

use crate::engine::net::Unwrapper;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::time::Time;
use crate::isofast::driver::connection::Flow;
use crate::isofast::driver::script::Script;
use crate::isofast::replay::{LivePlayer, Part, Recording, Summary, Track};
use crate::isofast::suite::step::Replay;

/// The differences and notes that a report shows.
const REMARKS: usize = 5;

impl Script<'_> {
    fn track(&self, replay: &Replay) -> anyhow::Result<Track> {
        let state = self.session.state.borrow();
        if let Some(path) = replay.path(&self.test.info.suite) {
            return Track::load(
                &Recording::open(&path, &state.bench)?,
                &state.bench,
                &Part::default(),
            );
        }
        let (device, mut unwrapper) = (state.bench.device.role, Unwrapper::default());
        let own = state
            .evidence
            .capture
            .recording()
            .packets()
            .filter(|packet| packet.time >= self.started);
        let messages: Vec<_> = own
            .filter_map(|packet| {
                let sender = if packet.outbound { device.other() } else { device };
                Some((packet.time, sender, unwrapper.ethernet(packet.frame)?.payload.to_vec()))
            })
            .collect();
        let track = Track::from_messages(
            &state.bench,
            messages.iter().map(|(time, sender, bytes)| (*time, *sender, &bytes[..])),
        );
        anyhow::ensure!(
            !track.is_empty(),
            "there is nothing to replay: name a `capture`, or exchange frames first"
        );
        Ok(track)
    }

    pub async fn replay(&mut self, replay: &Replay) -> Outcome {
        let track = self.track(replay).map_err(|cause| self.mistake(format!("{cause:#}")))?;
        self.resume();
        if replay.may_reset && self.reset_is_quicker() {
            self.reset().await?;
            let mut state = self.session.state.borrow_mut();
            let judged = state.device_bench();
            state.evidence.start_checker(&judged);
        }
        self.session.close_connections().await;
        {
            let mut state = self.session.state.borrow_mut();
            let seed = state.random.u64(..);
            let player = LivePlayer::new(
                state.bench.clone(),
                Arc::new(track),
                &replay.mutate,
                seed,
                state.now,
            );
            state.player = Some(player.map_err(|cause| {
                Stop::Skipped(format!("this replay does not fit the bench: {cause}"))
            })?);
        }
        self.announce("replaying");
        let is_done = |state: &crate::isofast::driver::state::RunState| {
            state.player.as_ref().is_none_or(LivePlayer::is_done)
        };
        self.session.wait_for(Time::NEVER, crate::link::Precision::Relaxed, is_done).await;
        let summary = {
            let mut state = self.session.state.borrow_mut();
            state.connections.values_mut().for_each(|connection| connection.hang_up());
            state.release_all();
            state.player.take().map(LivePlayer::finish).unwrap_or_default()
        };
        self.with_connection(|c| c.flow = Flow::Held);
        self.resume();
        self.keep_summary(&summary);
        Ok(())
    }

    fn reset_is_quicker(&self) -> bool {
        let state = self.session.state.borrow();
        self.session.reset_time.get().is_some_and(|time| state.reset_beats_waiting(self.id, time))
    }

    fn keep_summary(&mut self, summary: &Summary) {
        self.define("replay.differences", summary.differences.len().into());
        self.define(
            "replay.injected",
            summary.injected.iter().map(|(_, count)| count).sum::<u64>().into(),
        );
        self.define(
            "replay.data_frames",
            summary.connections.iter().map(|tally| tally.data_frames).sum::<u64>().into(),
        );
        for difference in summary.differences.iter().take(REMARKS) {
            self.note(format!("unlike the recording {difference}"));
        }
        if summary.withheld > 0 {
            self.note(format!(
                "{} messages were left out, because they would drive outputs",
                summary.withheld
            ));
        }
    }
}
