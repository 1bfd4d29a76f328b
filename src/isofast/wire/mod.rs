//! The byte layout of IsoTE messages and ISOfast frames, compiled from a profile file.
//!
//! A file (`spec`) is checked once into formats, and a format plus a bench's lengths gives a
//! codec. No codec allocates, or panics on bytes from the network.

mod coverage;
mod crc;
mod draft;
mod frame;
mod frame_format;
mod layout;
mod message;
mod opening;
mod profile;
mod slot;
mod span;
mod spec;
mod terms;
#[cfg(test)]
mod tests;
mod time_field;

pub use coverage::{Coverage, CrcInput, Unsent, checksum};
pub use crc::{Crc, CrcParameters, reflect};
pub use draft::Draft;
pub use frame::{Frame, FrameCodec, FrameFault};
pub use message::{HEADER_LEN, MessageCodec, MessageFault};
pub use opening::{Indication, Response, Unrepresentable};
pub use profile::Profile;
pub use slot::{FixedByte, Slot, low_bits};
pub use spec::{ByteOrder, CoverPart, CoverSpec, FragmentContent, Name};
pub use terms::{
    Field, Format, FrameType, HeaderField, IndicationField, ModuleKind, ResultCode, Role,
};
pub use time_field::TimeField;
