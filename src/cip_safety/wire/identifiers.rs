//! The numbers that name devices, networks, configurations and connections.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::bytes::{Cursor, Encode, join};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[serde(alias = "adapter")]
    Target,
    #[serde(alias = "scanner")]
    Originator,
}

impl Role {
    /// The role that the engine spells so.
    pub fn named(name: &str) -> Role {
        if name == "originator" { Role::Originator } else { Role::Target }
    }

    pub fn name(self) -> &'static str {
        if self == Role::Target { "target" } else { "originator" }
    }

    pub fn with_article(self) -> &'static str {
        if self == Role::Target { "a target" } else { "an originator" }
    }

    pub fn other(self) -> Role {
        match self {
            Role::Target => Role::Originator,
            Role::Originator => Role::Target,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A safety network number, or a configuration's time stamp: 4 bytes of time, then 2 of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snn(pub [u8; 6]);

impl Snn {
    pub const UNSET: Snn = Snn([0xFF; 6]);

    pub fn from_number(number: u64) -> Snn {
        Snn(std::array::from_fn(|index| number.to_le_bytes()[index]))
    }

    pub fn number(self) -> u64 {
        self.0.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }
}

/// The date first, as configuration tools show it: `4D8D_00B4_12C9`.
impl fmt::Display for Snn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{g:02X}{e:02X}_{d:02X}{c:02X}_{b:02X}{a:02X}")
    }
}

impl FromStr for Snn {
    type Err = String;

    fn from_str(text: &str) -> Result<Snn, String> {
        let digits = text.trim().to_lowercase().replace(['_', '-', ' '], "");
        let mut bytes = [0; 6];
        hex::decode_to_slice(digits.trim_start_matches("0x").trim_start_matches("16#"), &mut bytes)
            .map_err(|_| "expected 12 hex digits with the date first, such as 4D8D_00B4_12C9")?;
        bytes.reverse();
        Ok(Snn(bytes))
    }
}

/// A unique node identifier: the TUNID of a target, or the OUNID of an originator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unid {
    pub snn: Snn,
    pub node: u32,
}

impl Unid {
    pub const UNSET: Unid = Unid { snn: Snn::UNSET, node: u32::MAX };

    pub fn read(from: &mut Cursor<'_>) -> Option<Unid> {
        Some(Unid { snn: Snn(from.array()?), node: from.u32()? })
    }
}

impl Encode for Unid {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(join![self.snn.0, self.node]);
    }
}

impl fmt::Display for Unid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.snn, Ipv4Addr::from_bits(self.node))
    }
}

/// A safety configuration identifier: the SCCRC and the SCTS. All zeros asks for no check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scid {
    pub crc: u32,
    pub time: Snn,
}

impl Scid {
    pub fn read(from: &mut Cursor<'_>) -> Option<Scid> {
        Some(Scid { crc: from.u32()?, time: Snn(from.array()?) })
    }

    pub fn is_zero(self) -> bool {
        self == Scid::default()
    }
}

impl Encode for Scid {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(join![self.crc, self.time.0]);
    }
}

/// Names a connection at one of its ends. It is the producer's PID and the consumer's CID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Triad {
    pub connection_serial: u16,
    pub vendor: u16,
    pub device_serial: u32,
}

impl Triad {
    /// Reads the order of the Connection Manager's services, which [`Encode`] writes.
    pub fn read(from: &mut Cursor<'_>) -> Option<Triad> {
        Some(Triad {
            connection_serial: from.u16()?,
            vendor: from.u16()?,
            device_serial: from.u32()?,
        })
    }

    /// The order of the CRC seeds and of the application reply.
    pub fn as_identifier(self) -> Vec<u8> {
        join![self.vendor, self.device_serial, self.connection_serial]
    }

    pub fn read_identifier(from: &mut Cursor<'_>) -> Option<Triad> {
        Some(Triad {
            vendor: from.u16()?,
            device_serial: from.u32()?,
            connection_serial: from.u16()?,
        })
    }
}

impl Encode for Triad {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(join![self.connection_serial, self.vendor, self.device_serial]);
    }
}

impl fmt::Display for Triad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Triad { connection_serial, vendor, device_serial } = self;
        write!(f, "serial {connection_serial:#06X} of {vendor}/{device_serial:#010X}")
    }
}

/// An electronic key. A field of zero matches any device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub vendor: u16,
    pub device_type: u16,
    pub product_code: u16,
    /// Bit 7 asks for a compatible device, not an exact one.
    pub major_revision: u8,
    pub minor_revision: u8,
}

impl Key {
    pub fn read(from: &mut Cursor<'_>) -> Option<Key> {
        Some(Key {
            vendor: from.u16()?,
            device_type: from.u16()?,
            product_code: from.u16()?,
            major_revision: from.u8()?,
            minor_revision: from.u8()?,
        })
    }
}

impl Encode for Key {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(join![self.vendor, self.device_type, self.product_code]);
        out.extend([self.major_revision, self.minor_revision]);
    }
}

/// The first seven attributes of the Identity Object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub key: Key,
    pub serial: u32,
    pub name: String,
}

impl Identity {
    pub fn read(from: &mut Cursor<'_>) -> Option<Identity> {
        let (key, _status, serial, length) =
            (Key::read(from)?, from.u16()?, from.u32()?, from.u8()?);
        let name = from.take(length.into())?.iter().copied().map(char::from).collect();
        Some(Identity { key, serial, name })
    }

    pub fn attribute(&self, number: u32) -> Option<Vec<u8>> {
        let name: Vec<u8> = self.name.bytes().take(32).collect();
        Some(match number {
            1 => join![self.key.vendor],
            2 => join![self.key.device_type],
            3 => join![self.key.product_code],
            4 => vec![self.key.major_revision, self.key.minor_revision],
            5 => join![0u16],
            6 => join![self.serial],
            7 => join![(name.len() as u8), name],
            _ => return None,
        })
    }
}

impl Encode for Identity {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend((1..=7).filter_map(|number| self.attribute(number)).flatten());
    }
}
