//! The rules of docs/architecture.md that the compiler does not hold.

use std::fs;
use std::path::{Path, PathBuf};

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The modules in each row of the page's table, lowest first.
fn layers() -> Vec<Vec<String>> {
    let page = fs::read_to_string(project().join("docs/architecture.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Layers")).unwrap();
    let first_cells =
        section.lines().filter_map(|line| line.strip_prefix("| `")?.split('|').next());
    first_cells.map(|cell| cell.split('`').step_by(2).map(str::to_owned).collect()).collect()
}

/// Each source file below `folder`, without its tests.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.extension().and_then(|it| it.to_str()) {
        None => sources(&path),
        Some("rs") => {
            let text = fs::read_to_string(&path).unwrap();
            vec![(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned())]
        }
        _ => Vec::new(),
    };
    paths.filter(|path| path.file_stem().unwrap() != "tests").flat_map(read).collect()
}

#[test]
fn a_module_imports_only_from_lower_layers() {
    let (layers, src) = (layers(), project().join("src"));
    let layer = |module: &str| {
        let found = layers.iter().position(|row| row.iter().any(|name| name == module));
        found.unwrap_or_else(|| panic!("docs/architecture.md has no layer for `{module}`"))
    };
    let mut imports = 0;
    for (path, text) in sources(&src) {
        let top = path.strip_prefix(&src).unwrap().iter().next().unwrap().to_str().unwrap();
        let module = top.trim_end_matches(".rs");
        // The top layer may import anything.
        for rest in text.split("crate::").skip(1).filter(|_| module != "cli") {
            let used = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(!used.is_empty(), "{path:?}: give each module a `use` line of its own");
            assert!(used == module || layer(used) < layer(module), "{path:?} imports {used}");
            imports += 1;
        }
    }
    assert!(imports > 500);
}

#[test]
fn unsafe_code_stays_in_one_file() {
    let mut files = sources(&project().join("src"));
    files.retain(|(_, text)| text.contains("unsafe_code") || text.contains("unsafe {"));
    let files: Vec<_> = files.into_iter().map(|(path, _)| path).collect();
    assert_eq!(files, [project().join("src/link/sys.rs")]);
}
