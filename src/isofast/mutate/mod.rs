//! Seeded, field-aware faults for a stream of IsoTE messages.

mod edit;
mod history;
mod layout;
mod mutator;
mod op;
mod target;
#[cfg(test)]
mod tests;

pub use layout::Layout;
pub use mutator::{Marks, Message, Mutator};
pub use op::{Op, frame_range};
