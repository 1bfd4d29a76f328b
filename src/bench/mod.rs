//! The bench file, the manual's limits, reload rules and SFRT.

#[derive(Debug)]
pub struct Bench;
