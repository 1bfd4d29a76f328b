//! Reading a flow's connection state from datagrams of an unknown layout. Nothing here sends.

mod monitor;
mod pattern;
mod signs;
mod style;

pub use monitor::{Indicator, SideMonitor};
pub use pattern::{Pattern, Sent, irregular_bytes};
pub use signs::{Onset, Signs};
pub use style::{Outage, SendingStyle};
