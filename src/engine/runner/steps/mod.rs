//! What the steps do that every protocol has.

mod bisection;
mod conditions;
mod flow;
mod incidents;
mod read;
mod variables;

pub use bisection::{Bisection, Probe};
