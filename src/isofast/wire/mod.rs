//! The one home of a device's dialect: the bytes of IsoTE messages and ISOfast frames, the course
//! of an opening, and the assumptions that tests may rely on.
//!
//! A profile file (`spec`) and its script are checked once. With a bench's settings they give
//! codecs for single frames, a [`Session`] for a side that takes part in a connection, and a
//! [`Tracker`] for one that looks on. Nothing here panics on bytes from the network.

mod assumption;
mod codec;
mod coverage;
mod crc;
mod dialect;
mod draft;
mod frame;
mod frame_format;
mod layout;
mod message;
mod numbering;
mod opening;
mod opening_codec;
mod placed;
mod profile;
mod rehearsal;
mod script;
mod session;
mod settings;
mod slot;
mod span;
mod spec;
mod terms;
#[cfg(test)]
pub mod tests;
mod time_field;
mod tracker;
mod type_codes;

pub use assumption::Assumption;
pub use codec::FrameCodec;
pub use coverage::{Coverage, CrcInput, Unsent, UnsentValues, seeded_checksum};
pub use crc::{Crc, CrcParameters, reflect};
pub use dialect::{Dialect, FRESH_BITS};
pub use draft::Draft;
pub use frame::{Frame, FrameFault};
pub use message::{HEADER_LEN, MessageCodec, MessageFault};
pub use opening::{Indication, Response};
pub use opening_codec::OpeningCodec;
pub use profile::Profile;
pub use session::{Rewrite, Session};
pub use settings::Settings;
pub use slot::{FixedByte, Slot, low_bits};
pub use spec::{ByteOrder, CoverPart, CoverSpec, Filler, FragmentContent, Name, WhileOpening};
pub use terms::{
    Field, Format, FrameType, HeaderField, IndicationField, ModuleKind, Purpose, ResultCode, Role,
};
pub use time_field::TimeField;
pub use tracker::{FrameError, ParsedFrame, Tracker};
