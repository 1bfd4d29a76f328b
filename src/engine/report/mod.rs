//! Console, JSON, JUnit and HTML from the one event stream, and what is done with stored runs.

mod captures;
mod compare;
mod console;
mod evidence;
mod folder;
mod html;
mod junit;
mod known;
mod ladder;
mod merge;
mod part;
mod publish;
mod recorder;
mod results;
mod rotation;
mod template;
mod thread;
mod trends;

#[cfg(all(test, feature = "isofast"))]
mod tests;

pub use compare::Comparison;
pub use console::Console;
pub use evidence::verify;
pub use folder::Folder;
pub use known::KnownFailures;
pub use merge::{StoredRun, check_belong_together, merge};
pub use publish::{publish, render_again};
pub use recorder::{Options, Recorder};
pub use results::{Conclusion, Results};
pub use rotation::parse_size;
pub use thread::Reporter;
pub use trends::Trends;
