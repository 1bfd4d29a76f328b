//! Finds a frame's CRCs in three steps. `search` proposes a place and a polynomial, `confirm` tests
//! them and finds what the CRC covers, and `constants` solves for `init`, `xor_out` and any seed.

mod confirm;
mod constants;
mod convention;
mod cover;
mod place;
mod search;
mod shape;
mod sums;

pub use constants::{Constants, NumberedFrame, solve_constants};
pub use search::find;
pub use shape::{CrcShape, Step, StreamCrc};
