//! Suite files, from YAML to a checked plan.

pub mod expr;
