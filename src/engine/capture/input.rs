//! A window onto a stream of bytes, and what can go wrong in it.

use std::io::{self, Read};

const CHUNK: usize = 128 * 1024;
/// No real packet or block comes near this. A larger length is damage, and is not allocated.
pub const MAX_RECORD: usize = 16 * 1024 * 1024;

/// Why reading stopped before a clean end.
#[derive(Debug)]
pub enum Stop {
    /// The file ends inside a record.
    Truncated,
    Unreadable(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Little,
    Big,
}

/// The callers have checked the length of `bytes`.
impl ByteOrder {
    #[inline]
    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        let field = [bytes[at], bytes[at + 1]];
        if self == Self::Big { u16::from_be_bytes(field) } else { u16::from_le_bytes(field) }
    }

    #[inline]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        let field = bytes[at..at + 4].try_into().expect("four bytes");
        if self == Self::Big { u32::from_be_bytes(field) } else { u32::from_le_bytes(field) }
    }

    pub fn u64(self, bytes: &[u8], at: usize) -> u64 {
        let (first, second) = (u64::from(self.u32(bytes, at)), u64::from(self.u32(bytes, at + 4)));
        if self == Self::Big { first << 32 | second } else { second << 32 | first }
    }
}

pub struct Input {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    offset: u64,
}

impl Input {
    pub fn new(source: Box<dyn Read + Send>) -> Input {
        Input { source, buffer: vec![0; CHUNK], start: 0, end: 0, offset: 0 }
    }

    /// The position of the next byte in the stream.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next `count` bytes, which stay where they are.
    #[inline]
    pub fn peek(&mut self, count: usize) -> Result<&[u8], Stop> {
        if self.end - self.start < count {
            self.fill(count)?;
        }
        Ok(&self.buffer[self.start..self.start + count])
    }

    /// Passes over `count` bytes that were peeked at, and returns them.
    #[inline]
    pub fn take(&mut self, count: usize) -> &[u8] {
        self.start += count;
        self.offset += count as u64;
        &self.buffer[self.start - count..self.start]
    }

    #[inline]
    pub fn at_end(&mut self) -> Result<bool, Stop> {
        Ok(self.start == self.end && !self.read_more()?)
    }

    /// Everything not yet taken.
    pub fn into_rest(self) -> impl Read + Send {
        io::Cursor::new(self.buffer[self.start..self.end].to_vec()).chain(self.source)
    }

    #[cold]
    fn fill(&mut self, count: usize) -> Result<(), Stop> {
        if self.buffer.len() < count {
            self.buffer.resize(count, 0);
        }
        while self.end - self.start < count {
            if !self.read_more()? {
                return Err(Stop::Truncated);
            }
        }
        Ok(())
    }

    fn read_more(&mut self) -> Result<bool, Stop> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        loop {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(count) => {
                    self.end += count;
                    return Ok(count > 0);
                }
                Err(error) => match error.kind() {
                    io::ErrorKind::Interrupted => {}
                    io::ErrorKind::UnexpectedEof => return Err(Stop::Truncated),
                    _ => return Err(Stop::Unreadable(error.to_string())),
                },
            }
        }
    }
}
