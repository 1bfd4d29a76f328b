//! The passive checker and the decoder.
//!
//! Nothing here uses the harness's own state machines. The checker reads a side's state from the
//! frames that the side sends. Each new frame must be explained by a valid frame that was sent to
//! that side before.
//!
//! A packet passes through `checker` (all traffic), `channel` (one IsoTE connection), `connection`
//! (one ISOfast connection) and `rules` (one side of that connection).

mod addressing;
mod assessment;
mod channel;
mod clock;
mod connection;
mod decoder;
mod finding;
mod frames;
mod header_decoder;
pub mod listing;
mod pacing;
mod recording;
mod rules;
mod sides;
mod statistics;
mod stream;
mod summary;
mod tracker;

pub use assessment::Assessment;
pub use decoder::{DecodedFrame, DecodedMessage, DecodedModule, Decoder, FrameStatus};
pub use finding::{Certainty, Finding, assumptions_of};
pub use header_decoder::HeaderDecoder;
pub use recording::Checker;
pub use sides::Sides;

#[cfg(test)]
mod tests;
