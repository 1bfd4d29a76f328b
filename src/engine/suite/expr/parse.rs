//! From an expression's text to its tree.

use super::value::Val;
use crate::engine::time::{parse_duration, unit_nanos};
use crate::engine::yaml::suggest;

/// Each function, and how many arguments it takes.
#[rustfmt::skip]
const FUNCTIONS: &[(&str, usize)] = &[
    ("min", 2), ("max", 2), ("if", 3), ("floor", 2), ("hex", 1), ("fill", 2), ("pattern", 2),
    ("bytes", 1), ("len", 1), ("byte", 2), ("slice", 3), ("with_byte", 3), ("swap_bytes", 2),
];

const MAX_LENGTH: usize = 4096;
/// Each operator adds a level too, which bounds the recursion of everything that walks a tree.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug)]
pub enum Node {
    Literal(Val),
    Name(String),
    Not(Box<Node>),
    Binary(&'static str, Box<Node>, Box<Node>),
    Call(&'static str, Vec<Node>),
    List(Vec<Node>),
}

/// Operators and how tightly they bind. One that begins another comes after it.
#[rustfmt::skip]
const OPERATORS: &[(&str, u8)] = &[
    ("or", 1), ("and", 2), ("<<", 6), (">>", 6),
    ("==", 4), ("!=", 4), ("<=", 4), (">=", 4), ("<", 4), (">", 4), ("in", 4),
    ("|", 5), ("^", 5), ("&", 5), ("+", 7), ("-", 7), ("*", 8), ("/", 8), ("%", 8),
];
const NOT: u8 = 3;
const NEGATION: u8 = 9;

pub fn is_comparison(operator: &str) -> bool {
    OPERATORS.contains(&(operator, 4))
}

pub fn parse(text: &str) -> Result<Node, String> {
    if text.len() > MAX_LENGTH {
        return Err(format!("an expression has at most {MAX_LENGTH} characters"));
    }
    let mut parser = Parser { rest: text };
    let node = parser.expression(0, 0).map_err(|cause| format!("{cause} in `{text}`"))?;
    match parser.rest.trim() {
        "" => Ok(node),
        rest => Err(format!("unexpected `{rest}` in `{text}`")),
    }
}

fn in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '.'
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn peek_word(&mut self) -> &'a str {
        self.rest = self.rest.trim_start();
        &self.rest[..self.rest.find(|c| !in_word(c)).unwrap_or(self.rest.len())]
    }

    fn word(&mut self) -> &'a str {
        let word = self.peek_word();
        self.rest = &self.rest[word.len()..];
        word
    }

    fn sees(&mut self, token: &str) -> bool {
        let word = self.peek_word();
        if token.starts_with(in_word) {
            word.eq_ignore_ascii_case(token)
        } else {
            self.rest.starts_with(token)
        }
    }

    fn eat(&mut self, token: &str) -> bool {
        let seen = self.sees(token);
        if seen {
            self.rest = &self.rest[token.len()..];
        }
        seen
    }

    fn expression(&mut self, weakest: u8, mut depth: usize) -> Result<Node, String> {
        if depth > MAX_DEPTH {
            return Err(format!("more than {MAX_DEPTH} levels"));
        }
        let mut left = self.operand(depth + 1)?;
        while let Some(&(operator, strength)) = OPERATORS.iter().find(|(token, _)| self.sees(token))
        {
            if strength <= weakest {
                break;
            }
            self.eat(operator);
            depth += 1;
            let right = self.expression(strength, depth)?;
            left = Node::Binary(operator, Box::new(left), Box::new(right));
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Node, String> {
        if self.eat("not") {
            return Ok(Node::Not(Box::new(self.expression(NOT, depth)?)));
        }
        if self.eat("-") {
            let minus_one = Box::new(Node::Literal(Val::Int(-1)));
            return Ok(Node::Binary("*", minus_one, Box::new(self.expression(NEGATION, depth)?)));
        }
        if self.eat("(") {
            let inner = self.expression(0, depth)?;
            return if self.eat(")") {
                Ok(inner)
            } else {
                Err("missing `)`. Inside `{ }` or `[ ]`, a value with a comma needs quotes".into())
            };
        }
        if self.eat("[") {
            return self.items("]", depth).map(Node::List);
        }
        if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.eat(quote)) {
            let (text, rest) = self.rest.split_once(quote).ok_or("missing closing quote")?;
            self.rest = rest;
            return Ok(Node::Literal(Val::Text(text.to_owned())));
        }
        match self.word() {
            "" => Err("missing value".into()),
            word if word.starts_with(|c: char| c.is_ascii_digit()) => {
                self.number(word).map(Node::Literal)
            }
            word => self.name_or_call(&word.to_lowercase(), depth),
        }
    }

    fn number(&mut self, word: &str) -> Result<Val, String> {
        let digits = word.replace('_', "").to_lowercase();
        let integer = match digits.strip_prefix("0x") {
            Some(hex) => i64::from_str_radix(hex, 16),
            None => digits.parse(),
        };
        if unit_nanos(self.peek_word()).is_some() {
            return parse_duration(&format!("{word}{}", self.word())).map(Val::from);
        }
        integer.map(Val::Int).or_else(|_| parse_duration(word).map(Val::from))
    }

    fn name_or_call(&mut self, word: &str, depth: usize) -> Result<Node, String> {
        if !self.eat("(") {
            return Ok(match word {
                "true" | "yes" | "on" => Node::Literal(Val::Bool(true)),
                "false" | "no" | "off" => Node::Literal(Val::Bool(false)),
                name => Node::Name(name.to_owned()),
            });
        }
        let Some(&(name, wanted)) = FUNCTIONS.iter().find(|(name, _)| *name == word) else {
            let near = suggest(word, FUNCTIONS.iter().map(|(name, _)| *name));
            let hint = near.map(|name| format!(" (did you mean `{name}`?)")).unwrap_or_default();
            return Err(format!("unknown function `{word}`{hint}"));
        };
        let arguments = self.items(")", depth)?;
        if arguments.len() != wanted {
            return Err(format!("`{name}` takes {wanted} arguments"));
        }
        Ok(Node::Call(name, arguments))
    }

    fn items(&mut self, close: &str, depth: usize) -> Result<Vec<Node>, String> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() && !self.eat(",") {
                return Err(format!(
                    "missing `,` or `{close}`. Inside `{{ }}`, a value with a comma needs quotes"
                ));
            }
            items.push(self.expression(0, depth)?);
        }
        Ok(items)
    }
}
