//! From bytes as editors save them to plain text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes a file, with line feeds for line ends and ordinary spaces for no-break ones.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .ok_or_else(|| format!("it starts as {} but does not go on so", encoding.name()))?;
    if text.contains('\0') {
        return Err("this is not a text file: expected YAML in UTF-8 or UTF-16".to_owned());
    }
    // DOS tools end a file with Ctrl-Z, and joined files have byte-order marks in the middle.
    Ok(text
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(['\u{a0}', '\u{2007}', '\u{202f}'], " ")
        .replace(['\u{feff}', '\u{200b}'], ""))
}

/// A YAML file starts with an ASCII character, so a zero beside it gives UTF-16 away.
fn unmarked(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [0, 1..=127, ..] => UTF_16BE,
        [1..=127, 0, ..] => UTF_16LE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}
