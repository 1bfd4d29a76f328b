//! Explicit requests and replies, and the numbers of objects, services and statuses.

use std::fmt;

use super::bytes::{Cursor, join, word_count};
use super::path::Address;

pub mod class {
    pub const IDENTITY: u32 = 0x01;
    pub const ASSEMBLY: u32 = 0x04;
    pub const CONNECTION_MANAGER: u32 = 0x06;
    pub const SUPERVISOR: u32 = 0x39;
    pub const VALIDATOR: u32 = 0x3A;
    pub const QOS: u32 = 0x48;
    pub const TCP_IP: u32 = 0xF5;
}

pub mod service {
    pub const GET_ALL: u8 = 0x01;
    pub const RESET: u8 = 0x05;
    pub const GET: u8 = 0x0E;
    pub const SET: u8 = 0x10;
    pub const FORWARD_CLOSE: u8 = 0x4E;
    pub const UNCONNECTED_SEND: u8 = 0x52;
    pub const FORWARD_OPEN: u8 = 0x54;
    pub const LARGE_FORWARD_OPEN: u8 = 0x5B;
    pub const SAFETY_RESET: u8 = 0x54;
    pub const PROPOSE_TUNID: u8 = 0x56;
    pub const APPLY_TUNID: u8 = 0x57;
}

/// Attributes of the Safety Supervisor, and values of its state.
pub mod supervisor {
    pub const STATE: u32 = 11;
    pub const SCID: u32 = 26;
    pub const TUNID: u32 = 27;

    pub const SELF_TESTING: u8 = 1;
    pub const IDLE: u8 = 2;
    pub const EXECUTING: u8 = 4;
    pub const ABORT: u8 = 5;
    pub const WAITING_FOR_TUNID: u8 = 8;
}

/// The TCP/IP object's attribute that starts with the IP address.
pub const INTERFACE_CONFIGURATION: u32 = 5;
/// A tick of 32 ms and 156 of them: routers may take 5 s.
pub const UNCONNECTED_TIMEOUT: [u8; 2] = [5, 156];
const REPLY_BIT: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub service: u8,
    pub address: Address,
    pub data: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn get(class: u32, instance: u32, attribute: u32) -> Request<'a> {
        let address = Address { class, instance, attribute: Some(attribute) };
        Request { service: service::GET, address, data: &[] }
    }

    /// A service of the first instance of a class.
    pub fn to(class: u32, service: u8, data: &'a [u8]) -> Request<'a> {
        Request { service, address: Address { class, instance: 1, attribute: None }, data }
    }

    pub fn parse(message: &'a [u8]) -> Option<Request<'a>> {
        let mut from = Cursor(message);
        let service = from.u8().filter(|service| service & REPLY_BIT == 0)?;
        Some(Request { service, address: Address::parse(from.words()?), data: from.0 })
    }

    pub fn encode(&self) -> Vec<u8> {
        let path = self.address.encode();
        join![self.service, word_count(&path), path, self.data]
    }

    /// The Unconnected_Send that takes this request along a route.
    pub fn encode_routed(&self, route: &[u8]) -> Vec<u8> {
        let message = self.encode();
        let (length, padding) = (message.len() as u16, &[0u8][..message.len() % 2]);
        let data =
            join![UNCONNECTED_TIMEOUT, length, message, padding, [word_count(route), 0], route];
        Request::to(class::CONNECTION_MANAGER, service::UNCONNECTED_SEND, &data).encode()
    }

    /// The request inside, if this is an Unconnected_Send.
    pub fn carried(&self) -> Option<Request<'a>> {
        let is_routed = (self.address.class, self.service)
            == (class::CONNECTION_MANAGER, service::UNCONNECTED_SEND);
        let mut from = Cursor(self.data.get(2..).filter(|_| is_routed)?);
        let length = from.u16()?;
        Request::parse(from.take(length.into())?)
    }
}

