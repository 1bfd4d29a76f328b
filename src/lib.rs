//! A conformance and interoperability test harness for ISOfast and the other buses of its labs.
//!
//! The command line is the product's interface. The library offers only its entry point.

// A build without all protocols leaves parts of the engine unused.
#![cfg_attr(
    not(all(feature = "isofast", feature = "profibus", feature = "cip-safety")),
    allow(dead_code, unused_imports, unused_macros)
)]

#[cfg(feature = "cip-safety")]
mod cip_safety;
mod cli;
mod engine;
#[cfg(feature = "isofast")]
mod isofast;
mod link;
#[cfg(feature = "profibus")]
mod profibus;
#[cfg(feature = "isofast")]
mod relay;

/// The protocols of this build. The first that claims a file gets it.
static PROTOCOLS: &[cli::Registered] = &[
    #[cfg(feature = "isofast")]
    cli::register_pass_through::<relay::BlackChannelCommands>(),
    #[cfg(feature = "isofast")]
    cli::register_pass_through::<relay::SafeethernetCommands>(),
    #[cfg(feature = "isofast")]
    cli::register::<isofast::IsofastCommands>(),
    #[cfg(feature = "profibus")]
    cli::register::<profibus::ProfibusCommands>(),
    #[cfg(feature = "cip-safety")]
    cli::register::<cip_safety::CipSafetyCommands>(),
];

/// Runs the command line of this process.
pub fn main() -> std::process::ExitCode {
    cli::main(PROTOCOLS)
}
