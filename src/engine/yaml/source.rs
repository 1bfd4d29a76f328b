//! A user's file, decoded and parsed.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::tree::{self, Content, Node};
use super::{FileError, Position, de, parse_integer, text};

const MAX_MEBIBYTES: usize = 4;
const MAX_BYTES: usize = MAX_MEBIBYTES << 20;

#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    bytes: Arc<[u8]>,
    text: Arc<str>,
    root: Arc<Node>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Source, FileError> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| FileError::new(&name, format!("cannot read it: {error}")))?;
        Source::from_bytes(&name, &bytes)
    }

    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Source, FileError> {
        if bytes.len() > MAX_BYTES {
            let message = format!("the file is too large: the limit is {MAX_MEBIBYTES} MiB");
            return Err(FileError::new(name, message));
        }
        let text = text::decode(bytes).map_err(|message| FileError::new(name, message))?;
        let root = tree::parse(&text)
            .map_err(|(at, message)| FileError::within(name, &text, at, message))?;
        Ok(Source { name: name.to_owned(), bytes: bytes.into(), text: text.into(), root })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The file as it is on disk.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        de::from_node(&self.root).map_err(|(at, message)| self.error_at(at, message))
    }

    /// Checks `version` alone, so that a newer file is not reported as full of unknown keys.
    pub fn require_version(&self, kind: &str, newest: u32) -> Result<u32, FileError> {
        let Some(node) = self.root.child("version") else {
            let message = format!("`version` is missing: a {kind} starts with `version: {newest}`");
            return Err(self.error_at(self.root.at, message));
        };
        let number = node.text().and_then(|text| parse_integer(text.trim_end_matches(".0")));
        let message = match number.and_then(|number| u32::try_from(number).ok()) {
            Some(version) if (1..=newest).contains(&version) => return Ok(version),
            Some(version) if version > newest => format!(
                "this {kind} has version {version}, and this isotest reads up to version {newest}: \
                 update isotest"
            ),
            _ => format!("this is not a {kind} version: write `version: {newest}`"),
        };
        Err(self.error_at(node.at, message))
    }

    pub fn error_at(&self, at: Position, message: impl Into<String>) -> FileError {
        FileError::within(&self.name, &self.text, at, message.into())
    }

    /// The same file with the value at a path such as `variables/map` taken out, or set to a text.
    /// A format that extends another hands the rest of a file to the other's reader with this.
    pub fn replacing(&self, path: &str, text: Option<&str>) -> Source {
        Source { root: Arc::new(self.root.replacing(path, text)), ..self.clone() }
    }

    /// In lower case.
    pub fn top_level_keys(&self) -> Vec<String> {
        let Content::Map(entries) = &self.root.content else { return Vec::new() };
        entries.iter().filter_map(|(key, _)| key.text()).map(str::to_lowercase).collect()
    }

    /// The text of a top-level scalar.
    pub fn top_level_text(&self, key: &str) -> Option<&str> {
        self.root.child(key)?.text()
    }

    /// Where the value at a path such as `isote/0/rate` stands, or else its nearest parent.
    pub fn locate(&self, path: &str) -> Position {
        let mut node = &*self.root;
        for step in path.split('/') {
            match node.child(step) {
                Some(child) => node = child,
                None => break,
            }
        }
        node.at
    }
}
