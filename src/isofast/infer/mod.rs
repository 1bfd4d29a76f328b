//! From a recording to a wire profile: how well a profile fits, and a draft of one that does.
//!
//! `docs/isofast/profile-inference.md` explains the method and its limits.

mod advice;
mod bits;
mod crc;
mod derive;
mod fields;
mod fit;
mod fit_frames;
mod frame;
mod frame_report;
mod header;
mod opening;
mod phases;
mod polynomial;
mod recording;
mod sheet;
#[cfg(test)]
mod tests;

pub use derive::{NoFit, infer};
pub use fit::Fit;
pub use recording::Recording;
