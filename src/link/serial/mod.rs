//! A half-duplex serial line at 8E1: an adapter, a pseudo-terminal, a TCP server, or simulated.

mod echo;
mod port;
mod simulated;
mod terminal;

use std::time::Duration;

pub use echo::EchoFilter;
pub use port::{Address, Port};
pub use simulated::{Impairments, SimulatedLine, Station};

use super::LinkError;
use crate::engine::time::Time;

/// Start bit, eight data bits, parity and stop bit.
const CHARACTER_BITS: u32 = 11;

/// A byte as it was received.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Character {
    /// The character had arrived by this time.
    pub time: Time,
    pub byte: u8,
    /// It had a parity or framing error.
    pub damaged: bool,
}

impl Character {
    pub fn all(time: Time, bytes: &[u8]) -> Vec<Character> {
        bytes.iter().map(|&byte| Character { time, byte, damaged: false }).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parity {
    Even,
    /// The wrong parity, for testing a receiver.
    Odd,
}

/// What a line can do, and how well it keeps time.
#[derive(Clone, Debug)]
pub struct LineInfo {
    pub description: String,
    pub baud: u32,
    /// Characters are known to take their time on a wire, and to have a parity bit.
    pub physical: bool,
    /// How long a character may be held up between the wire and this program.
    pub latency: Duration,
}

impl LineInfo {
    pub fn bits(&self, count: u32) -> Duration {
        bit_times(count, self.baud)
    }

    /// The time that so many bytes take on a wire.
    pub fn characters(&self, count: usize) -> Duration {
        self.bits(count as u32 * CHARACTER_BITS)
    }

    /// The time that so many bytes are certain to take on this line.
    pub fn least_time(&self, count: usize) -> Duration {
        if self.physical { self.characters(count) } else { Duration::ZERO }
    }

    /// The longest pause that a reader may see inside a telegram, behind a FIFO of 16 characters.
    pub fn longest_pause(&self) -> Duration {
        self.latency + self.characters(20)
    }
}

pub fn bit_times(count: u32, baud: u32) -> Duration {
    Duration::from_secs(count.into()) / baud
}

pub trait Line {
    fn info(&self) -> &LineInfo;

    fn now(&self) -> Time;

    /// Queues the bytes, and does not wait until they have left.
    fn send(&mut self, bytes: &[u8], parity: Parity) -> Result<(), LinkError>;

    /// Returns as soon as it has characters, or without any at the deadline.
    fn receive(&mut self, deadline: Time) -> Result<Vec<Character>, LinkError>;

    /// How often the adapter was unplugged, or the other end hung up.
    fn losses(&self) -> u64 {
        0
    }

    fn is_down(&self) -> bool {
        false
    }
}
