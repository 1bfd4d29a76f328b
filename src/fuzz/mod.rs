//! Searching for failures.
