//! Splits a GSD file into statements, and reads the numbers in them.

use crate::engine::yaml::parse_integer;

/// `keyword(argument) = value`, of which argument and value may be empty.
pub struct Statement {
    pub line: usize,
    /// In lower case.
    pub keyword: String,
    pub argument: String,
    pub value: String,
}

/// Removes comments, and joins lines that end in a backslash or a comma.
pub fn statements(text: &str) -> Vec<Statement> {
    let (mut found, mut joined, mut first_line) = (Vec::new(), String::new(), 0);
    let mut lines = text.lines().zip(1..).peekable();
    while let Some((line, number)) = lines.next() {
        if joined.is_empty() {
            first_line = number;
        }
        let mut quoted = joined.matches('"').count() % 2 == 1;
        let starts_comment = |c| {
            quoted ^= c == '"';
            c == ';' && !quoted
        };
        let line = line.split(starts_comment).next().unwrap_or_default().trim();
        joined += line.trim_end_matches('\\');
        let next = lines.peek().map_or("", |(next, _)| next.trim_start());
        // A stray backslash must not swallow a module, nor a comment end a list of bytes.
        let starts_module = ["module", "endmodule"].contains(&split(0, next).keyword.as_str());
        let list_goes_on = joined.trim_end().ends_with(',')
            && (next.starts_with(';') || next.to_ascii_lowercase().starts_with("0x"));
        if !(line.ends_with('\\') || list_goes_on) || starts_module || lines.peek().is_none() {
            if !joined.trim().is_empty() {
                found.push(split(first_line, joined.trim()));
            }
            joined.clear();
        }
    }
    found
}

fn split(line: usize, text: &str) -> Statement {
    let end = text.find(|c: char| c.is_whitespace() || "=(\"".contains(c));
    let (keyword, rest) = text.split_at(end.unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (argument, rest) =
        rest.strip_prefix('(').and_then(|it| it.split_once(')')).unwrap_or(("", rest));
    let value = rest.trim_start().trim_start_matches('=').trim();
    Statement {
        line,
        keyword: keyword.to_lowercase(),
        argument: argument.into(),
        value: value.into(),
    }
}

impl Statement {
    /// What stands before, in and behind the value's quotes.
    pub fn around_quotes(&self) -> Option<(&str, &str, &str)> {
        let (before, rest) = self.value.split_once('"')?;
        let (quoted, after) = rest.rsplit_once('"')?;
        Some((before, quoted.trim(), after))
    }

    pub fn text(&self) -> String {
        self.around_quotes().map_or(&*self.value, |(_, quoted, _)| quoted).trim_matches('"').into()
    }
}

pub fn number(text: &str) -> Option<i64> {
    parse_integer(text)?.try_into().ok()
}

pub fn bytes(text: &str) -> Option<Vec<u8>> {
    let items = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|it| !it.is_empty());
    items.map(|item| number(item)?.try_into().ok()).collect()
}

/// Reads `0-7`, `-5--1` or `1, 2, 4` as ranges that include both ends.
pub fn ranges(text: &str) -> Option<Vec<(i64, i64)>> {
    let range = |item: &str| match item.char_indices().skip(1).find(|(_, c)| *c == '-') {
        Some((at, _)) => Some((number(&item[..at])?, number(&item[at + 1..])?)),
        None => number(item).map(|only| (only, only)),
    };
    text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(range).collect()
}
