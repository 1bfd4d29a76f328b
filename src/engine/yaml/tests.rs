use std::time::Duration;

use rstest::rstest;
use serde::Deserialize;

use super::*;

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default)]
struct Document {
    name: String,
    count: u16,
    enabled: bool,
    active_wdt: Option<Span>,
    steps: Vec<Step>,
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Step {
    Close,
    Open(Open),
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default)]
struct Open {
    id: u16,
    tries: u8,
}

const CLEAN: &str = "name: S\u{fc}d\ncount: 31\nenabled: true\nactive_wdt: 200ms\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Document, FileError> {
    Source::from_bytes("file.yaml", bytes.as_ref())?.parse()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[rstest]
#[case::clean(CLEAN.into())]
#[case::bom(format!("\u{feff}{CLEAN}").into())]
#[case::utf16_marked(utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes))]
#[case::utf16_little(utf16(CLEAN, u16::to_le_bytes))]
#[case::utf16_big(utf16(CLEAN, u16::to_be_bytes))]
#[case::windows_1252(CLEAN.chars().map(|c| c as u8).collect())]
#[case::mixed_encodings([CLEAN.as_bytes(), b"# \xc2\xe5\xe3\xee"].concat())]
#[case::crlf(CLEAN.replace('\n', "\r\n").into())]
#[case::cr(CLEAN.replace('\n', "\r").into())]
#[case::no_break_spaces(CLEAN.replace(' ', "\u{a0}").into())]
#[case::tab_after_colon(CLEAN.replace(' ', "\t").into())]
#[case::document_marks(format!("---\n{CLEAN}...\n---\n").into())]
#[case::spellings("Name: S\u{fc}d\nCOUNT: 0X1F\nenabled: Yes\nActiveWDT: 200 MS".into())]
#[case::leading_zero(CLEAN.replace("31", "'0_31'").into())]
#[case::merged(format!("x-base: &base {{count: 5, enabled: no}}\n<<: *base\n{CLEAN}").into())]
fn a_file_reads_the_same_however_it_is_saved(#[case] bytes: Vec<u8>) {
    let expected = Document {
        name: "S\u{fc}d".to_owned(),
        count: 31,
        enabled: true,
        active_wdt: Some(Span(Duration::from_millis(200))),
        steps: vec![],
    };
    assert_eq!(read(bytes).unwrap(), expected);
}

#[test]
fn steps_are_words_or_single_key_maps() {
    let text = "steps:\n- Close\n- open\n- open: &o {id: 7, tries: 2}\n- open: {<<: *o, id: 8}";
    let open = |id, tries| Step::Open(Open { id, tries });
    assert_eq!(read(text).unwrap().steps, [Step::Close, open(0, 0), open(7, 2), open(8, 2)]);
    assert_eq!(read("steps: close").unwrap().steps, [Step::Close]);
}

#[test]
fn text_stays_as_typed() {
    for name in ["no", "010", "1.10", "null"] {
        assert_eq!(read(format!("name: {name}")).unwrap().name, name);
    }
}

#[rstest]
#[case("name: a\ncuont: 1", (2, 1), "did you mean `count`?")]
#[case("name: a\nactive_wdt: 200", (2, 13), "needs a unit")]
#[case("count: 70000", (1, 8), "from 0 to 65535")]
#[case("count:\nname: a", (1, 1), "found nothing")]
#[case("count: 1\ncount: 2", (2, 1), "first on line 1")]
#[case("steps:\n\t- close", (2, 1), "tab")]
#[case("steps:\n- opne", (2, 3), "did you mean `open`?")]
#[case("steps:\n- open:\n  id: 1", (3, 3), "indent it further")]
#[case("name: a\n---\nname: b", (3, 1), "second YAML document")]
#[case("steps: &a [*a]", (1, 12), "itself")]
#[case("```yaml\nname: a\n```", (1, 1), "code fence")]
#[case("# nothing\n", (0, 0), "empty")]
#[case("\u{1}\u{2}\0\0", (0, 0), "not a text file")]
fn errors_name_place_and_cause(
    #[case] text: &str,
    #[case] at: (usize, usize),
    #[case] cause: &str,
) {
    let error = read(text).unwrap_err();
    assert!(error.message().contains(cause), "{error}");
    assert_eq!((error.position().line, error.position().column), at, "{error}");
}

#[test]
fn an_error_quotes_its_line_without_control_characters() {
    assert_eq!(
        read("name: a\ncount: \"\\e[2J\"").unwrap_err().to_string(),
        "expected a whole number, found `\u{fffd}[2J`\n --> file.yaml:2:8\n\
         2 | count: \"\\e[2J\"\n  |        ^"
    );
}

#[test]
fn a_value_in_another_code_page_is_not_guessed_at() {
    let error = read(b"count: 1\nname: \xc2\xe5\xe3\xee").unwrap_err();
    assert!(error.message().contains("line 2 is in an unknown code page"));
}

#[test]
fn oversized_files_are_refused() {
    let doubling: String =
        (1..40).map(|n| format!("x-{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    let deepening: String = (1..99).map(|n| format!("x-{n}: &a{n} [*a{}]\n", n - 1)).collect();
    for (text, cause) in [
        (format!("x-0: &a0 x\n{doubling}"), "1000000 values"),
        (format!("x-0: &a0 x\n{deepening}"), "64 levels"),
        ("[".repeat(100_000), "64 levels"),
        ("- ".repeat(100_000), "64 levels"),
        ("#".repeat(5 << 20), "4 MiB"),
    ] {
        assert!(read(text).unwrap_err().message().contains(cause), "{cause}");
    }
}

#[test]
fn a_newer_version_asks_for_an_update() {
    let version =
        |text: &str| Source::from_bytes("f", text.as_bytes())?.require_version("bench", 1);
    assert_eq!(version("Version: '1'"), Ok(1));
    assert!(version("version: 2").unwrap_err().message().contains("update isotest"));
    assert!(version("name: a").unwrap_err().message().contains("`version` is missing"));
}

#[test]
fn a_spanned_value_knows_its_place() {
    let source = Source::from_bytes("f", b"- 1\n-   0x10").unwrap();
    let items: Vec<Spanned<u8>> = source.parse().unwrap();
    assert_eq!((*items[1], items[1].at), (16, Position { line: 2, column: 5 }));
    assert_eq!(source.locate("1/missing"), items[1].at);
}

/// Hooks and editors read the same files with other parsers.
#[test]
fn quoted_text_reads_back_here_and_in_serde_yaml() {
    for text in
        ["plain", "no", "NULL", "~", "010", "0x1F", "a: b # c", "- x", "", "\"\n\\", "Gr\u{fc}n"]
    {
        let file = format!("name: {}\n", quote(text));
        let theirs: serde_yaml::Value = serde_yaml::from_str(&file).unwrap();
        let ours: Document =
            Source::from_bytes("a.yaml", file.as_bytes()).unwrap().parse().unwrap();
        assert_eq!((theirs["name"].as_str(), ours.name.as_str()), (Some(text), text));
    }
}
