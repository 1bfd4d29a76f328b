//! The byte layout of IsoTE messages and ISOfast frames, compiled from a profile file.

mod terms;

pub use terms::{
    Field, Format, FrameType, HeaderField, IndicationField, ModuleKind, ResultCode, Role,
};
