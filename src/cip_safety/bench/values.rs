//! The checks that every part of a bench file needs.

use crate::cip_safety::wire::path;
use crate::engine::bench::parse_hex;
use crate::engine::yaml::{Position, Spanned, clipped};

pub type Problem = (Position, String);

pub fn ensure(holds: bool, at: Position, message: impl Into<String>) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err((at, message.into())) }
}

pub fn hex_bytes(text: &Spanned<String>) -> Result<Vec<u8>, Problem> {
    parse_hex(text).ok_or_else(|| {
        (text.at, format!("`{}` is not bytes in hex, such as 20 04 24 97", clipped(text)))
    })
}

pub fn path_bytes(text: &Spanned<String>) -> Result<Vec<u8>, Problem> {
    let bytes = hex_bytes(text)?;
    ensure(path::segments(&bytes).is_some(), text.at, "this path is not a row of whole segments")?;
    Ok(bytes)
}
