//! From a recording to a wire profile: how well a profile fits (`check`), and a draft of one that
//! does (`derive`).
//!
//! Inference goes from the outside in: `header`, then each format's `crc`, its `split` into overhead
//! and data, its `openings`, `labels` and `fields`. The `*_draft` files write what was found.
//! `docs/isofast/profile-inference.md` explains the method and its limits.

mod advice;
mod assignment;
mod bits;
mod check;
mod crc;
mod derive;
mod draft_writer;
mod example;
mod fields;
mod format;
mod format_draft;
mod fragment;
mod handshake_draft;
mod header;
mod labelled_stream;
mod labels;
mod opening_draft;
mod openings;
mod polynomial;
mod recording;
mod recurrence;
mod sent_number;
mod split;
#[cfg(test)]
mod tests;
mod type_codes;

pub use check::check;
pub use derive::{NoFit, infer};
pub use recording::Recording;
