//! The answer to Slave_Diag.

use std::fmt;

use super::{set_bits, spaced};

/// The bits of the three status bytes, read as one little-endian number.
pub const NOT_READY: u32 = 0x02;
pub const CFG_FAULT: u32 = 0x04;
pub const EXT_DIAG: u32 = 0x08;
pub const NOT_SUPPORTED: u32 = 0x10;
pub const PRM_FAULT: u32 = 0x40;
pub const MASTER_LOCK: u32 = 0x80;
pub const PRM_REQ: u32 = 0x100;
pub const STAT_DIAG: u32 = 0x200;
pub const ALWAYS_ONE: u32 = 0x400;
pub const WD_ON: u32 = 0x800;
pub const FREEZE_MODE: u32 = 0x1000;
pub const SYNC_MODE: u32 = 0x2000;
pub const OVERFLOW: u32 = 0x80_0000;
/// The master fills these bits of status 1 in, so they are zero on the wire.
pub const MASTERS_BITS: u32 = 0xA1;
/// These bits of status 2 are zero on the wire.
pub const ALWAYS_ZERO: u32 = 0xC000;
pub const REFUSALS: u32 = PRM_FAULT | CFG_FAULT | NOT_SUPPORTED;
pub const STATUS_BITS: &[(&str, u32)] = &[
    ("Non_Existent", 0x01),
    ("Not_Ready", NOT_READY),
    ("Cfg_Fault", CFG_FAULT),
    ("Ext_Diag", EXT_DIAG),
    ("Not_Supported", NOT_SUPPORTED),
    ("Invalid_Slave_Response", 0x20),
    ("Prm_Fault", PRM_FAULT),
    ("Master_Lock", MASTER_LOCK),
    ("Prm_Req", PRM_REQ),
    ("Stat_Diag", STAT_DIAG),
    ("WD_On", WD_ON),
    ("Freeze_Mode", FREEZE_MODE),
    ("Sync_Mode", SYNC_MODE),
    ("Deactivated", 0x8000),
    ("Overflow", OVERFLOW),
];
pub const NO_MASTER: u8 = 0xFF;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Diagnosis {
    pub status: u32,
    pub master: u8,
    pub ident: u16,
    /// The bytes of the blocks behind the first six.
    pub extended: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Block<'a> {
    Device(&'a [u8]),
    /// One bit for each module.
    Identifier(&'a [u8]),
    Channel {
        module: u8,
        channel: u8,
        error: u8,
    },
}

impl Diagnosis {
    pub fn decode(data: &[u8]) -> Option<Diagnosis> {
        let (&[first, second, third, master, high, low], extended) = data.split_first_chunk()?;
        let status = u32::from_le_bytes([first, second, third, 0]);
        let ident = u16::from_be_bytes([high, low]);
        Some(Diagnosis { status, master, ident, extended: extended.to_vec() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let status = &self.status.to_le_bytes()[..3];
        [status, &[self.master], &self.ident.to_be_bytes(), &self.extended].concat()
    }

    /// Whether any of `bits` is set.
    pub fn has(&self, bits: u32) -> bool {
        self.status & bits != 0
    }

    /// Whether the slave is in Data_Exch, though Stat_Diag may still hold its master back.
    pub fn is_ready(&self) -> bool {
        !self.has(NOT_READY | PRM_REQ)
    }

    /// The blocks, or the place in the diagnosis of a header that does not fit.
    pub fn blocks(&self) -> Result<Vec<Block<'_>>, usize> {
        let (mut blocks, mut rest) = (Vec::new(), &*self.extended);
        // A slave with a buffer of fixed length leaves zeros behind its last block.
        while rest.iter().any(|&byte| byte != 0) {
            let length = if rest[0] >> 6 == 2 { 3 } else { usize::from(rest[0] & 0x3F) };
            match (rest[0] >> 6, rest.get(1..length)) {
                (0, Some(data)) => blocks.push(Block::Device(data)),
                (1, Some(bits)) => blocks.push(Block::Identifier(bits)),
                (2, Some(&[channel, error])) => blocks.push(Block::Channel {
                    module: rest[0] & 0x3F,
                    channel: channel & 0x3F,
                    error: error & 0x1F,
                }),
                (..3, None) if self.has(OVERFLOW) && length > 0 => break,
                _ => return Err(6 + self.extended.len() - rest.len()),
            }
            rest = &rest[length..];
        }
        Ok(blocks)
    }
}

/// The modules whose bits are set in an identifier block.
pub fn flagged_modules(bits: &[u8]) -> Vec<usize> {
    (0..bits.len() * 8).filter(|module| bits[module / 8] >> (module % 8) & 1 == 1).collect()
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}] ", set_bits(self.status, STATUS_BITS).join(" "))?;
        match self.master {
            NO_MASTER => write!(f, "no master, ident {:04X}", self.ident)?,
            master => write!(f, "master {master}, ident {:04X}", self.ident)?,
        }
        match self.blocks() {
            Ok(blocks) => blocks.iter().try_for_each(|block| write!(f, "; {block}")),
            Err(_) => write!(f, "; malformed blocks {}", spaced(&self.extended)),
        }
    }
}

#[rustfmt::skip]
const CHANNEL_ERRORS: [&str; 9] = [
    "short circuit", "undervoltage", "overvoltage", "overload", "too hot", "open line",
    "above limit", "below limit", "error",
];

/// The types of a DP-V1 slave's device block.
const DPV1_BLOCKS: [(u8, &str); 10] = [
    (0x01, "diagnostic alarm"),
    (0x02, "process alarm"),
    (0x03, "pull alarm"),
    (0x04, "plug alarm"),
    (0x05, "status alarm"),
    (0x06, "update alarm"),
    (0x81, "status message"),
    (0x82, "module status"),
    (0x9E, "PrmCmd acknowledgement"),
    (0x9F, "redundancy state"),
];

impl fmt::Display for Block<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Block::Device(data) => {
                write!(f, "device {}", spaced(data))?;
                let &[kind, slot, _, ..] = data else { return Ok(()) };
                let known = DPV1_BLOCKS.iter().find(|(code, _)| *code == kind);
                known.map_or(Ok(()), |(_, name)| write!(f, " (in DP-V1: {name}, slot {slot})"))
            }
            Block::Identifier(bits) => write!(f, "modules {:?}", flagged_modules(bits)),
            Block::Channel { module, channel, error } => {
                write!(f, "module {module} channel {channel}: ")?;
                match CHANNEL_ERRORS.get(usize::from(error).wrapping_sub(1)) {
                    Some(name) => f.write_str(name),
                    None => write!(f, "error {error}"),
                }
            }
        }
    }
}
