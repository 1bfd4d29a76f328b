//! The five CRCs. Each continues from a seed, so that an identifier is hashed only once.

use crc::{Algorithm, CRC_32_JAMCRC, Crc};

macro_rules! seeded_crc {
    ($name:ident, $word:ty, $width:expr, $polynomial:expr) => {
        pub fn $name(seed: $word, parts: &[&[u8]]) -> $word {
            static CRC: Crc<$word> = Crc::<$word>::new(&Algorithm {
                width: $width,
                poly: $polynomial,
                init: 0,
                refin: false,
                refout: false,
                xorout: 0,
                check: 0,
                residue: 0,
            });
            let mut digest = CRC.digest_with_initial(seed);
            parts.iter().for_each(|part| digest.update(part));
            digest.finalize()
        }
    };
}

seeded_crc!(s1, u8, 8, 0x37);
seeded_crc!(s2, u8, 8, 0x3B);
seeded_crc!(s3, u16, 16, 0x080F);
seeded_crc!(s5, u32, 24, 0x5D_6DCB);

/// The CRC of connection parameters and of configurations.
pub fn s4(bytes: &[u8]) -> u32 {
    static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_JAMCRC);
    CRC.checksum(bytes)
}
