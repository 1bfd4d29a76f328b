//! The steps, as methods of a running script.

mod downtime;
mod outputs;
mod request;
mod setup;
mod timing;
mod watch;
