//! Console, JSON, JUnit and HTML from the one event stream, and what is done with stored runs.

mod captures;
mod causes;
mod changes;
mod checksums;
mod compare;
mod console;
mod drift;
mod evidence;
mod file_names;
mod folder;
mod hash;
mod html;
mod junit;
mod known;
mod ladder;
mod merge;
mod part;
mod publish;
mod record;
mod recorder;
mod results;
mod rotation;
mod template;
mod thread;
mod trends;

#[cfg(all(test, feature = "isofast"))]
mod tests;

pub use changes::Comparison;
pub use checksums::verify;
pub use console::Console;
pub use folder::Folder;
pub use known::KnownFailures;
pub use merge::{StoredRun, check_belong_together, merge};
pub use publish::{publish, render_again};
pub use record::Conclusion;
pub use recorder::{Options, Recorder};
pub use results::Results;
pub use rotation::parse_size;
pub use thread::Reporter;
pub use trends::Trends;
