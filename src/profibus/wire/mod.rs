//! The bytes of PROFIBUS DP: telegrams, and the data of the services that they carry.

pub mod acyclic;
pub mod configuration;
pub mod diagnosis;
mod framer;
pub mod parameters;
mod telegram;
#[cfg(test)]
mod tests;

pub use diagnosis::Diagnosis;
pub use framer::{Framer, Piece};
pub use parameters::Parameters;
pub use telegram::{
    BROADCAST, Damage, Frame, MASTER_SAP, MAX_DATA, MAX_TELEGRAM, SC, SD2, Service, Telegram, fc,
    fcs,
};

/// The bits of Global_Control's command byte.
pub mod command {
    pub const CLEAR: u8 = 0x02;
    pub const UNFREEZE: u8 = 0x04;
    pub const FREEZE: u8 = 0x08;
    pub const UNSYNC: u8 = 0x10;
    pub const SYNC: u8 = 0x20;
    pub const RESERVED: u8 = 0xC1;
    pub const NAMES: &[(&str, u8)] = &[
        ("Clear", CLEAR),
        ("Unfreeze", UNFREEZE),
        ("Freeze", FREEZE),
        ("Unsync", UNSYNC),
        ("Sync", SYNC),
    ];
}

/// The bit times of idle line before a request.
pub const SYNC_BITS: u32 = 33;
/// The least answer delay in bit times, until Set_Prm gives another.
pub const DEFAULT_MIN_TSDR: u8 = 11;

/// A DP bit rate, with its default timing in bit times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub baud: u32,
    /// As GSD keywords spell it.
    pub name: &'static str,
    pub max_tsdr: u32,
    pub slot_time: u32,
}

const fn rate(baud: u32, name: &'static str, max_tsdr: u32, slot_time: u32) -> Rate {
    Rate { baud, name, max_tsdr, slot_time }
}

pub const RATES: [Rate; 10] = [
    rate(9_600, "9.6", 60, 100),
    rate(19_200, "19.2", 60, 100),
    rate(45_450, "45.45", 250, 640),
    rate(93_750, "93.75", 60, 100),
    rate(187_500, "187.5", 60, 100),
    rate(500_000, "500", 100, 200),
    rate(1_500_000, "1.5M", 150, 300),
    rate(3_000_000, "3M", 250, 400),
    rate(6_000_000, "6M", 450, 600),
    rate(12_000_000, "12M", 800, 1000),
];

/// Bytes as bus monitors show them: `68 05 05`.
pub fn spaced(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}

/// The names of the bits that are set in `value`.
pub fn set_bits<T: Copy + Into<u32>>(value: T, names: &[(&'static str, T)]) -> Vec<&'static str> {
    let set = names.iter().filter(|(_, bit)| value.into() & (*bit).into() != 0);
    set.map(|(name, _)| *name).collect()
}
