//! Extra packets that load the device, on top of an IsoTE connection's regular messages.

use std::time::Duration;

use crate::engine::time::Time;
use crate::isofast::suite::step::LoadKind;
use crate::isofast::wire::{HeaderField, MessageCodec};

/// The lengths of foreign datagrams, in turn. `None` is a whole message.
const FOREIGN_LENGTHS: [Option<usize>; 4] = [None, Some(8), Some(200), Some(1200)];

pub struct Load {
    pub kind: LoadKind,
    /// The time that each packet takes of the rate, the regular messages included.
    interval: Duration,
    burst: u32,
    /// The packets so far have used the rate up to this time.
    used_until: Time,
    /// An IsoTE-ConnectionId that the bench does not use.
    foreign_id: u16,
    foreign_sent: usize,
}

impl Load {
    pub fn new(kind: LoadKind, per_second: u32, burst: u32, foreign_id: u16, now: Time) -> Load {
        let interval = Duration::from_secs(1) / per_second;
        Load { kind, interval, burst, used_until: now, foreign_id, foreign_sent: 0 }
    }

    pub fn next_due(&self) -> Time {
        self.used_until + self.interval * self.burst
    }

    pub fn count_regular_messages(&mut self, count: u32) {
        self.used_until += self.interval * count;
    }

    /// The number of packets to send now. What a late harness has missed is not made up.
    pub fn take_due(&mut self, now: Time) -> u32 {
        if now < self.next_due() {
            return 0;
        }
        self.used_until = self.next_due().max(now - self.interval / 2);
        self.burst
    }

    /// A datagram that is not for this IsoTE connection, and drives no output if it is taken for it.
    pub fn foreign_datagram(&mut self, codec: &MessageCodec) -> Vec<u8> {
        let mut bytes = codec.blank();
        codec.set(&mut bytes, HeaderField::Id, self.foreign_id.into());
        let length = FOREIGN_LENGTHS[self.foreign_sent % FOREIGN_LENGTHS.len()];
        self.foreign_sent += 1;
        bytes.resize(length.unwrap_or(bytes.len()), 0);
        if codec.check(&bytes).is_ok() {
            // The profile's header has no id, so only the length can set it apart.
            bytes.push(0);
        }
        bytes
    }
}
