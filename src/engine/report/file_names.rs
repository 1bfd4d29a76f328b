//! The names of the files in a run's folder.

use std::path::{Component, Path, PathBuf};

pub const RESULTS: &str = "results.json";
pub const JUNIT: &str = "junit.xml";
pub const PAGE: &str = "index.html";
/// The page's styles once more, for servers that block the inline ones.
pub const STYLES: &str = "isotest.css";
/// The files that are made from the results, and can be made again.
pub const RENDERED: [&str; 3] = [JUNIT, PAGE, STYLES];
pub const LADDERS: &str = "ladders.jsonl";
pub const CHECKSUMS: &str = "SHA256SUMS";
pub const CAPTURES: &str = "captures";

/// The path of a capture that stored results name, or `None` if the name leads out of `captures/`.
pub fn capture_path(folder: &Path, name: &str) -> Option<PathBuf> {
    is_capture_name(name).then(|| folder.join(name))
}

pub fn is_capture_name(name: &str) -> bool {
    let parts: Vec<_> = Path::new(name).components().collect();
    name.ends_with(".pcapng")
        && matches!(parts[..], [Component::Normal(first), Component::Normal(_)] if first == CAPTURES)
}
