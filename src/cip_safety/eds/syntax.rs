//! Splits an EDS file into sections, entries and fields.

use std::collections::HashMap;
use std::iter::Peekable;
use std::str::Chars;

use crate::engine::yaml::{Position, clipped};

pub type Problem = (Position, String);

#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub at: Position,
    pub key: String,
    /// Without quotes, and with neighbouring strings joined. A group in braces is one field.
    pub fields: Vec<String>,
}

impl Entry {
    /// `None` for a field that is empty or left out.
    pub fn field(&self, index: usize) -> Option<&str> {
        self.fields.get(index).map(String::as_str).filter(|text| !text.is_empty())
    }
}

/// Entries by section and key, both in lower case and without spaces.
#[derive(Default)]
pub struct Sections {
    entries: HashMap<(String, String), Entry>,
    /// The entries that repeat an earlier key of their section.
    pub repeated: Vec<Entry>,
}

fn fold(name: &str) -> String {
    name.split_whitespace().collect::<String>().to_lowercase()
}

impl Sections {
    pub fn get(&self, section: &str, key: &str) -> Option<&Entry> {
        self.entries.get(&(fold(section), fold(key)))
    }

    /// The entries `prefix1`, `prefix2` and so on, with their numbers and in that order.
    pub fn numbered(&self, section: &str, prefix: &str) -> Vec<(u16, &Entry)> {
        let (section, prefix) = (fold(section), fold(prefix));
        let own = self.entries.iter().filter(|((name, _), _)| *name == section);
        let mut found: Vec<(u16, &Entry)> = own
            .filter_map(|((_, key), entry)| Some((key.strip_prefix(&prefix)?.parse().ok()?, entry)))
            .collect();
        found.sort_by_key(|(number, entry)| (*number, entry.at));
        found
    }
}

struct Scanner<'a> {
    characters: Peekable<Chars<'a>>,
    at: Position,
}

impl Scanner<'_> {
    fn next(&mut self) -> Option<char> {
        let character = self.characters.next()?;
        let Position { line, column } = self.at;
        self.at = if character == '\n' {
            Position { line: line + 1, column: 1 }
        } else {
            Position { line, column: column + 1 }
        };
        Some(character)
    }

    /// Steps over spaces and comments, and shows what follows.
    fn peek_past_blanks(&mut self) -> Option<char> {
        loop {
            match *self.characters.peek()? {
                '$' => while self.next().is_some_and(|character| character != '\n') {},
                character if character.is_whitespace() => drop(self.next()),
                character => return Some(character),
            }
        }
    }

    /// The text before `end`, which must come on this line.
    fn until(&mut self, end: char) -> Option<String> {
        let mut text = String::new();
        loop {
            match self.next().filter(|&character| character != '\n')? {
                character if character == end => return Some(text),
                '\\' if end == '"' => {
                    text.push(self.next().filter(|&character| character != '\n')?)
                }
                character => text.push(character),
            }
        }
    }

    fn entry(&mut self) -> Result<Entry, Problem> {
        let (at, mut key) = (self.at, String::new());
        while let Some(character) = self.characters.peek().filter(|c| !"=$\n;".contains(**c)) {
            key.push(*character);
            self.next();
        }
        let key = key.trim().to_owned();
        if self.peek_past_blanks() != Some('=') {
            return Err((at, format!("expected `=` after `{}`", clipped(&key))));
        }
        self.next();
        let unfinished = || (at, format!("the entry `{}` does not end in `;`", clipped(&key)));
        let (mut fields, mut field, mut depth) = (Vec::new(), String::new(), 0u32);
        loop {
            let character = self.peek_past_blanks().ok_or_else(unfinished)?;
            let start = self.at;
            self.next();
            match character {
                '"' => {
                    // A wide string has an L in front of its quotes.
                    field.truncate(if field == "L" { 0 } else { field.len() });
                    field += &self
                        .until('"')
                        .ok_or((start, "this string has no closing quote".to_owned()))?;
                }
                '=' => return Err(unfinished()),
                ',' if depth == 0 => fields.push(std::mem::take(&mut field)),
                ';' => break,
                _ => {
                    depth = (depth + u32::from(character == '{'))
                        .saturating_sub((character == '}').into());
                    field.push(character);
                }
            }
        }
        fields.push(field);
        Ok(Entry { at, key, fields })
    }
}

pub fn parse(text: &str) -> Result<Sections, Problem> {
    let mut scanner =
        Scanner { characters: text.chars().peekable(), at: Position { line: 1, column: 1 } };
    let (mut sections, mut section) = (Sections::default(), None);
    while let Some(character) = scanner.peek_past_blanks() {
        let at = scanner.at;
        match (character, &section) {
            ('[', _) => {
                let name = scanner
                    .until(']')
                    .ok_or((at, "this section name has no closing `]`".to_owned()))?;
                section = Some(fold(&name[1..]));
            }
            (';', Some(_)) => drop(scanner.next()),
            (_, Some(name)) => {
                let entry = scanner.entry()?;
                let earlier =
                    sections.entries.insert((name.clone(), fold(&entry.key)), entry.clone());
                sections.repeated.extend(earlier.map(|_| entry));
            }
            (_, None) => {
                return Err((at, "expected a section such as [File]: is this an EDS file?".into()));
            }
        }
    }
    Ok(sections)
}
