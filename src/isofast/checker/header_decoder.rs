//! What can be told about a message without a bench: its header, by the reference profile.

use std::collections::HashMap;

use super::decoder::DecodedMessage;
use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::isofast::bench::default_port;
use crate::isofast::wire::{HEADER_LEN, HeaderField, MessageCodec, Profile, Role};

pub struct HeaderDecoder {
    codec: MessageCodec,
    version: u64,
    last_numbers: HashMap<(Role, u16), u32>,
}

impl Default for HeaderDecoder {
    fn default() -> Self {
        let codec = Profile::reference().message_codec(0, &[]);
        let version = codec.get(&codec.blank(), HeaderField::Version);
        HeaderDecoder { codec, version, last_numbers: HashMap::new() }
    }
}

impl HeaderDecoder {
    pub fn covers(datagram: &Datagram<'_>) -> bool {
        sender(datagram).is_some()
    }

    /// `None` for a datagram on other ports, or without such a header.
    pub fn decode(&mut self, seen: &Seen<'_>) -> Option<DecodedMessage> {
        let sender = sender(&seen.datagram)?;
        let header = seen.datagram.payload.get(..HEADER_LEN)?;
        let field = |field| self.codec.get(header, field);
        if field(HeaderField::Version) != self.version {
            return None;
        }
        let (isote, number) = (field(HeaderField::Id) as u16, field(HeaderField::Number) as u32);
        let resend = self.last_numbers.insert((sender, isote), number) == Some(number);
        let (number, modules) = (Some(number), Vec::new());
        Some(DecodedMessage { isote, sender, number, resend, fault: None, modules })
    }
}

fn sender(datagram: &Datagram<'_>) -> Option<Role> {
    let owner = |port| Role::ALL.into_iter().find(|&role| default_port(role) == port);
    owner(datagram.source.port()).or(owner(datagram.destination.port()).map(Role::other))
}
