use std::time::Duration;

use rstest::rstest;

use super::Eds;
use crate::cip_safety::wire::{Format, Role};

const SAMPLE: &str = include_str!("../../../fixtures/cip-safety.eds");

fn parse(text: &str) -> Result<Eds, String> {
    Eds::from_bytes("x.eds", text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn reads_identity_sizes_paths_and_defaults() {
    let eds = parse(SAMPLE).unwrap();
    assert_eq!(
        (eds.identity.key.vendor, eds.identity.name.as_str()),
        (65000, "Safe \"8\" $ I/O; rev. B")
    );
    assert_eq!(eds.safety_format, Format::Extended);
    let [output, input, class_1, listener] = &eds.connections[..] else { panic!("{eds:?}") };
    assert_eq!(
        (output.safety_producer, output.output_bytes, output.input_bytes),
        (Some(Role::Originator), 1, 0)
    );
    assert_eq!(
        (output.rpi, &output.configuration[..]),
        (Some(Duration::from_millis(30)), &[0x0D, 0x30, 0x75][..])
    );
    assert_eq!((input.safety_producer, input.input_bytes), (Some(Role::Target), 3));
    assert_eq!(input.path, [0x20, 4, 0x24, 0x80, 0x2C, 0xC7, 0x2D, 0, 2, 3]);
    assert_eq!(
        (class_1.output_bytes, class_1.input_bytes, class_1.output_header, class_1.input_header),
        (6, 2, true, false)
    );
    assert_eq!(
        (class_1.untestable, listener.untestable),
        (None, Some("it only listens to another connection"))
    );
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let expected = parse(SAMPLE).unwrap().connections;
    let utf_16 = SAMPLE.encode_utf16().flat_map(u16::to_le_bytes);
    let in_code_page =
        [b"$ \xC1\xC2\xC3\xC4\xC5\r\n", SAMPLE.replace('\n', "\r\n").as_bytes()].concat();
    for bytes in [
        [0xFF, 0xFE].into_iter().chain(utf_16).collect(),
        in_code_page,
        SAMPLE.to_uppercase().into_bytes(),
    ] {
        let mut connections = Eds::from_bytes("x.eds", &bytes).unwrap().connections;
        connections
            .iter_mut()
            .zip(&expected)
            .for_each(|(read, own)| read.name.clone_from(&own.name));
        assert_eq!(connections, expected);
    }
}

#[rstest]
#[case("ProdCode = 7;", "ProdCode = 7", "`ProdCode` does not end in `;`", ":11:")]
#[case("ProdCode = 7;", "ProdCode = 70000;", "a number up to 65535", ":11:")]
#[case("    ProdCode = 7;\n", "", "[Device] has no ProdCode", "x.eds")]
#[case("\"Outputs\", , 1,", "\"Outputs\", , 251,", "1 to 250 bytes, not 251", ":33:")]
#[case("Param1,,Assem1,", "Param1,,Assem9,", "[Assembly] has no `Assem9`", ":33:")]
#[case("16,Param1;", "16,Assem3;", "contain each other", ":28:")]
#[case("2C 11 2C C7", "2C 11 2C", "not a row of whole segments", ":33:")]
#[case("\"Safety input\",", "\"Safety input,", "no closing quote", ":36:")]
#[case("[File]", "version: 1", "is this an EDS file?", ":2:")]
fn a_mistake_is_named_with_its_line(
    #[case] old: &str,
    #[case] new: &str,
    #[case] cause: &str,
    #[case] place: &str,
) {
    assert!(SAMPLE.contains(old));
    let error = parse(&SAMPLE.replace(old, new)).unwrap_err();
    assert!(error.contains(cause) && error.contains(place), "{error}");
}

#[test]
fn assemblies_that_multiply_each_other_are_refused() {
    let level =
        |n: usize| format!("Assem{n} = \"\",,,,,,{}0,;\n", format!("0,Assem{},", n + 1).repeat(40));
    let levels: String = (10..20).map(level).collect();
    let text = SAMPLE
        .replace("[Assembly]\n", &format!("[Assembly]\n{levels}Assem20 = \"\";\n"))
        .replace("16,Param1;", "16,Assem10;");
    assert!(parse(&text).unwrap_err().contains("too large"));
}

#[test]
fn no_cut_or_damaged_file_makes_it_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let is_read = |_| {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        bytes[random.usize(..SAMPLE.len())] = b"\";,=[]{}$\\9\xE9"[random.usize(..12)];
        bytes.truncate(random.usize(..SAMPLE.len() * 3));
        Eds::from_bytes("x.eds", &bytes).is_ok()
    };
    assert!((100..900).contains(&(0..1000).map(is_read).filter(|read| *read).count()));
}
