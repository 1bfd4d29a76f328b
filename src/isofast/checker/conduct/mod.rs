//! Judges one side of one ISOfast connection.
//!
//! A frame in the recording may never have reached its receiver, so no side is blamed for what it
//! did not take. It is blamed for a step that no valid frame explains, for a frame that is wrong in
//! itself, and for timers that are off however the doubt is resolved.

mod attempt;
mod diagnosis;
mod exchange;
mod indication;
mod master;
mod offers;
mod party;
mod reopening;
mod results;
mod scene;
mod slave;
mod timer;

pub use scene::{Case, Scene, Setting, Witness};

use self::master::Master;
use self::party::{Party, Sent};
use self::slave::Slave;
use super::clock::Stamp;
use super::frames::{FrameReader, Reading};
use crate::isofast::wire::{FrameType, MessageFault, Role};

enum Machine {
    Master(Master),
    Slave(Slave),
}

impl Machine {
    fn new(side: Role) -> Machine {
        match side {
            Role::Master => Machine::Master(Master::default()),
            Role::Slave => Machine::Slave(Slave::default()),
        }
    }
}

pub struct Conduct {
    party: Party,
    machine: Machine,
}

impl Conduct {
    /// `readers` are for its own frames and for its partner's.
    pub fn new(side: Role, readers: [FrameReader; 2], setting: &Setting) -> Conduct {
        Conduct { party: Party::new(side, readers, setting), machine: Machine::new(side) }
    }

    /// Its new message holds another frame than the last.
    #[inline]
    pub fn sends(&mut self, bytes: &[u8], reading: Reading, scene: &mut Scene<'_>) {
        let party = &mut self.party;
        party.begin_message(scene);
        let was_unseen = party.unseen;
        party.strayed = false;
        match (reading, &mut self.machine) {
            (Reading::Idle, Machine::Master(master)) => master.idles(party, scene),
            (Reading::Idle, Machine::Slave(slave)) => slave.idles(party, scene),
            (Reading::Flawed(flaw), _) => party.strays(diagnosis::flawed(flaw, scene), scene),
            (Reading::Sound { kind, number }, machine) => {
                let sent = Sent { bytes, kind, number };
                if let Some(violation) = diagnosis::foreign_type(party, sent, scene) {
                    party.strays(violation, scene);
                } else {
                    match machine {
                        Machine::Master(master) => master.sends(sent, party, scene),
                        Machine::Slave(slave) => slave.sends(sent, party, scene),
                    }
                    let trusted = !party.strayed && (party.own.crc_proves || !was_unseen);
                    if !kind.is_data() && trusted {
                        diagnosis::untidy(party, sent, scene)
                            .into_iter()
                            .for_each(|it| scene.blame(it));
                    }
                }
            }
        }
        party.end_change(reading == Reading::Idle, scene);
    }

    /// Its new message holds the same frame as the last.
    #[inline]
    pub fn repeats(&mut self, scene: &mut Scene<'_>) {
        let party = &mut self.party;
        party.begin_message(scene);
        match &mut self.machine {
            Machine::Master(master) => master.repeats(party, scene),
            Machine::Slave(slave) => slave.repeats(party, scene),
        }
        party.end_repeat(scene);
    }

    /// Its partner's new message holds this frame.
    #[inline]
    pub fn is_offered(&mut self, bytes: &[u8], reading: Reading, scene: &mut Scene<'_>) {
        self.party.offers.put(bytes, reading, scene.now, None);
        if matches!(reading, Reading::Sound { kind: FrameType::OpenFirst, .. }) {
            self.party.last_open_first = Some(scene.now);
        }
        self.party.settle_suspicions(scene);
    }

    pub fn is_offered_aside(
        &mut self,
        bytes: &[u8],
        reading: Reading,
        now: Stamp,
        fault: Option<MessageFault>,
    ) {
        self.party.offers.put_aside(bytes, reading, now, fault);
    }

    pub fn went_unseen(&mut self) {
        self.party.unseen = true;
        match &mut self.machine {
            Machine::Master(master) => master.went_unseen(&mut self.party),
            Machine::Slave(slave) => slave.went_unseen(&mut self.party),
        }
    }

    /// What its partner sent between `before` and now is not in the recording.
    pub fn peer_went_unseen(&mut self, before: Option<Stamp>, scene: &Scene<'_>) {
        // The harness skips numbers on purpose, and its own record lacks only what came before it.
        if before.is_none() || !scene.setting.first_hand {
            self.party.offers.blind(before, scene.now);
            self.party.peer_went_unseen();
        }
    }

    pub fn peer_restarted(&mut self) {
        self.party.peer_restarted();
    }

    pub fn restarted(&mut self, setting: &Setting) {
        self.machine = Machine::new(self.party.side);
        self.party.lose_track(setting);
    }

    pub fn neighbour_opened(&mut self, now: Stamp, setting: &Setting) {
        if let Machine::Master(master) = &mut self.machine
            && !setting.first_hand
        {
            master.opened_with_others(now);
        }
    }

    /// Returns what the recording leaves undecided, and a reader should know.
    pub fn finish(mut self, scene: &mut Scene<'_>) -> Option<String> {
        self.party.finish(scene);
        let side = self.party.side;
        self.party.first_unproven_expiry.map(|frame| format!("in frame {frame} the {side} still repeats its last frame after its timer should have expired; a closed {side} may do that, so the recording cannot show that it closed"))
    }
}
