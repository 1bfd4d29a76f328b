//! Electronic data sheets: the identity, the connections and the sizes that a bench needs.

mod device;
mod syntax;
#[cfg(test)]
mod tests;

pub use device::{Connection, Eds};