impl fmt::Display for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { class, instance, attribute } = self.address;
        match service_name(class, self.service) {
            Some(name) => write!(f, "{name}")?,
            None => write!(f, "service {:#04X}", self.service)?,
        }
        match class_name(class) {
            Some(name) => write!(f, " to {name} {instance}")?,
            None => write!(f, " to class {class:#04X} instance {instance}")?,
        }
        attribute.map_or(Ok(()), |attribute| write!(f, " attribute {attribute}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    /// The request's, without the reply bit.
    pub service: u8,
    pub status: Status,
    pub data: Vec<u8>,
}

impl Reply {
    pub fn parse(message: &[u8]) -> Option<Reply> {
        let mut from = Cursor(message);
        let service = from.u8().filter(|service| service & REPLY_BIT != 0)? & !REPLY_BIT;
        let (_reserved, general) = (from.u8()?, from.u8()?);
        let status = Status { general, extended: Cursor(from.words()?).u16() };
        Some(Reply { service, status, data: from.0.to_vec() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let Status { general, extended } = self.status;
        let extended = extended.map_or(Vec::new(), |code| join![code]);
        join![[self.service | REPLY_BIT, 0, general, word_count(&extended)], extended, self.data]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub general: u8,
    /// The first word of the extended status.
    pub extended: Option<u16>,
}

impl Status {
    pub const SUCCESS: Status = Status::from_code(0);
    pub const UNKNOWN_PATH: Status = Status::from_code(0x05);
    pub const NO_SUCH_SERVICE: Status = Status::from_code(0x08);
    pub const STATE_CONFLICT: Status = Status::from_code(0x0C);
    pub const PRIVILEGE_VIOLATION: Status = Status::from_code(0x0F);
    pub const NOT_ENOUGH_DATA: Status = Status::from_code(0x13);
    pub const NO_SUCH_ATTRIBUTE: Status = Status::from_code(0x14);
    pub const INVALID_PARAMETER: Status = Status::from_code(0x20);

    /// The reverse of [`Status::code`].
    pub const fn from_code(code: u16) -> Status {
        match code {
            0..=0xFF => Status { general: code as u8, extended: None },
            _ => Status { general: 1, extended: Some(code) },
        }
    }

    /// One number: the extended status of a connection failure, or else the general status.
    pub fn code(self) -> u16 {
        match self {
            Status { general: 1, extended: Some(code @ 0x100..) } => code,
            _ => self.general.into(),
        }
    }

    pub fn is_success(self) -> bool {
        self.general == 0
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code() {
            0 => return f.write_str("success"),
            code @ 0x100.. => write!(f, "{code:#06X}")?,
            code => write!(f, "{code:#04X}")?,
        }
        status_meaning(self.code()).map_or(Ok(()), |meaning| write!(f, " ({meaning})"))
    }
}

fn status_meaning(code: u16) -> Option<&'static str> {
    Some(match code {
        0x01 => "connection failure",
        0x04 => "path segment error",
        0x05 => "unknown path",
        0x08 => "service not supported",
        0x0C => "object state conflict",
        0x0E => "attribute not settable",
        0x0F => "privilege violation",
        0x10 => "device state conflict",
        0x13 => "not enough data",
        0x14 => "attribute not supported",
        0x16 => "no such object",
        0x20 => "invalid parameter",
        0x0100 => "duplicate or in use",
        0x0103 => "class and trigger",
        0x0105 => "another OUNID owns the configuration",
        0x0106 => "another owner has the output",
        0x0107 => "no such connection",
        0x0109 | 0x0127 | 0x0128 => "connection size",
        0x0110 => "not configured",
        0x0111 => "RPI",
        0x0113 => "no free connection",
        0x0114 => "vendor or product code",
        0x0115 => "device type",
        0x0116 => "revision",
        0x0117 => "data path",
        0x0118 => "configuration path",
        0x0315 => "invalid segment",
        0x0801 => "multicast RPI conflict",
        0x0802 => "safety size",
        0x0803 => "safety format",
        0x0804 => "time correction parameters",
        0x0805 => "ping interval",
        0x0806 => "least time coordination delay",
        0x0807 => "network time expectation",
        0x0808 => "timeout multiplier",
        0x0809 => "consumer number",
        0x080A => "CPCRC",
        0x080B => "time correction connection id",
        0x080C => "SCID differs",
        0x080D => "TUNID not set",
        0x080E => "TUNID differs",
        0x080F => "configuring is not allowed",
        0x0815 => "Max_Fault_Number",
        _ => return None,
    })
}

fn class_name(class: u32) -> Option<&'static str> {
    Some(match class {
        class::IDENTITY => "Identity",
        0x02 => "Message Router",
        class::ASSEMBLY => "Assembly",
        class::CONNECTION_MANAGER => "Connection Manager",
        class::SUPERVISOR => "Safety Supervisor",
        class::VALIDATOR => "Safety Validator",
        class::QOS => "QoS",
        class::TCP_IP => "TCP/IP Interface",
        _ => return None,
    })
}

fn service_name(class: u32, service: u8) -> Option<&'static str> {
    Some(match (class, service) {
        (_, service::GET_ALL) => "Get_Attributes_All",
        (_, service::RESET) => "Reset",
        (_, 0x0A) => "Multiple_Service_Packet",
        (_, service::GET) => "Get_Attribute_Single",
        (_, service::SET) => "Set_Attribute_Single",
        (class::CONNECTION_MANAGER, service::FORWARD_CLOSE) => "Forward_Close",
        (class::CONNECTION_MANAGER, service::UNCONNECTED_SEND) => "Unconnected_Send",
        (class::CONNECTION_MANAGER, service::FORWARD_OPEN) => "Forward_Open",
        (class::CONNECTION_MANAGER, service::LARGE_FORWARD_OPEN) => "Large_Forward_Open",
        (class::SUPERVISOR, 0x4F) => "Configure_Request",
        (class::SUPERVISOR, 0x50) => "Validate_Configuration",
        (class::SUPERVISOR, 0x51) => "Set_Password",
        (class::SUPERVISOR, 0x52) => "Configuration_Lock",
        (class::SUPERVISOR, 0x53) => "Mode_Change",
        (class::SUPERVISOR, service::SAFETY_RESET) => "Safety_Reset",
        (class::SUPERVISOR, service::PROPOSE_TUNID) => "Propose_TUNID",
        (class::SUPERVISOR, service::APPLY_TUNID) => "Apply_TUNID",
        _ => return None,
    })
}
