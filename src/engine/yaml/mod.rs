//! Reading a user's file, with positioned errors.
//!
//! A file is decoded to text, parsed to a tree that remembers where each value stood, and then
//! deserialized. The wanted type decides what a scalar means, so `no` is a name in one place and
//! a boolean in another.

mod de;
mod error;
mod scalar;
mod schema;
mod source;
mod spanned;
#[cfg(test)]
mod tests;
pub mod text;
mod tree;
mod variants;

pub use error::{FileError, Position, printable, suggest, unknown};
pub use scalar::{clipped, find_name, parse_bool, parse_integer, quote};
pub use schema::as_read;
pub use source::Source;
pub use spanned::{Span, Spanned};
pub use text::decode as decode_text;
pub use variants::{NamedVariant, variant_names};
