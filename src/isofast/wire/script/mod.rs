//! A profile's Lua script, which describes what its keys cannot.

mod frames;
mod opening;
mod sandbox;
#[cfg(test)]
mod tests;

pub use frames::ScriptedFrames;
pub use opening::ScriptedOpening;
pub use sandbox::Script;
