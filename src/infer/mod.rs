//! Checking a wire profile against a recording, and deriving one from it.
