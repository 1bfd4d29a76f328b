//! The places where a personality or a fault steps in between the wire and the state machines.

pub use super::connection::ConnectionQuirk::{self, *};
pub use super::device::DeviceQuirk::{self, *};
pub use super::station::StationQuirk::{self, *};

/// One departure from the standard device.
#[derive(Clone, Copy, Debug)]
pub enum Quirk {
    Connection(ConnectionQuirk),
    Station(StationQuirk),
    Device(DeviceQuirk),
}

impl ConnectionQuirk {
    pub const fn quirk(self) -> Quirk {
        Quirk::Connection(self)
    }
}

impl StationQuirk {
    pub const fn quirk(self) -> Quirk {
        Quirk::Station(self)
    }
}

impl DeviceQuirk {
    pub const fn quirk(self) -> Quirk {
        Quirk::Device(self)
    }
}

/// A constant list of quirks, which may belong to different parts of the device.
macro_rules! quirks {
    ($($quirk:expr),* $(,)?) => {
        const { &[$($quirk.quirk()),*] }
    };
}
pub(super) use quirks;
