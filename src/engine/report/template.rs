//! The templates, and the escaping that every value passes through.

use std::io;
use std::time::Duration;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use minijinja::{Environment, Error, Value};
use serde::Serialize;

use crate::engine::text;
use crate::engine::time::{Human, Time};

pub const STYLES: &str = include_str!("templates/style.css");
const TEMPLATES: [(&str, &str); 11] = [
    ("style.css", STYLES),
    ("parts.html", include_str!("templates/parts.html")),
    ("script.js", include_str!("templates/script.js")),
    ("frame.html", include_str!("templates/frame.html")),
    ("index.html", include_str!("templates/index.html")),
    ("overview.html", include_str!("templates/overview.html")),
    ("test.html", include_str!("templates/test.html")),
    ("timing.html", include_str!("templates/timing.html")),
    ("evidence.html", include_str!("templates/evidence.html")),
    ("trends.html", include_str!("templates/trends.html")),
    ("junit.xml", include_str!("templates/junit.xml")),
];

pub fn render(name: &str, context: &impl Serialize, to: &mut dyn io::Write) -> io::Result<()> {
    let page = environment()
        .and_then(|templates| templates.get_template(name)?.render(Value::from(Serde(context))))
        .map_err(io::Error::other)?;
    writeln!(to, "{page}")
}

fn environment() -> Result<Environment<'static>, Error> {
    let mut templates = Environment::new();
    templates.set_syntax(SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build()?);
    for (name, source) in TEMPLATES {
        templates.add_template(name, source)?;
    }
    // Escaping alone would let through the characters that XML forbids.
    templates.set_formatter(|to, state, value| match value.as_str().map(text::printable) {
        Some(std::borrow::Cow::Owned(spelt)) if !value.is_safe() => {
            minijinja::escape_formatter(to, state, &Value::from(spelt))
        }
        _ => minijinja::escape_formatter(to, state, value),
    });
    templates.add_filter("time", |ns: u64| Human(Duration::from_nanos(ns)).to_string());
    templates.add_filter("clock", |ns: u64| format!("{:.3} ms", ns as f64 / 1e6));
    templates.add_filter("elapsed", |ns: u64| text::elapsed(Duration::from_nanos(ns)));
    templates.add_filter("date", |ns: i64| text::date(Time(ns)));
    templates.add_filter("counted", |number: usize, noun: &str| text::count(number, noun));
    Ok(templates)
}
