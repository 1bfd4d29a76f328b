//! Judging an ISOfast connection by when its frames change.

mod closing;
mod running;
