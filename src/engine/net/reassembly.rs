//! IPv4 reassembly in bounded memory.

use std::net::Ipv4Addr;
use std::ops::Range;

/// With 64 KiB a datagram, at most 4 MiB wait for their missing fragments.
const MAX_PENDING: usize = 64;
const MAX_DATAGRAM: usize = 65_535;
/// In packets: forgets leftovers well before a sender's 16-bit identification comes round again.
const MAX_AGE: u64 = 30_000;

/// Source, destination, protocol and identification.
type Key = (Ipv4Addr, Ipv4Addr, u8, u16);

pub struct Fragment<'a> {
    pub key: Key,
    pub offset: usize,
    pub last: bool,
    pub ip_options: bool,
    pub bytes: &'a [u8],
}

#[derive(Debug)]
struct Pending {
    key: Key,
    started: u64,
    bytes: Vec<u8>,
    /// Sorted, and merged wherever they touch.
    filled: Vec<Range<usize>>,
    length: Option<usize>,
    ip_options: bool,
}

impl Pending {
    fn fill(&mut self, mut range: Range<usize>, bytes: &[u8]) {
        if self.bytes.len() < range.end {
            self.bytes.resize(range.end, 0);
        }
        self.bytes[range.clone()].copy_from_slice(bytes);
        let first = self.filled.partition_point(|other| other.end < range.start);
        let end = self.filled.partition_point(|other| other.start <= range.end);
        if first < end {
            range.start = range.start.min(self.filled[first].start);
            range.end = range.end.max(self.filled[end - 1].end);
        }
        self.filled.splice(first..end, [range]);
    }

    fn whole_length(&self) -> Option<usize> {
        let first = self.filled.first()?;
        self.length.filter(|&length| first.start == 0 && first.end >= length)
    }
}

#[derive(Debug, Default)]
pub struct Reassembly {
    packets: u64,
    /// Oldest first.
    pending: Vec<Pending>,
    whole: Vec<u8>,
    /// The packets that were begun and not completed.
    pub incomplete: u64,
}

impl Reassembly {
    #[inline]
    pub fn count_packet(&mut self) {
        self.packets += 1;
    }

    /// The IP payload if this fragment completes it, and whether any fragment had IP options.
    pub fn add(&mut self, fragment: Fragment<'_>) -> Option<(&[u8], bool)> {
        let range = fragment.offset..fragment.offset + fragment.bytes.len();
        if range.end > MAX_DATAGRAM {
            return None;
        }
        self.pending.retain(|pending| self.packets - pending.started < MAX_AGE);
        let index = self.find_or_start(fragment.key);
        let pending = &mut self.pending[index];
        pending.ip_options |= fragment.ip_options;
        if fragment.last {
            pending.length = Some(range.end);
        }
        pending.fill(range, fragment.bytes);
        let length = pending.whole_length()?;
        let done = self.pending.remove(index);
        self.incomplete -= 1;
        self.whole = done.bytes;
        Some((&self.whole[..length], done.ip_options))
    }

    fn find_or_start(&mut self, key: Key) -> usize {
        if let Some(index) = self.pending.iter().position(|pending| pending.key == key) {
            return index;
        }
        if self.pending.len() == MAX_PENDING {
            self.pending.remove(0);
        }
        self.incomplete += 1;
        self.pending.push(Pending {
            key,
            started: self.packets,
            bytes: Vec::new(),
            filled: Vec::new(),
            length: None,
            ip_options: false,
        });
        self.pending.len() - 1
    }
}
