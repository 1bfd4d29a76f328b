//! The passive checker: it learns each connection from its opening, and judges both sides.

mod capture;
mod connection;
mod explicit;
mod report;
mod row;
mod safety;
mod stream;
#[cfg(test)]
mod tests;

pub use capture::Checker;
pub use report::{Party, Summary};
pub use row::Row;
