//! Reads and writes little-endian fields.

/// The bytes that are still unread. Each read gives `None` past the end.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// A block behind a byte that gives its length in 16-bit words.
    pub fn words(&mut self) -> Option<&'a [u8]> {
        let count = self.u8()?;
        self.take(2 * usize::from(count))
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }
}

pub trait Encode {
    fn encode_into(&self, out: &mut Vec<u8>);
}

impl Encode for u8 {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }
}

impl Encode for u16 {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }
}

impl Encode for u32 {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }
}

impl Encode for [u8] {
    fn encode_into(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

/// Joins numbers, byte strings and anything else that is [`Encode`].
macro_rules! join {
    ($($part:expr),* $(,)?) => {{
        #[allow(unused_imports, reason = "some callers have the trait in scope")]
        use $crate::cip_safety::wire::bytes::Encode as _;
        let mut out = Vec::new();
        $($part.encode_into(&mut out);)*
        out
    }};
}
pub(in crate::cip_safety) use join;

/// The length of an even block, as paths and segments state it.
pub fn word_count(bytes: &[u8]) -> u8 {
    (bytes.len() / 2) as u8
}

/// `20 04 24 97`.
pub fn spaced_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}
