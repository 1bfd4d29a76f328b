//! One ISOfast connection: each frame is its sender's deed, and an offer to its receiver.

use super::checker::Sides;
use super::clock::Stamp;
use super::conduct::{Case, Conduct, Scene, Setting};
use super::follower::{Continuity, Follower};
use super::frames::Reading;
use super::history::History;
use super::stream::Hints;
use super::summary::ConnectionSummary;
use crate::isofast::wire::{FrameType, MessageFault, Role};

pub struct Connection {
    setting: Setting,
    follower: Follower,
    /// By role, for the sides that are judged.
    conduct: [Option<Conduct>; 2],
    history: History,
}

impl Connection {
    pub fn new(setting: Setting, judged: Sides) -> Connection {
        let follower = Follower::new(&setting.connection, &setting.bench.profile);
        let conduct = Role::ALL.map(|side| {
            judged.includes(side).then(|| {
                let readers = [side, side.other()].map(|it| follower.reader(it).clone());
                Conduct::new(side, readers, &setting)
            })
        });
        Connection { history: History::new(&setting), setting, follower, conduct }
    }

    pub fn has_config(&self) -> bool {
        self.setting.connection.slave_config.is_some()
    }

    pub fn hints(&self, sender: Role, bytes: &[u8]) -> Hints {
        match self.follower.peek(sender, bytes) {
            (Reading::Idle, _) => Hints { fresh: true, carries_on: false },
            (Reading::Sound { kind, number }, continuity) => Hints {
                fresh: number == 0 && matches!(kind, FrameType::OpenFirst | FrameType::OpenAck),
                carries_on: kind.is_data() && continuity == Continuity::Follows,
            },
            (Reading::Flawed(_), _) => Hints { fresh: false, carries_on: false },
        }
    }

    /// Takes the frame of a new message. True if it starts an opening.
    #[inline]
    pub fn frame(&mut self, sender: Role, bytes: &[u8], case: &mut Case<'_>) -> bool {
        let changed = !self.follower.is_repeat(sender, bytes);
        let completed = if changed { self.follower.follow(sender, bytes) } else { None };
        let (reading, continuity) = self.follower.current(sender);
        self.history.message(sender, case.now);
        if changed {
            let proves = self.follower.reader(sender).crc_proves;
            self.history.frame(sender, reading, continuity, proves, completed, case.now);
        }
        if let Some(conduct) = &mut self.conduct[sender as usize] {
            let scene = &mut Scene::new(sender, &self.setting, case);
            if changed { conduct.sends(bytes, reading, scene) } else { conduct.repeats(scene) }
        }
        if let Some(conduct) = &mut self.conduct[sender.other() as usize] {
            conduct.is_offered(
                bytes,
                reading,
                &mut Scene::new(sender.other(), &self.setting, case),
            );
        }
        changed && matches!(reading, Reading::Sound { kind: FrameType::OpenFirst, .. })
    }

    /// A frame that reaches the receiver, yet says nothing of its sender's state.
    pub fn offer_aside(
        &mut self,
        sender: Role,
        bytes: &[u8],
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        if let Some(conduct) = &mut self.conduct[sender.other() as usize] {
            conduct.is_offered_aside(bytes, self.follower.peek(sender, bytes).0, now, fault);
        }
    }

    /// The recording lacks frames that `sender` sent after `before`.
    pub fn missed(&mut self, sender: Role, before: Option<Stamp>, case: &mut Case<'_>) {
        self.follower.missed_messages(sender);
        self.history.missed(sender);
        if let Some(conduct) = &mut self.conduct[sender as usize] {
            conduct.went_unseen();
        }
        if let Some(conduct) = &mut self.conduct[sender.other() as usize] {
            conduct.peer_went_unseen(before, &Scene::new(sender.other(), &self.setting, case));
        }
    }

    pub fn restarted(&mut self, sender: Role, before: Option<Stamp>, case: &mut Case<'_>) {
        self.missed(sender, before, case);
        if before.is_some() {
            self.history.restarted(sender);
            if let Some(conduct) = &mut self.conduct[sender as usize] {
                conduct.restarted(&self.setting);
            }
            if let Some(conduct) = &mut self.conduct[sender.other() as usize] {
                conduct.peer_restarted();
            }
        }
    }

    /// The master began an opening, in this message, on a connection that has no configuration.
    pub fn neighbour_opened(&mut self, now: Stamp) {
        if let Some(conduct) = &mut self.conduct[Role::Master as usize] {
            conduct.neighbour_opened(now, &self.setting);
        }
    }

    pub fn finish(self, case: &mut Case<'_>) -> ConnectionSummary {
        let mut summary = self.history.finish();
        for (side, conduct) in Role::ALL.into_iter().zip(self.conduct) {
            if let Some(conduct) = conduct {
                summary.doubts.extend(conduct.finish(&mut Scene::new(side, &self.setting, case)));
            }
        }
        summary
    }
}
