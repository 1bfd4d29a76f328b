//! The messages on TCP: a header of 24 bytes, and the items that carry a CIP message.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::bytes::{Cursor, join};
use super::identifiers::Identity;

pub const PORT: u16 = 44818;
pub const HEADER_LEN: usize = 24;

pub const NOP: u16 = 0x00;
const LIST_SERVICES: u16 = 0x04;
const LIST_IDENTITY: u16 = 0x63;
const LIST_INTERFACES: u16 = 0x64;
pub const REGISTER_SESSION: u16 = 0x65;
pub const UNREGISTER_SESSION: u16 = 0x66;
pub const SEND_RR_DATA: u16 = 0x6F;
pub const SEND_UNIT_DATA: u16 = 0x70;

pub const INVALID_COMMAND: u32 = 0x01;
pub const INCORRECT_DATA: u32 = 0x03;
pub const INVALID_SESSION: u32 = 0x64;
pub const UNSUPPORTED_VERSION: u32 = 0x69;

/// The body of RegisterSession: version 1, no flags.
pub const VERSION_1: [u8; 4] = [1, 0, 0, 0];

const CONNECTED_DATA: u16 = 0x00B1;
const UNCONNECTED_DATA: u16 = 0x00B2;
const SOCKET_O_T: u16 = 0x8000;
const SOCKET_T_O: u16 = 0x8001;

pub fn command_name(command: u16) -> Option<&'static str> {
    Some(match command {
        NOP => "NOP",
        LIST_SERVICES => "ListServices",
        LIST_IDENTITY => "ListIdentity",
        LIST_INTERFACES => "ListInterfaces",
        REGISTER_SESSION => "RegisterSession",
        UNREGISTER_SESSION => "UnRegisterSession",
        SEND_RR_DATA => "SendRRData",
        SEND_UNIT_DATA => "SendUnitData",
        _ => return None,
    })
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub command: u16,
    pub session: u32,
    pub status: u32,
    pub context: [u8; 8],
    pub options: u32,
}

impl Header {
    /// The header at the start of `bytes`, and the length of the body that it announces.
    pub fn parse(bytes: &[u8]) -> Option<(Header, usize)> {
        let mut from = Cursor(bytes);
        let (command, length) = (from.u16()?, from.u16()?);
        let (session, status) = (from.u32()?, from.u32()?);
        let header =
            Header { command, session, status, context: from.array()?, options: from.u32()? };
        Some((header, length.into()))
    }

    pub fn with_body(&self, body: &[u8]) -> Vec<u8> {
        let length = body.len() as u16;
        join![self.command, length, self.session, self.status, self.context, self.options, body]
    }
}

/// Removes the first message from what a stream has brought, once it is whole.
pub fn take_message(received: &mut Vec<u8>) -> Option<(Header, Vec<u8>)> {
    let (header, length) = Header::parse(received)?;
    let body = received.get(HEADER_LEN..HEADER_LEN + length)?.to_vec();
    received.drain(..HEADER_LEN + length);
    Some((header, body))
}

/// The body of SendRRData or SendUnitData.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Items<'a> {
    pub message: &'a [u8],
    /// Where the I/O packets of each direction are to go.
    pub o_t_socket: Option<SocketAddrV4>,
    pub t_o_socket: Option<SocketAddrV4>,
}

impl<'a> Items<'a> {
    pub fn of(message: &'a [u8]) -> Items<'a> {
        Items { message, ..Items::default() }
    }

    pub fn parse(body: &'a [u8]) -> Option<Items<'a>> {
        let mut from = Cursor(body.get(6..)?);
        let (mut message, mut o_t_socket, mut t_o_socket) = (None, None, None);
        for _ in 0..from.u16()? {
            let (item, length) = (from.u16()?, from.u16()?);
            let data = from.take(length.into())?;
            match item {
                UNCONNECTED_DATA => message = Some(data),
                CONNECTED_DATA => message = data.get(2..),
                SOCKET_O_T => o_t_socket = read_socket(data),
                SOCKET_T_O => t_o_socket = read_socket(data),
                _ => {}
            }
        }
        Some(Items { message: message?, o_t_socket, t_o_socket })
    }

    /// Writes the unconnected form.
    pub fn encode(&self) -> Vec<u8> {
        let sockets = [(SOCKET_O_T, self.o_t_socket), (SOCKET_T_O, self.t_o_socket)];
        let count = 2 + sockets.iter().filter(|(_, socket)| socket.is_some()).count() as u16;
        let length = self.message.len() as u16;
        let mut body = join![[0u8; 6], count, [0u8; 4], UNCONNECTED_DATA, length, self.message];
        for (item, socket) in sockets {
            body.extend(socket.iter().flat_map(|&socket| join![item, 16u16, socket_bytes(socket)]));
        }
        body
    }
}

/// The body of the reply to a command that asks who and what is there.
pub fn listing(command: u16, identity: &Identity, state: u8, at: SocketAddrV4) -> Option<Vec<u8>> {
    let (kind, item) = match command {
        LIST_SERVICES => (0x0100u16, join![1u16, 0x0120u16, b"Communications\0\0"]),
        LIST_IDENTITY => (0x000C, join![1u16, socket_bytes(at), identity, state]),
        LIST_INTERFACES => return Some(join![0u16]),
        _ => return None,
    };
    Some(join![1u16, kind, (item.len() as u16), item])
}

/// A socket address is big-endian.
fn socket_bytes(socket: SocketAddrV4) -> Vec<u8> {
    join![[0u8, 2], socket.port().to_be_bytes(), socket.ip().octets(), [0u8; 8]]
}

fn read_socket(data: &[u8]) -> Option<SocketAddrV4> {
    let mut from = Cursor(data.get(2..)?);
    let port = u16::from_be_bytes(from.array()?);
    Some(SocketAddrV4::new(Ipv4Addr::from(from.array::<4>()?), port))
}
