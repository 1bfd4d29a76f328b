//! One ISOfast connection. Each frame is checked as its sender's output, and logged as its
//! receiver's input.

use super::clock::Stamp;
use super::frames::ParsedFrame;
use super::rules::{ChannelContext, ConnectionConfig, Context, SideChecker};
use super::sides::Sides;
use super::statistics::Statistics;
use super::stream::RestartHints;
use super::summary::ConnectionSummary;
use super::tracker::{Continuity, FrameTracker};
use crate::isofast::wire::{MessageFault, Role};

pub struct Connection {
    config: ConnectionConfig,
    tracker: FrameTracker,
    /// One checker for each side that is judged, indexed by role.
    checkers: [Option<SideChecker>; 2],
    statistics: Statistics,
}

impl Connection {
    pub fn new(config: ConnectionConfig, judged: Sides) -> Connection {
        let tracker = FrameTracker::new(config.session.clone(), config.own_recording);
        let checkers = Role::ALL.map(|side| {
            judged.includes(side).then(|| {
                let readers = [side, side.other()].map(|it| tracker.reader(it).clone());
                SideChecker::new(side, readers, &config)
            })
        });
        Connection { statistics: Statistics::new(&config), config, tracker, checkers }
    }

    pub fn has_config(&self) -> bool {
        self.config.connection.slave_config.is_some()
    }

    /// Says what a frame suggests about a restart of its sender, without advancing to it.
    pub fn hints(&self, sender: Role, bytes: &[u8]) -> RestartHints {
        match self.tracker.peek(sender, bytes) {
            (ParsedFrame::Idle, _) => RestartHints { like_startup: true, continues_data: false },
            (ParsedFrame::Valid { kind, number }, continuity) => RestartHints {
                like_startup: number == 0 && kind.purpose().is_of_opening(),
                continues_data: kind.is_data() && continuity == Continuity::Follows,
            },
            (ParsedFrame::Invalid(_) | ParsedFrame::Unknown, _) => {
                RestartHints { like_startup: false, continues_data: false }
            }
        }
    }

    /// Checks the frame of a new message. Returns true if the frame starts an opening.
    #[inline]
    pub fn frame(&mut self, sender: Role, bytes: &[u8], channel: &mut ChannelContext<'_>) -> bool {
        let changed = !self.tracker.is_repeat(sender, bytes);
        let completed = if changed { self.tracker.advance(sender, bytes) } else { None };
        let (parsed, continuity) = self.tracker.current(sender);
        self.statistics.message(sender, channel.now);
        if changed {
            let proves = self.tracker.reader(sender).crc_proves;
            self.statistics.frame(sender, parsed, continuity, proves, completed, channel.now);
        }
        if parsed == ParsedFrame::Unknown {
            self.lose_track(channel);
            return false;
        }
        if let Some(checker) = &mut self.checkers[sender as usize] {
            let context = &mut Context::new(sender, &self.config, channel);
            if changed { checker.sends(bytes, parsed, context) } else { checker.repeats(context) }
        }
        if let Some(checker) = &mut self.checkers[sender.other() as usize] {
            checker.receives(
                bytes,
                parsed,
                &mut Context::new(sender.other(), &self.config, channel),
            );
        }
        changed && parsed.starts_opening()
    }

    /// Judges neither side by what came before. Frames that depend on earlier ones cannot be
    /// counted across a gap.
    #[cold]
    fn lose_track(&mut self, channel: &mut ChannelContext<'_>) {
        for (side, checker) in Role::ALL.into_iter().zip(&mut self.checkers) {
            if let Some(checker) = checker {
                checker.restarted(&self.config);
                checker.own_messages_missing();
                checker.peer_messages_missing(None, &Context::new(side, &self.config, channel));
            }
        }
    }

    /// Logs a frame from a stale, foreign or malformed message. The receiver may react to it, but
    /// it says nothing about the sender's state.
    pub fn unusable_frame(
        &mut self,
        sender: Role,
        bytes: &[u8],
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        if let Some(checker) = &mut self.checkers[sender.other() as usize] {
            checker.receives_unusable(bytes, self.tracker.peek(sender, bytes).0, now, fault);
        }
    }

    /// Notes that the recording lacks frames that `sender` sent after `before`.
    pub fn missed(
        &mut self,
        sender: Role,
        before: Option<Stamp>,
        channel: &mut ChannelContext<'_>,
    ) {
        // The harness skips message numbers on purpose, and its recording lacks none of its frames.
        let is_skip = self.config.own_recording
            && self.checkers[sender as usize].is_none()
            && before.is_some();
        if !is_skip || !self.tracker.needs_history() {
            self.tracker.missed_messages(sender);
        }
        if !self.config.own_recording && self.tracker.needs_history() {
            self.lose_track(channel);
        }
        self.statistics.missed(sender);
        if let Some(checker) = &mut self.checkers[sender as usize] {
            checker.own_messages_missing();
        }
        if let Some(checker) = &mut self.checkers[sender.other() as usize] {
            checker.peer_messages_missing(
                before,
                &Context::new(sender.other(), &self.config, channel),
            );
        }
    }

    /// Notes that `sender`'s message numbers started over. `before` is `None` for its first message
    /// in the recording, which is no restart.
    pub fn restarted(
        &mut self,
        sender: Role,
        before: Option<Stamp>,
        channel: &mut ChannelContext<'_>,
    ) {
        self.missed(sender, before, channel);
        if before.is_some() {
            self.statistics.restarted(sender);
            if let Some(checker) = &mut self.checkers[sender as usize] {
                checker.restarted(&self.config);
            }
            if let Some(checker) = &mut self.checkers[sender.other() as usize] {
                checker.peer_restarted();
            }
        }
    }

    /// Notes that, in this message, the master began to open a connection that has no slave
    /// configuration.
    pub fn neighbour_opened(&mut self, now: Stamp) {
        if let Some(checker) = &mut self.checkers[Role::Master as usize] {
            checker.neighbour_opened(now, &self.config);
        }
    }

    pub fn finish(self, channel: &mut ChannelContext<'_>) -> ConnectionSummary {
        let mut summary = self.statistics.finish();
        for (side, checker) in Role::ALL.into_iter().zip(self.checkers) {
            if let Some(checker) = checker {
                summary.doubts.extend(checker.finish(&mut Context::new(
                    side,
                    &self.config,
                    channel,
                )));
            }
        }
        summary
    }
}
