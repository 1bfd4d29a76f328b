//! Which of a bench's IsoTE connections a datagram belongs to.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use crate::engine::net::Datagram;
use crate::isofast::bench::Bench;
use crate::isofast::wire::{MessageCodec, Profile, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressMatch {
    /// The addresses and the IsoTE id are this connection's.
    Own,
    /// The addresses are this connection's, but the bench has no such id between them.
    OtherId,
    /// The datagram comes from a third machine. The receiver may accept it all the same.
    OtherSender,
}

#[derive(Clone, Copy, Debug)]
pub struct Addressed {
    /// The position in the bench's list.
    pub isote: usize,
    pub sender: Role,
    pub matched: AddressMatch,
}

#[derive(Debug)]
struct Entry {
    id: u16,
    position: usize,
    /// Each side's address, indexed by role.
    addresses: [SocketAddrV4; 2],
    lengths: [usize; 2],
}

impl Entry {
    /// The side whose messages go where this datagram goes, and whether it comes from there.
    #[inline]
    fn sender(&self, datagram: &Datagram<'_>) -> Option<(Role, bool)> {
        let is = |ours: &Ipv4Addr, seen: &Ipv4Addr| ours == seen || ours.is_unspecified();
        let sender = Role::ALL.into_iter().find(|sender| {
            let receiver = self.addresses[sender.other() as usize];
            receiver.port() == datagram.destination.port()
                && is(receiver.ip(), datagram.destination.ip())
        })?;
        Some((sender, is(self.addresses[sender as usize].ip(), datagram.source.ip())))
    }
}

#[derive(Debug)]
pub struct Addressing {
    profile: Arc<Profile>,
    /// Sorted by id.
    entries: Vec<Entry>,
    /// The bench's ports, sorted, to reject other traffic quickly.
    ports: Vec<u16>,
}

impl Addressing {
    /// `codecs` holds each IsoTE connection's pair, in the bench's order.
    pub fn new<'a>(bench: &Bench, codecs: impl Iterator<Item = &'a [MessageCodec; 2]>) -> Self {
        let mut entries: Vec<Entry> = (bench.isote.iter().zip(codecs).enumerate())
            .map(|(position, (isote, codecs))| Entry {
                id: isote.id,
                position,
                addresses: Role::ALL.map(|side| isote.address_of(side, bench.device.role)),
                lengths: codecs.each_ref().map(MessageCodec::message_len),
            })
            .collect();
        entries.sort_by_key(|entry| entry.id);
        let addresses = entries.iter().flat_map(|entry| entry.addresses);
        let mut ports: Vec<u16> = addresses.map(|address| address.port()).collect();
        ports.sort_unstable();
        ports.dedup();
        Addressing { profile: bench.profile.clone(), entries, ports }
    }

    /// Finds the connection by its id, or else the one between these addresses whose message length
    /// is nearest.
    #[inline]
    pub fn find(&self, datagram: &Datagram<'_>) -> Option<Addressed> {
        self.ports.binary_search(&datagram.destination.port()).ok()?;
        let id = self.profile.peek_isote_id(datagram.payload);
        if let Some(index) = id.and_then(|id| self.entries.binary_search_by_key(&id, |e| e.id).ok())
            && let Some((sender, from_partner)) = self.entries[index].sender(datagram)
        {
            let matched = if from_partner { AddressMatch::Own } else { AddressMatch::OtherSender };
            return Some(Addressed { isote: self.entries[index].position, sender, matched });
        }
        let (entry, sender) = (self.entries.iter())
            .filter_map(|entry| match entry.sender(datagram)? {
                (sender, true) => Some((entry, sender)),
                (_, false) => None,
            })
            .min_by_key(|(entry, sender)| {
                entry.lengths[*sender as usize].abs_diff(datagram.payload.len())
            })?;
        let matched = if id.is_some() { AddressMatch::OtherId } else { AddressMatch::Own };
        Some(Addressed { isote: entry.position, sender, matched })
    }
}
