//! What the manuals of two slaves add to DP: their limits, and the meaning of their bytes.

pub mod f8628x;
pub mod is1;
