//! Text from devices, hooks and users, made fit for where it is shown.

use std::borrow::Cow;
use std::time::{Duration, UNIX_EPOCH};

use crate::engine::time::Time;

/// Characters that steer a terminal, reorder text or are illegal in XML.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

fn spell_out(text: &str, needs_it: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&needs_it) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_it(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown.into()
}

/// Spells out every control character, so that the text stays on its line.
pub fn one_line(text: &str) -> Cow<'_, str> {
    spell_out(text, is_hidden)
}

/// Spells out control characters but for line ends and tabs.
pub fn printable(text: &str) -> Cow<'_, str> {
    spell_out(text, |c| is_hidden(c) && !matches!(c, '\n' | '\r' | '\t'))
}

/// A command line that a POSIX shell splits into these words.
pub fn shell_command<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_./@:=+,".contains(c);
    let quote = |word: &str| match !word.is_empty() && word.chars().all(plain) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    };
    words.into_iter().map(quote).collect::<Vec<_>>().join(" ")
}

/// `2026-01-31T22:00:05Z`.
pub fn rfc3339(time: Time) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + time.since(Time(0))).to_string()
}

/// `2026-01-31 22:00 UTC`.
pub fn date(time: Time) -> String {
    format!("{} UTC", &rfc3339(time).replace('T', " ")[..16])
}

/// How long something ran, no more exactly than a reader cares.
pub fn elapsed(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{} ms", duration.as_millis()),
        1..120 => format!("{:.1} s", duration.as_secs_f64()),
        seconds @ 120..7200 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
    }
}

/// `1 test`, `2 tests`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(one_line("a\x1b[2J\nb\u{202e}"), r"a\u{1b}[2J\nb\u{202e}");
        assert_eq!(printable("a\0\n\tb\u{ffff}"), "a\\u{0}\n\tb\\u{ffff}");
    }

    #[test]
    fn a_shell_gets_the_words_back() {
        let words = ["printf", "%s|", "it's", "$(id) `id`", "", "a b", "*", "~", "x@17"];
        let output = Command::new("sh").arg("-c").arg(shell_command(words)).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), "it's|$(id) `id`||a b|*|~|x@17|");
    }
}
