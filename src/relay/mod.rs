//! Fault injection between two real devices.
