//! Hooks and device variables.
