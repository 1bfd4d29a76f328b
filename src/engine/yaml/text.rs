//! From bytes as editors save them to plain text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Western words have accents here and there. So many in a row are another script.
const FOREIGN_RUN: usize = 4;

/// Decodes a file, with line feeds for line ends and ordinary spaces for no-break ones.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let body = &bytes[mark..];
    let text = match encoding.decode_without_bom_handling_and_without_replacement(body) {
        Some(text) => Some(text.into_owned()),
        None if encoding == UTF_8 && !body.contains(&0) => Some(legacy(body)?),
        None => None,
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or("this is not a text file: expected YAML in UTF-8 or UTF-16")?;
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
        _ => UTF_8,
    }
}

/// Reads what is not UTF-8 as Windows-1252, so a file edited on two systems comes out right too.
fn legacy(bytes: &[u8]) -> Result<String, String> {
    if let Some(index) = bytes.split(|&byte| byte == b'\n').position(is_foreign) {
        let line = index + 1;
        return Err(format!("line {line} is in an unknown code page: save the file as UTF-8"));
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    Ok(text)
}

/// A comment may be in any code page, since nothing reads it.
fn is_foreign(line: &[u8]) -> bool {
    let content = line.split(|&byte| byte == b'#').next().unwrap_or_default();
    let is_letter = |byte: &u8| !byte.is_ascii() && *byte != 0xa0;
    let mut runs = content.split(|byte| !is_letter(byte));
    runs.any(|run| run.len() >= FOREIGN_RUN && std::str::from_utf8(run).is_err())
}
