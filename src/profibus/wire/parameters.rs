//! The data of Set_Prm.

use std::fmt;
use std::time::Duration;

use super::{set_bits, spaced};

pub const RESERVED: u8 = 0x07;
pub const WD_ON: u8 = 0x08;
pub const FREEZE_REQ: u8 = 0x10;
pub const SYNC_REQ: u8 = 0x20;
pub const UNLOCK_REQ: u8 = 0x40;
pub const LOCK_REQ: u8 = 0x80;
pub const STATUS_BITS: &[(&str, u8)] = &[
    ("Lock_Req", LOCK_REQ),
    ("Unlock_Req", UNLOCK_REQ),
    ("Sync_Req", SYNC_REQ),
    ("Freeze_Req", FREEZE_REQ),
    ("WD_On", WD_ON),
];
pub const MAX_USER_BYTES: usize = 237;

/// The bits of the first user byte of a DP-V1 slave.
pub const DPV1_ENABLE: u8 = 0x80;
pub const WD_BASE_1MS: u8 = 0x04;

pub const WD_BASE: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters {
    pub status: u8,
    pub factors: [u8; 2],
    pub min_tsdr: u8,
    pub ident: u16,
    pub groups: u8,
    pub user: Vec<u8>,
}

impl Parameters {
    pub fn decode(data: &[u8]) -> Option<Parameters> {
        let (&[status, first, second, min_tsdr, high, low, groups], user) =
            data.split_first_chunk()?;
        let (factors, ident) = ([first, second], u16::from_be_bytes([high, low]));
        Some(Parameters { status, factors, min_tsdr, ident, groups, user: user.to_vec() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let ([first, second], [high, low]) = (self.factors, self.ident.to_be_bytes());
        [&[self.status, first, second, self.min_tsdr, high, low, self.groups], &*self.user].concat()
    }

    pub fn has(&self, bit: u8) -> bool {
        self.status & bit != 0
    }

    /// Whether it takes the slave for this master. Unlock_Req wins over Lock_Req.
    pub fn locks(&self) -> bool {
        self.has(LOCK_REQ) && !self.has(UNLOCK_REQ)
    }

    pub fn has_dpv1_bit(&self, bit: u8) -> bool {
        self.user.first().is_some_and(|byte| byte & bit != 0)
    }

    /// Only a slave that has the 1 ms base reads the user byte that selects it.
    pub fn watchdog(&self, has_1ms_base: bool) -> Option<Duration> {
        let base =
            if has_1ms_base && self.has_dpv1_bit(WD_BASE_1MS) { WD_BASE / 10 } else { WD_BASE };
        self.has(WD_ON).then(|| base * u32::from(self.factors[0]) * u32::from(self.factors[1]))
    }
}

/// The factors of the shortest watchdog that is not below `time`.
pub fn watchdog_factors(time: Duration, base: Duration) -> Option<[u8; 2]> {
    // Slave controllers reserve the factors 1 and 1.
    let ticks = time.as_nanos().div_ceil(base.as_nanos()).max(2);
    let pairs = (1..=u8::MAX)
        .filter_map(|second| Some([u8::try_from(ticks.div_ceil(second.into())).ok()?, second]));
    pairs.min_by_key(|&[first, second]| u32::from(first) * u32::from(second))
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parameters { status, factors: [first, second], min_tsdr, ident, groups, user } = self;
        let bits = set_bits(*status, STATUS_BITS).join(" ");
        write!(f, "[{bits}] watchdog {first} x {second}, min Tsdr {min_tsdr}, ")?;
        write!(f, "ident {ident:04X}, groups {groups:02X}, user bytes [{}]", spaced(user))
    }
}
