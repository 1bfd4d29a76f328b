//! CRCs of 8 to 64 bits whose parameters arrive at run time.
//!
//! The `crc` crate wants its parameters for the life of the program, so it serves only as the
//! tests' independent reference.

use std::fmt;

use super::slot::low_bits;

/// The usual (Rocksoft) description of a CRC. The polynomial is in normal form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CrcParameters {
    pub width: u32,
    pub polynomial: u64,
    pub init: u64,
    pub reflect_in: bool,
    pub reflect_out: bool,
    pub xor_out: u64,
}

impl CrcParameters {
    pub(super) fn check(&self) -> Result<(), String> {
        let CrcParameters { width, polynomial, init, xor_out, .. } = *self;
        if !(8..=64).contains(&width) {
            return Err(format!("a CRC has 8 to 64 bits, not {width}"));
        }
        for (key, value) in [("polynomial", polynomial), ("init", init), ("xor_out", xor_out)] {
            if value > low_bits(width) {
                return Err(format!("`{key}` {value:#X} is wider than the CRC's {width} bits"));
            }
        }
        if polynomial & 1 == 0 {
            return Err(format!(
                "the polynomial {polynomial:#X} is even: write it in normal form, not reflected"
            ));
        }
        Ok(())
    }
}

/// The low `width` bits in the opposite order.
pub fn reflect(value: u64, width: u32) -> u64 {
    value.reverse_bits() >> (64 - width)
}

/// A value in the form in which `Crc` keeps its register.
fn register(value: u64, width: u32, reflect_in: bool) -> u64 {
    if reflect_in { reflect(value, width) } else { (value << (64 - width)).swap_bytes() }
}

/// Slicing-by-8 tables.
///
/// The register is kept so that its low byte meets the next input byte: as it is for a reflected
/// CRC, and left-aligned then byte-swapped otherwise. One loop then serves every width.
pub struct Crc {
    parameters: CrcParameters,
    start: u64,
    tables: Box<[[u64; 256]; 8]>,
}

impl Crc {
    pub fn new(parameters: CrcParameters) -> Crc {
        let CrcParameters { width, polynomial, init, reflect_in, .. } = parameters;
        let register = |value: u64| register(value, width, reflect_in);
        let mut tables = Box::new([[0; 256]; 8]);
        for byte in 0..=255u8 {
            let input = if reflect_in { byte.reverse_bits() } else { byte };
            let aligned = (0..8).fold(u64::from(input) << 56, |value, _| {
                (value << 1) ^ ((value >> 63) * (polynomial << (64 - width)))
            });
            tables[0][usize::from(byte)] = register(aligned >> (64 - width));
        }
        for slice in 1..8 {
            for byte in 0..256 {
                let previous = tables[slice - 1][byte];
                tables[slice][byte] = (previous >> 8) ^ tables[0][usize::from(previous as u8)];
            }
        }
        Crc { parameters, start: register(init), tables }
    }

    pub fn parameters(&self) -> CrcParameters {
        self.parameters
    }

    pub fn checksum(&self, bytes: &[u8]) -> u64 {
        self.finish(self.update(self.start, bytes))
    }

    /// The register before any input, with `seed` XORed into `init`.
    #[inline]
    pub(super) fn start(&self, seed: u64) -> u64 {
        let CrcParameters { width, reflect_in, .. } = self.parameters;
        match seed {
            0 => self.start,
            _ => self.start ^ register(seed & low_bits(width), width, reflect_in),
        }
    }

    #[inline]
    pub(super) fn update(&self, mut register: u64, bytes: &[u8]) -> u64 {
        let (words, tail) = bytes.as_chunks::<8>();
        let [t0, t1, t2, t3, t4, t5, t6, t7] = &*self.tables;
        for word in words {
            let [a, b, c, d, e, f, g, h] = (register ^ u64::from_le_bytes(*word)).to_le_bytes();
            register = (t7[a as usize] ^ t6[b as usize] ^ t5[c as usize] ^ t4[d as usize])
                ^ (t3[e as usize] ^ t2[f as usize] ^ t1[g as usize] ^ t0[h as usize]);
        }
        // The last bytes are looked up side by side too, since a frame has few whole words.
        let tables = self.tables[..tail.len()].iter().rev();
        let inputs = tail.iter().zip(register.to_le_bytes()).map(|(byte, held)| byte ^ held);
        let kept = register >> (8 * tail.len());
        tables.zip(inputs).fold(kept, |register, (table, byte)| register ^ table[byte as usize])
    }

    #[inline]
    pub(super) fn finish(&self, register: u64) -> u64 {
        let CrcParameters { width, reflect_in, reflect_out, xor_out, .. } = self.parameters;
        let value = if reflect_in { register } else { register.swap_bytes() >> (64 - width) };
        let value = if reflect_in == reflect_out { value } else { reflect(value, width) };
        (value ^ xor_out) & low_bits(width)
    }
}

impl fmt::Debug for Crc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parameters.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_and_reflection_agrees_with_the_crc_crate() {
        let mut random = fastrand::Rng::with_seed(1);
        for (width, reflection) in (8..=64).flat_map(|width| (0..4).map(move |it| (width, it))) {
            let mut value = || random.u64(..) & low_bits(width);
            let (polynomial, init, xor_out) = (value() | 1, value(), value());
            let (reflect_in, reflect_out) = (reflection & 1 == 1, reflection & 2 == 2);
            let ours = CrcParameters { width, polynomial, init, reflect_in, reflect_out, xor_out };
            let theirs = crc::Crc::<u64>::new(Box::leak(Box::new(crc::Algorithm {
                width: width as u8,
                poly: polynomial,
                init,
                refin: reflect_in,
                refout: reflect_out,
                xorout: xor_out,
                check: 0,
                residue: 0,
            })));
            let crc = Crc::new(ours);
            for length in (0..=9).chain([43]) {
                let bytes: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
                assert_eq!(crc.checksum(&bytes), theirs.checksum(&bytes), "{ours:x?}");
            }
        }
    }
}
