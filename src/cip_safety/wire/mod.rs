//! The bytes of EtherNet/IP and CIP Safety. Numbers are little-endian unless a comment says so.

pub mod bytes;
pub mod cip;
mod crc;
pub mod encapsulation;
mod forward_open;
mod identifiers;
mod io;
mod message;
mod parameters;
pub mod path;
mod safety_segment;
#[cfg(test)]
mod tests;

pub use crc::s4;
pub use forward_open::{
    CpcrcCoverage, Direction, ForwardClose, ForwardOpen, OpenReply, Priority, SafetyReply,
};
pub use identifiers::{Identity, Key, Role, Scid, Snn, Triad, Unid};
pub use io::{IO_PORT, IoPacket, is_newer};
pub use message::{Codec, Coordination, Correction, DataMessage, Field, Flaw, Flaws, Format};
pub use message::{MAX_DATA_LEN, SHORT_MESSAGE_LEN, has_safety_shape, message_len};
pub use parameters::{SafetyParameters, TICK, ticks};
pub use safety_segment::{ExtendedStamp, SafetySegment};
