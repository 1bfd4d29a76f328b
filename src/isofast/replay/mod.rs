//! Playing a recording to a device, byte for byte or following the device's answers.

mod capture_file;
mod channel;
mod connection;
mod live;
mod live_session;
mod playback;
mod progress;
mod recording;
mod rewrite;
mod schedule;
mod schedule_builder;
mod summary;
#[cfg(test)]
mod tests;
mod timeline;
mod track;

pub use capture_file::CaptureFile;
pub use live::LivePlayer;
pub use playback::{Playback, survey};
pub use recording::{Part, Recording};
pub use rewrite::rewrite;
pub use summary::Summary;
pub use track::Track;
