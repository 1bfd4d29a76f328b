//! Numbers, booleans and names as people spell them.

/// Reads `31`, `031`, `1_000`, `0X1F`, `0b11`, `0o17` or IEC 61131-3's `16#1F`.
pub fn parse_integer(text: &str) -> Option<i128> {
    let text = text.trim().to_ascii_lowercase().replace('_', "");
    let (sign, unsigned) = match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(&text)),
    };
    let (radix, digits) = [("0x", 16), ("16#", 16), ("0o", 8), ("0b", 2), ("2#", 2)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((radix, unsigned.strip_prefix(prefix)?)))
        .unwrap_or((10, unsigned));
    if digits.starts_with(['+', '-']) {
        return None;
    }
    i128::from_str_radix(digits, radix).ok().map(|number| sign * number)
}

pub fn parse_bool(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "y" | "1" => Some(true),
        "false" | "no" | "off" | "n" | "0" => Some(false),
        _ => None,
    }
}

/// What is left of a name without letter case and word separators: `ActiveWDT` is `active_wdt`.
pub fn fold(name: &str) -> String {
    name.chars().filter(|c| !matches!(c, '_' | '-' | ' ')).flat_map(char::to_lowercase).collect()
}

/// The known name that `word` spells.
pub fn find_name(word: &str, known: &[&'static str]) -> Option<&'static str> {
    known.iter().copied().find(|name| *name == word).or_else(|| {
        let folded = fold(word);
        known.iter().copied().find(|name| fold(name) == folded)
    })
}

/// As much of a value as a message should quote.
pub fn clipped(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// Spells text so that YAML 1.1 and 1.2 both read it back as that text.
pub fn quote(text: &str) -> String {
    let plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
        && parse_bool(text).is_none()
        && !text.eq_ignore_ascii_case("null");
    if plain { text.to_owned() } else { serde_json::Value::from(text).to_string() }
}
