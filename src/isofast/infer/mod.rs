//! From a recording to a wire profile: how well a profile fits, and a draft of one that does.
//!
//! `docs/isofast/profile-inference.md` explains the method and its limits.

mod advice;
mod bits;
mod check_frames;
mod crc;
mod derive;
mod draft_writer;
mod fields;
mod fit;
mod frame;
mod frame_draft;
mod header;
mod opening;
mod phases;
mod polynomial;
mod recording;
#[cfg(test)]
mod tests;

pub use derive::{NoFit, infer};
pub use fit::Fit;
pub use recording::Recording;
