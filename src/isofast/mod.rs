//! ISOfast and its transport IsoTE, on a wire profile that a lab replaces.

pub mod bench;
pub mod checker;
pub mod dissector;
pub mod driver;
pub mod fuzz;
pub mod infer;
pub mod mutate;
pub mod protocol;
pub mod replay;
pub mod sim;
pub mod suite;
pub mod wire;
