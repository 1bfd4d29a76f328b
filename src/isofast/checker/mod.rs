//! The passive checker and the decoder.
//!
//! Nothing here uses the harness's own state machines. A side's state is read from the frames that
//! it sends, and each step that it takes must be explained by a frame that it was offered.

mod addressing;
mod assessment;
mod channel;
mod checker;
mod clock;
mod connection;
mod decoder;
mod finding;
mod frames;
mod header_decoder;
pub mod listing;
mod pacing;
mod rules;
mod sides;
mod statistics;
mod stream;
mod summary;
mod tracker;

pub use assessment::Assessment;
pub use checker::Checker;
pub use decoder::{DecodedFrame, DecodedMessage, DecodedModule, Decoder, FrameStatus};
pub use finding::{Certainty, Finding};
pub use header_decoder::HeaderDecoder;
pub use sides::Sides;

#[cfg(test)]
mod tests;
