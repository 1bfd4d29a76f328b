//! Verdicts, and the events that carry them from a run to its reports.

pub mod attempts;
mod cancel;
mod event;
mod recording;
mod result;

pub use cancel::Cancel;
pub use event::{Event, LinkFacts, RunEnd, RunStart, SourceFile};
pub use recording::{Mark, Recording};
pub use result::{Basis, Failure, HookCall, Measurement, TestInfo, TestResult, Verdict};
