//! What master and slave share: frames in and out, their numbers, the timer and the process data.

use std::time::Duration;

use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{Frame, FrameCodec, FrameType, Profile, Role};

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

/// One direction's process values. Zero and false are the safe values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProcessData {
    pub bytes: Vec<u8>,
    pub ok: bool,
}

impl ProcessData {
    fn safe(length: usize) -> ProcessData {
        ProcessData { bytes: vec![0; length], ok: false }
    }

    pub fn make_safe(&mut self) {
        self.bytes.fill(0);
        self.ok = false;
    }

    pub fn take(&mut self, frame: &Frame<'_>) {
        self.bytes.copy_from_slice(frame.data);
        self.ok = frame.ok;
    }
}

/// One end of an ISOfast connection.
#[derive(Clone, Debug)]
pub struct Channel {
    pub id: u16,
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
        let outgoing = connection.codec(profile, role);
        let incoming = connection.codec(profile, role.other());
        Channel {
            id: connection.id,
            frame: vec![0; outgoing.frame_len()],
            dispatched: None,
            last_accepted: vec![0; incoming.frame_len()],
            expected: 0,
            next_sequence: 0,
            timer: Timer::STOPPED,
            sending: ProcessData::safe(outgoing.data_len()),
            received: ProcessData::safe(incoming.data_len()),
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
        expects: impl FnOnce(FrameType) -> Option<u32>,
    ) -> Result<Frame<'a>, Sorted> {
        if self.incoming.is_idle(bytes) {
            return Err(Sorted::Idle);
        }
        if bytes == self.last_accepted {
            return Err(Sorted::Repeat);
        }
        let sequence = self.incoming.kind(bytes).and_then(expects);
        let Some(frame) = sequence.and_then(|n| self.incoming.verify(bytes, self.id, n).ok())
        else {
            self.bad_receive_count = self.bad_receive_count.wrapping_add(1);
            return Err(Sorted::Bad);
        };
        self.last_accepted.copy_from_slice(bytes);
        self.expected = frame.sequence.wrapping_add(1);
        Ok(frame)
    }

    /// Makes the next frame. A data frame carries the process data, and any other `piece`.
    pub fn send(&mut self, kind: FrameType, piece: &[u8]) {
        let (data, ok) = if kind.is_data() {
            (&self.sending.bytes[..], self.sending.ok)
        } else {
            (piece, false)
        };
        let frame = Frame { connection_id: self.id, kind, ok, sequence: self.next_sequence, data };
        self.outgoing.encode(&frame, &mut self.frame);
        self.next_sequence = self.next_sequence.wrapping_add(1);
        self.dispatched = None;
    }

    pub fn send_idle(&mut self) {
        self.frame.fill(0);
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

    /// The piece of `whole` that fits an outgoing frame, from `offset` on.
    pub fn piece<'a>(&self, whole: &'a [u8], offset: usize) -> &'a [u8] {
        &whole[offset.min(whole.len())..whole.len().min(offset + self.outgoing.data_len())]
    }
}
