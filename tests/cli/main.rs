//! The command line as users run it. One binary holds all these tests, because each one is linked.

#[cfg(feature = "isofast")]
mod captures;
#[cfg(feature = "cip-safety")]
mod cip_safety;
#[cfg(feature = "isofast")]
mod desk;
#[cfg(feature = "isofast")]
mod dissector;
#[cfg(feature = "isofast")]
mod lab;
mod layers;
#[cfg(feature = "isofast")]
mod links;
#[cfg(feature = "isofast")]
mod offline;
#[cfg(feature = "profibus")]
mod profibus;
#[cfg(feature = "isofast")]
mod profile;
#[cfg(feature = "isofast")]
mod relay;
#[cfg(feature = "isofast")]
mod release;
#[cfg(feature = "isofast")]
mod replay;
#[cfg(feature = "isofast")]
mod reports;
#[cfg(feature = "isofast")]
mod run;
#[cfg(feature = "isofast")]
mod simulate;
mod support;
#[cfg(feature = "isofast")]
mod taps;
