//! Reassembles one direction of a TCP connection into encapsulation messages.

use crate::cip_safety::wire::encapsulation::{HEADER_LEN, Header, command_name};

/// With this many segments behind a hole, the capture is taken to have lost what is missing.
const MOST_HELD: usize = 8;

#[derive(Default)]
pub struct Stream {
    next: Option<u32>,
    /// The start of a message that is not whole yet.
    partial: Vec<u8>,
    /// Segments that came before their turn.
    held: Vec<(u32, Vec<u8>)>,
    /// `partial` is known to start where a message does.
    in_step: bool,
    /// Bytes were lost since this was last cleared.
    pub had_hole: bool,
}

impl Stream {
    pub fn starting_after(syn: u32) -> Stream {
        Stream { next: Some(syn.wrapping_add(1)), in_step: true, ..Stream::default() }
    }

    pub fn add(&mut self, sequence: u32, bytes: &[u8]) {
        let next = *self.next.get_or_insert(sequence);
        if (sequence.wrapping_sub(next) as i32) > 0 {
            self.held.push((sequence, bytes.to_vec()));
            if self.held.len() > MOST_HELD {
                self.skip_hole();
            }
            return;
        }
        let new = bytes.get(next.wrapping_sub(sequence) as usize..).unwrap_or_default();
        self.next = Some(next.wrapping_add(new.len() as u32));
        self.in_step |= self.partial.is_empty() && looks_like_a_header(new);
        if self.in_step {
            self.partial.extend_from_slice(new);
        }
        let is_due = |(sequence, _): &(u32, _)| {
            self.next.is_some_and(|next| (sequence.wrapping_sub(next) as i32) <= 0)
        };
        if let Some(place) = self.held.iter().position(is_due) {
            let (sequence, bytes) = self.held.swap_remove(place);
            self.add(sequence, &bytes);
        }
    }

    /// Goes on with the segments that wait, without what is missing before them.
    pub fn skip_hole(&mut self) {
        let next = self.next.unwrap_or(0);
        if let Some(place) =
            (0..self.held.len()).min_by_key(|&at| self.held[at].0.wrapping_sub(next))
        {
            let (sequence, bytes) = self.held.swap_remove(place);
            self.partial.clear();
            (self.next, self.in_step, self.had_hole) = (Some(sequence), false, true);
            self.add(sequence, &bytes);
        }
    }

    /// Hands over each message that is whole.
    pub fn drain(&mut self, mut each: impl FnMut(Header, &[u8])) {
        let mut rest = &self.partial[..];
        while let Some((header, length)) = Header::parse(rest)
            && let Some(body) = rest.get(HEADER_LEN..HEADER_LEN + length)
        {
            each(header, body);
            rest = &rest[HEADER_LEN + length..];
        }
        let used = self.partial.len() - rest.len();
        self.partial.drain(..used);
    }
}

pub fn looks_like_a_header(bytes: &[u8]) -> bool {
    Header::parse(bytes).is_some_and(|(header, _)| {
        header.command != 0
            && command_name(header.command).is_some()
            && header.status < 0x100
            && header.options == 0
    })
}
