//! ISOfast's master and slave, and IsoTE, as state machines without I/O.
//!
//! Time is an argument and randomness comes from a [`Host`], so everything here runs as well on a
//! virtual clock as on a real one.

mod channel;
mod host;
mod isote;
mod machine;
mod master;
mod opening;
mod response_time;
mod slave;
#[cfg(test)]
mod tests;

pub use channel::{Channel, Sorted, Timer};
pub use host::Host;
pub use isote::{Due, Pacing, Receiver, ResendBudget, Sender, Taken};
pub use machine::{Machine, Phase, State};
pub use master::{Control, Master, MasterState};
pub use opening::{Opening, SlaveSetup};
pub use slave::{Slave, SlaveState};
