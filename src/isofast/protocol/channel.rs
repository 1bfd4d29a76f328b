//! What master and slave share: frames in and out, their numbers, the timer and the process data.

use std::time::Duration;

use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, Frame, FrameCodec, FrameType, Profile, Purpose, Role, Session,
};

/// What a receiver made of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sorted {
    Idle,
    Repeat,
    Valid,
    Bad,
    /// A master that is closed looks at no frame.
    Unseen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timer {
    pub started: Time,
    pub length: Duration,
}

impl Timer {
    pub const STOPPED: Timer = Timer { started: Time::NEVER, length: Duration::ZERO };

    pub fn deadline(&self) -> Time {
        self.started + self.length
    }
}

/// One direction's process values. The safe OkBit is false.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProcessData {
    pub bytes: Vec<u8>,
    pub ok: bool,
    pub safe_bytes: Vec<u8>,
}

impl ProcessData {
    fn safe(bytes: Vec<u8>) -> ProcessData {
        ProcessData { bytes: bytes.clone(), ok: false, safe_bytes: bytes }
    }

    pub fn make_safe(&mut self) {
        self.bytes.copy_from_slice(&self.safe_bytes);
        self.ok = false;
    }

    pub fn take(&mut self, frame: &Frame<'_>) {
        self.bytes.copy_from_slice(&frame.data);
        self.ok = frame.ok;
    }
}

/// One end of an ISOfast connection.
#[derive(Clone, Debug)]
pub struct Channel {
    pub id: u16,
    pub role: Role,
    pub session: Session,
    pub incoming: FrameCodec,
    pub outgoing: FrameCodec,
    /// The frame that each message carries until the connection moves on.
    pub frame: Vec<u8>,
    /// When `frame` first went out, if it has.
    pub dispatched: Option<Time>,
    /// All zeros when there is none.
    pub last_accepted: Vec<u8>,
    /// The number that the next incoming frame must have.
    pub expected: u32,
    /// The number that the next outgoing frame gets.
    pub next_sequence: u32,
    pub timer: Timer,
    pub sending: ProcessData,
    pub received: ProcessData,
    pub bad_receive_count: u32,
    pub connected_count: u32,
}

impl Channel {
    pub fn new(profile: &Profile, connection: &Isofast, role: Role) -> Channel {
        let session = connection.session(profile);
        let [outgoing, incoming] = [role, role.other()].map(|sender| session.codec(sender).clone());
        let stated = connection.safe_outputs().filter(|_| role == Role::Slave);
        Channel {
            id: connection.id,
            role,
            session,
            frame: outgoing.idle().to_vec(),
            dispatched: None,
            last_accepted: vec![0; incoming.frame_len()],
            expected: 0,
            next_sequence: 0,
            timer: Timer::STOPPED,
            sending: ProcessData::safe(vec![0; outgoing.data_len()]),
            received: ProcessData::safe(
                stated.map_or(vec![0; incoming.data_len()], <[u8]>::to_vec),
            ),
            bad_receive_count: 0,
            connected_count: 0,
            incoming,
            outgoing,
        }
    }

    /// Accepts a valid frame, or says why not. `expects` gives the number that a type must have,
    /// and nothing for a type that the state does not allow.
    pub fn sort<'a>(
        &mut self,
        bytes: &'a [u8],
        expects: impl Fn(FrameType) -> Option<u32>,
    ) -> Result<Frame<'a>, Sorted> {
        if self.incoming.is_plain_idle(bytes) {
            let counts = self.has_partner() && !self.assumes(Assumption::IdleNotCounted);
            self.bad_receive_count = self.bad_receive_count.wrapping_add(counts.into());
            return Err(Sorted::Idle);
        }
        if bytes == self.last_accepted {
            return Err(Sorted::Repeat);
        }
        let Some(frame) = self.session.verify(self.role.other(), bytes, expects) else {
            self.bad_receive_count = self.bad_receive_count.wrapping_add(1);
            return Err(Sorted::Bad);
        };
        self.session.advance(self.role.other(), &frame, bytes);
        self.last_accepted.copy_from_slice(bytes);
        self.expected = frame.sequence.wrapping_add(1);
        Ok(frame)
    }

    pub fn assumes(&self, assumption: Assumption) -> bool {
        self.session.dialect().assumes(assumption, self.role)
    }

    /// A frame has been accepted since the last closing.
    fn has_partner(&self) -> bool {
        self.last_accepted.iter().any(|byte| *byte != 0)
    }

    /// Whether a frame that was sorted like this ends the connection, as a reset frame does.
    pub fn is_reset_by(&self, sorted: Sorted) -> bool {
        sorted == Sorted::Idle && self.has_partner() && !self.assumes(Assumption::IdleIgnored)
    }

    /// Makes the next frame, unless that is a piece. A data frame carries the process data.
    pub fn send(&mut self, purpose: Purpose) {
        if purpose != Purpose::Data {
            return self.send_frame(self.session.empty_frame(self.role, purpose));
        }
        let bytes = std::mem::take(&mut self.sending.bytes);
        let frame = Frame::new(self.id, FrameType::of(self.role, purpose), 0, &bytes);
        self.send_frame(Frame { ok: self.sending.ok, ..frame });
        self.sending.bytes = bytes;
    }

    /// Makes piece `index` of an indication or a response. Returns true if it is the last.
    pub fn send_piece(&mut self, whole: &[u8], index: usize) -> bool {
        let count = whole.len().div_ceil(self.outgoing.piece_len());
        self.send_frame(self.session.piece(self.role, whole, index, count));
        index + 1 >= count
    }

    fn send_frame(&mut self, mut frame: Frame<'_>) {
        frame.sequence = self.next_sequence;
        self.session.encode(self.role, &frame, &mut self.frame);
        self.session.advance(self.role, &frame, &self.frame);
        self.next_sequence = self.next_sequence.wrapping_add(1);
        self.dispatched = None;
    }

    /// Switches to the numbers of the data phase, once the response is whole.
    pub fn begin_data(&mut self) {
        self.expected = self.session.next(self.role.other()).1;
        self.next_sequence = self.session.next(self.role).1;
    }

    pub fn send_idle(&mut self) {
        self.frame.copy_from_slice(self.outgoing.idle());
        self.dispatched = None;
    }

    /// Forgets the connection, but leaves the current frame to the caller.
    pub fn close(&mut self) {
        self.last_accepted.fill(0);
        self.received.make_safe();
        self.timer = Timer::STOPPED;
        self.expected = 0;
    }

    pub fn start_timer(&mut self, now: Time, length: Duration) {
        self.timer = Timer { started: now, length };
    }
}
