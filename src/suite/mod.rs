//! Suite files, from YAML to a checked plan.
