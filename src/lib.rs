//! A conformance and interoperability test harness for ISOfast and the other buses of its labs.
//!
//! The command line is the product's interface. The library offers only its entry point.

#[cfg(feature = "cip-safety")]
mod cip_safety;
mod cli;
mod engine;
mod isofast;
mod link;
#[cfg(feature = "profibus")]
mod profibus;
mod relay;

pub use cli::main;
