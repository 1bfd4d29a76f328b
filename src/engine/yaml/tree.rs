//! A YAML document as a tree of positioned nodes, with aliases and merge keys resolved.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError};

use super::Position;
use super::scalar::{clipped, fold};

const MAX_DEPTH: usize = 64;
/// The most values that a document holds once every alias is written out.
const MAX_VALUES: usize = 1_000_000;
/// A long scalar counts as one value for each so many bytes.
const BYTES_PER_VALUE: usize = 64;

pub type Entry = (Arc<Node>, Arc<Node>);
type Fault = (Position, String);

#[derive(Clone, Debug)]
pub struct Node {
    pub at: Position,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Scalar { text: String, plain: bool },
    List(Vec<Arc<Node>>),
    Map(Vec<Entry>),
}

impl Node {
    pub fn empty(at: Position) -> Node {
        Node { at, content: Content::Scalar { text: String::new(), plain: true } }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(&self.content, Content::Scalar { text, plain: true }
            if text.is_empty() || text == "~" || text.eq_ignore_ascii_case("null"))
    }

    /// A copy of a map with the value at this path of keys taken out, or set to a text.
    pub fn replacing(&self, path: &str, text: Option<&str>) -> Node {
        let Content::Map(entries) = &self.content else { return self.clone() };
        let (wanted, below) = path.split_once('/').map_or((path, None), |(a, b)| (a, Some(b)));
        let is_wanted = |key: &Node| key.text().is_some_and(|key| fold(key) == fold(wanted));
        let (mut found, mut kept): (Vec<Entry>, Vec<Entry>) =
            entries.iter().cloned().partition(|(key, _)| is_wanted(key));
        let scalar = |text: &str| {
            let content = Content::Scalar { text: text.to_owned(), plain: true };
            Arc::new(Node { at: self.at, content })
        };
        kept.extend(match below {
            Some(below) => found.pop().map(|(key, it)| (key, Arc::new(it.replacing(below, text)))),
            None => text.map(|text| (scalar(wanted), scalar(text))),
        });
        Node { at: self.at, content: Content::Map(kept) }
    }

    /// The value under a key, or the item at a position given in digits.
    pub fn child(&self, step: &str) -> Option<&Node> {
        match (&self.content, step.parse::<usize>()) {
            (Content::List(items), Ok(index)) => items.get(index).map(|item| &**item),
            // A lone item stands for a list of one.
            (_, Ok(0)) => Some(self),
            (Content::Map(entries), _) => {
                let step = fold(step);
                let matches = |key: &Node| key.text().is_some_and(|key| fold(key) == step);
                entries.iter().find(|(key, _)| matches(key)).map(|(_, value)| &**value)
            }
            _ => None,
        }
    }
}

/// A finished node, with what an alias to it costs.
#[derive(Clone)]
struct Measured {
    node: Arc<Node>,
    values: usize,
    height: usize,
}

/// A list or map whose end is still to come.
struct Open {
    at: Position,
    anchor: usize,
    values_before: usize,
    height: usize,
    children: Vec<Arc<Node>>,
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    anchors: HashMap<usize, Measured>,
    values: usize,
    root: Option<Arc<Node>>,
}

pub fn parse(text: &str) -> Result<Arc<Node>, Fault> {
    let mut builder = Builder::default();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| explain(text, &error))?;
        let at = position(span.start);
        builder.take(event, at, span.is_empty())?;
        if builder.values > MAX_VALUES {
            let limit = format!("the limit is {MAX_VALUES} values, with aliases written out");
            return Err((at, format!("the file holds too much: {limit}")));
        }
    }
    builder.root.ok_or_else(|| (Position::default(), "the file is empty".to_owned()))
}

impl Builder {
    fn take(&mut self, event: Event<'_>, at: Position, unwritten: bool) -> Result<(), Fault> {
        match event {
            Event::Scalar(text, style, anchor, _) => {
                let plain = style == ScalarStyle::Plain;
                let text = if plain && unwritten { String::new() } else { text.into_owned() };
                let values = 1 + text.len() / BYTES_PER_VALUE;
                self.values += values;
                let node = Arc::new(Node { at, content: Content::Scalar { text, plain } });
                self.place(Measured { node, values, height: 0 }, anchor)
            }
            Event::Alias(anchor) => {
                let target = self.anchors.get(&anchor).cloned();
                let target = target.ok_or((at, "an alias cannot contain itself".to_owned()))?;
                self.values += target.values;
                self.require_room(target.height, at)?;
                self.place(target, 0)
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                self.require_room(1, at)?;
                let values_before = self.values;
                self.values += 1;
                self.open.push(Open { at, anchor, values_before, height: 1, children: vec![] });
                Ok(())
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(open) = self.open.pop() else { return Ok(()) };
                let (at, content) = if event == Event::MappingEnd {
                    let at = open.children.first().map_or(open.at, |key| key.at);
                    (at, Content::Map(entries(&open.children)?))
                } else {
                    (open.at, Content::List(open.children))
                };
                let (node, values) =
                    (Arc::new(Node { at, content }), self.values - open.values_before);
                self.place(Measured { node, values, height: open.height }, open.anchor)
            }
            _ => Ok(()),
        }
    }

