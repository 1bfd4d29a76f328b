//! Playing a recording to a device, byte for byte or following the device's answers.

mod actor;
mod capture_file;
mod cast;
mod dialogue;
mod lane;
mod live;
mod playback;
mod rewrite;
mod script;
#[cfg(test)]
mod tests;
mod track;

pub use capture_file::CaptureFile;
pub use cast::{Part, Recording};
pub use live::{LivePlayer, Summary};
pub use playback::{Playback, survey};
pub use rewrite::rewrite;
pub use track::Track;
