//! What every simulated device needs around it: names for its faults, and a lab that reaches it.

mod catalogue;
mod control;
mod real_time;
mod virtual_time;

pub use catalogue::{FaultInfo, PersonalityInfo, Simulation, find_named};
pub use control::{ControlSocket, Order, ask};
pub use real_time::{Background, Requests};
pub use virtual_time::{HOOK_TIME, SimulatedDevice, VirtualDevice};