    fn require_room(&self, height: usize, at: Position) -> Result<(), Fault> {
        if self.open.len() + height > MAX_DEPTH { Err((at, too_deep())) } else { Ok(()) }
    }

    fn place(&mut self, finished: Measured, anchor: usize) -> Result<(), Fault> {
        if anchor != 0 {
            self.anchors.insert(anchor, finished.clone());
        }
        if let Some(parent) = self.open.last_mut() {
            parent.height = parent.height.max(finished.height + 1);
            parent.children.push(finished.node);
        } else if !finished.node.is_null() {
            let at = finished.node.at;
            if self.root.replace(finished.node).is_some() {
                return Err((at, "a second YAML document starts here: keep one to a file".into()));
            }
        }
        Ok(())
    }
}

/// Pairs keys with values. A map's own keys win over merged ones, and earlier merges over later.
fn entries(children: &[Arc<Node>]) -> Result<Vec<Entry>, Fault> {
    let (mut own, mut merged) = (Vec::new(), Vec::new());
    let mut lines = HashMap::new();
    for pair in children.chunks_exact(2) {
        let (key, mut value) = (pair[0].clone(), pair[1].clone());
        let name = key.text().ok_or((key.at, "a key must be a plain word".to_owned()))?;
        if name == "<<" {
            merged.extend(merge_sources(&value)?.into_iter().flatten().cloned());
            continue;
        }
        if let Some(line) = lines.insert(name.to_owned(), key.at.line) {
            return Err((
                key.at,
                format!("`{}` is given twice, first on line {line}", clipped(name)),
            ));
        }
        if value.text() == Some("") && value.is_null() {
            // The parser places a missing value at whatever follows it.
            value = Arc::new(Node::empty(key.at));
        }
        own.push((key, value));
    }
    if !merged.is_empty() {
        let mut taken: HashSet<String> = lines.keys().map(|name| fold(name)).collect();
        merged.retain(|(key, _): &Entry| taken.insert(fold(key.text().unwrap_or(""))));
        own.append(&mut merged);
    }
    Ok(own)
}

fn merge_sources(value: &Arc<Node>) -> Result<Vec<&Vec<Entry>>, Fault> {
    let sources = match &value.content {
        Content::List(items) => items.as_slice(),
        _ => std::slice::from_ref(value),
    };
    sources
        .iter()
        .map(|source| match &source.content {
            Content::Map(entries) => Ok(entries),
            _ => Err((source.at, "`<<` merges a map, or a list of maps".to_owned())),
        })
        .collect()
}

fn position(marker: Marker) -> Position {
    Position { line: marker.line(), column: marker.col() + 1 }
}

fn too_deep() -> String {
    format!("lists and maps are nested too deeply: the limit is {MAX_DEPTH} levels")
}

fn explain(text: &str, error: &ScanError) -> Fault {
    let at = position(*error.marker());
    if error.info().contains("recursion limit") {
        return (at, too_deep());
    }
    if let Some(index) = text.lines().position(|line| line.starts_with("```")) {
        let message = "a Markdown code fence is not part of the YAML: delete this line";
        return (Position { line: index + 1, column: 1 }, message.to_owned());
    }
    // The parser may notice a tab one line before or after it.
    let nearby = text.lines().zip(1..).skip(at.line.saturating_sub(2)).take(3);
    for (content, line) in nearby.filter(|(content, _)| !content.trim().is_empty()) {
        if let Some(tab) = content.chars().take_while(|c| c.is_whitespace()).position(|c| c == '\t')
        {
            let message = "this line is indented with a tab, which YAML forbids: use spaces";
            return (Position { line, column: tab + 1 }, message.to_owned());
        }
    }
    (at, format!("this is not valid YAML: {}", error.info()))
}
