//! Drives a plan over a link.
