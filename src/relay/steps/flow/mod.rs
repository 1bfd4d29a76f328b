//! Judging a flow by a variable, or by what the relay has learned of each side's datagrams.

mod closing;
mod learning;
mod looks;
mod running;
mod starving;
mod staying_open;
mod sweep;
