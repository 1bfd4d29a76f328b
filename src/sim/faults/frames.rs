use super::super::quirk::Quirk::*;
use super::{BOTH, Fault, fault};
pub static FAULTS: &[Fault] = &[fault("crc-unchecked", BOTH, &["FAULT-1"], "Never checks the CRC", &[Accepts(|s| s.crc_error().is_some())])];
