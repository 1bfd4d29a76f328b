//! A conformance and interoperability test harness for ISOfast and IsoTE.
//!
//! The command line is the product's interface. The library offers only its entry point.

mod analysis;
mod bench;
mod capture;
mod cli;
mod dissector;
mod fuzz;
mod infer;
mod lab;
mod link;
mod mutate;
mod net;
mod outcome;
mod protocol;
mod relay;
mod replay;
mod report;
mod requirement;
mod runner;
mod sim;
mod suite;
mod time;
mod wire;
mod yaml;

pub use cli::main;
