//! The rules of docs/architecture.md that the compiler does not hold.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::project_file;

/// A module's path, such as `["engine", "suite", "plan"]`.
type Module = Vec<String>;

/// The modules in each row of the page's table under this heading, lowest first.
fn layers(heading: &str) -> Vec<Vec<String>> {
    let page = fs::read_to_string(project_file("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with(heading)).skip(2);
    let first_cells = rows.map_while(|line| line.strip_prefix("| `")?.split('|').next());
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

/// The paths that the text starts with: one, or several for `a::{b, c::d}`. Also returns the rest.
fn paths(text: &str) -> (Vec<Module>, &str) {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        let mut all = Vec::new();
        while !rest.trim_start().starts_with('}') {
            let (found, after) = paths(rest);
            all.extend(found);
            rest = after[after.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return (all, &rest.trim_start()[1..]);
    }
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
    let (word, rest) = text.split_at(end);
    let (tails, rest) = rest.strip_prefix("::").map_or((vec![Vec::new()], rest), paths);
    (tails.into_iter().map(|tail| [vec![word.to_owned()], tail].concat()).collect(), rest)
}

/// Each module's code, without comments.
fn modules() -> BTreeMap<Module, String> {
    let src = project_file("src");
    let module = |(path, text): (PathBuf, String)| {
        let path = path.strip_prefix(&src).unwrap().with_extension("");
        let parts = path.iter().map(|part| part.to_str().unwrap().to_owned());
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        (parts.filter(|part| part != "mod").collect(), code.collect::<Vec<_>>().join("\n"))
    };
    sources(&src).into_iter().map(module).collect()
}

/// The absolute paths that a module names. `start` picks those that begin with some words.
fn named_paths(module: &Module, code: &str, starts: &[&str]) -> Vec<Module> {
    let mut found = Vec::new();
    for (at, _) in starts.iter().flat_map(|start| code.match_indices(start)) {
        if code[..at].ends_with(|c: char| c.is_alphanumeric() || ":_".contains(c)) {
            continue;
        }
        let text = &code[at..];
        for path in paths(text.strip_prefix("use ").unwrap_or(text)).0 {
            let ups = path.iter().take_while(|word| *word == "super").count();
            found.push(match path[0].as_str() {
                "crate" => path[1..].to_vec(),
                "self" => [module, &path[1..]].concat(),
                _ => [&module[..module.len() - ups], &path[ups..]].concat(),
            });
        }
    }
    found
}

/// The files that each file uses. An item counts for the file that defines it, not for a re-export.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let modules = modules();
    let mut reexports = BTreeMap::new();
    for (module, code) in &modules {
        let uses = code
            .lines()
            .enumerate()
            .filter(|(_, line)| line.starts_with("pub") && line.contains(" use "));
        for (number, _) in uses {
            let statement = code.lines().skip(number).collect::<String>();
            let statement =
                &statement[statement.find("use ").unwrap()..statement.find(';').unwrap()];
            for path in named_paths(module, statement, &["use "]) {
                reexports.insert([&module[..], &path[path.len() - 1..]].concat(), path);
            }
        }
    }
    let file_of = |mut path: Module| loop {
        let length =
            (0..=path.len()).rev().find(|length| modules.contains_key(&path[..*length]))?;
        match path.get(..=length).and_then(|item| reexports.get(item)) {
            Some(origin) if *origin != path => path = origin.clone(),
            _ => return Some(path[..length].to_vec()),
        }
    };
    let used = |(module, code): (&Module, &String)| {
        let mut named = named_paths(module, code, &["crate::", "super::", "use self::"]);
        let children =
            modules.keys().filter(|it| it.len() == module.len() + 1 && it.starts_with(module));
        for child in children {
            let start = format!("\nuse {}::", child[module.len()]);
            let uses = code.match_indices(&start).map(|(at, _)| &code[at + "\nuse ".len()..]);
            named.extend(
                uses.flat_map(|text| paths(text).0).map(|path| [&module[..], &path].concat()),
            );
        }
        let files = named.into_iter().filter_map(file_of).filter(|file| file != module);
        (module.clone(), files.collect())
    };
    modules.iter().map(used).collect()
}

#[test]
fn a_module_imports_only_from_lower_layers() {
    let imports = imports();
    for (depth, heading) in ["| modules |", "| modules of `engine` |"].into_iter().enumerate() {
        let layers = layers(heading);
        let layer = |module: &str| {
            let found = layers.iter().position(|row| row.iter().any(|name| name == module));
            found.unwrap_or_else(|| panic!("docs/architecture.md has no layer for `{module}`"))
        };
        let is_covered =
            |it: &&Module| it.len() > depth && it[0] != "lib" && (depth == 0 || it[0] == "engine");
        let mut held = 0;
        for (module, used) in imports.iter().filter(|(module, _)| is_covered(module)) {
            for other in used.iter().filter(is_covered).filter(|it| it[depth] != module[depth]) {
                assert!(
                    layer(&other[depth]) < layer(&module[depth]),
                    "{module:?} imports {other:?}"
                );
                held += 1;
            }
        }
        assert!(held > 100, "{heading}: only {held} imports were found");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut imports = imports();
    // What remains once every file at the end of a chain is taken away lies on a circle.
    loop {
        let before: BTreeSet<Module> = imports.keys().cloned().collect();
        imports.values_mut().for_each(|used| used.retain(|file| before.contains(file)));
        let imported: BTreeSet<Module> = imports.values().flatten().cloned().collect();
        imports.retain(|file, used| !used.is_empty() && imported.contains(file));
        if imports.len() == before.len() {
            break;
        }
    }
    let line = |(file, used): (&Module, &BTreeSet<Module>)| {
        let used: Vec<_> = used.iter().map(|it| it.join("::")).collect();
        format!("{} uses {}\n", file.join("::"), used.join(", "))
    };
    assert!(imports.is_empty(), "\n{}", imports.iter().map(line).collect::<String>());
}

#[test]
fn the_engine_names_no_protocol() {
    for (module, code) in modules().iter().filter(|(module, _)| module[0] == "engine") {
        // Files without a `protocol` key are ISOfast's, and the engine's tests use its benches.
        let code =
            code.lines().filter(|it| !it.contains("DEFAULT_NAME") && !it.contains("cfg(all(test"));
        let code = code.collect::<String>().to_lowercase().replace("isotest", "");
        for word in ["isofast", "isote", "profibus", "cip safety", "cip-safety", "hima "] {
            assert!(!code.contains(word), "{module:?} names {word}");
        }
    }
}

#[test]
fn unsafe_code_stays_in_one_file() {
    let mut files = sources(&project_file("src"));
    files.retain(|(_, text)| text.contains("unsafe_code") || text.contains("unsafe {"));
    let files: Vec<_> = files.into_iter().map(|(path, _)| path).collect();
    assert_eq!(files, [project_file("src/link/sys.rs")]);
}
