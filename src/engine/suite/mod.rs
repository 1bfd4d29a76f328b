//! Suite files, from YAML to a checked plan.

mod baseline;
mod check;
mod expr;
mod file;
mod load;
mod names;
mod ordered;
mod plan;
mod protocol;
mod selection;
pub mod step;

pub use baseline::use_baseline;
pub use check::check_id;
pub use expr::{Expr, Lookup, Val};
pub use load::{Suite, json_schema, suite_files};
pub use names::{DryRun, ELAPSED, Names};
pub use plan::{Planned, assumption_names, plan, unmet_assumption};
pub use protocol::{Protocol, Target};
pub use selection::{Selection, Shard};
