//! Errors that point into a file.

use std::fmt;

/// The most characters of a line that an error quotes.
const EXCERPT_WIDTH: usize = 120;

/// A place in a file, counted from 1. The default stands for the file as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

/// What is wrong with a user's file, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    file: String,
    message: String,
    at: Position,
    line: String,
}

impl FileError {
    /// An error about a file as a whole.
    pub fn new(file: &str, message: impl Into<String>) -> FileError {
        FileError::within(file, "", Position::default(), message.into())
    }

    pub fn within(file: &str, text: &str, at: Position, message: String) -> FileError {
        let line = at.line.checked_sub(1).and_then(|index| text.lines().nth(index));
        FileError { file: file.to_owned(), message, at, line: line.unwrap_or("").to_owned() }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn position(&self) -> Position {
        self.at
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, message) = (printable(&self.file), printable(&self.message));
        let Position { line, column } = self.at;
        if line == 0 {
            return write!(f, "{file}: {message}");
        }
        let margin = " ".repeat(line.to_string().len());
        write!(f, "{message}\n{margin}--> {file}:{line}:{column}")?;
        if self.line.trim().is_empty() {
            return Ok(());
        }
        let skipped = column.saturating_sub(EXCERPT_WIDTH * 2 / 3);
        let excerpt: String = self.line.chars().skip(skipped).take(EXCERPT_WIDTH).collect();
        let indent = " ".repeat(column.saturating_sub(skipped + 1));
        write!(f, "\n{line} | {}\n{margin} | {indent}^", printable(excerpt.trim_end()))
    }
}

impl std::error::Error for FileError {}

/// Text that cannot steer a terminal. Line breaks stay, and every character keeps its column.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| match c {
            '\n' => c,
            '\t' => ' ',
            _ if c.is_control() => char::REPLACEMENT_CHARACTER,
            _ => c,
        })
        .collect()
}

/// The known word that `word` is most likely a slip for.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(100).collect::<String>().to_lowercase();
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Says that `word` is no known `what`, with the likely slip or else the choices.
pub fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let word = super::scalar::clipped(word);
    match suggest(&word, known.iter().copied()) {
        Some(meant) => format!("unknown {what} `{word}`: did you mean `{meant}`?"),
        None if known.is_empty() => format!("unknown {what} `{word}`: none is expected here"),
        None => format!("unknown {what} `{word}`: expected one of {}", known.join(", ")),
    }
}
