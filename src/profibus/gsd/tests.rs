use std::path::Path;

use rstest::rstest;

use super::*;

const EXAMPLE: &str = include_str!("../../../fixtures/profibus-dp/example.gsd");

fn parse(text: &str) -> Gsd {
    Gsd::parse("test.gsd", text.as_bytes()).unwrap()
}

fn module_bytes(gsd: &Gsd, settings: &[(&str, &str)]) -> Result<String, String> {
    let settings =
        settings.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    gsd.user_bytes(&[&gsd.module("2  ai")?.parameters], &settings).map(hex::encode)
}

#[rstest]
#[case(&[], Ok("1f1ffffe"))]
#[case(&[("range", "0..20 MA"), ("Offset", "0x102")], Ok("0f0f0102"))]
#[case(&[("Range#2", "0")], Ok("1f0ffffe"))]
#[case(&[("Range", "2")], Err("it takes 0 0..20 mA, 1 4..20 mA; live zero"))]
#[case(&[("Ofset", "1")], Err("did you mean `Offset`?"))]
fn named_parameters_give_the_user_bytes(
    #[case] settings: &[(&str, &str)],
    #[case] expected: Result<&str, &str>,
) {
    match (module_bytes(&parse(EXAMPLE), settings), expected) {
        (Err(cause), Err(part)) => assert!(cause.contains(part), "{cause}"),
        (bytes, expected) => assert_eq!(bytes.as_deref().ok(), expected.ok()),
    }
}

#[rstest]
#[case::utf16(EXAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect())]
#[case::dos([EXAMPLE.replace('\n', "\r\n").as_bytes(), b"\x1a"].concat())]
#[case::old_mac(EXAMPLE.replace('\n', "\r").into())]
#[case::cyrillic([b"; \xcc\xee\xe4\xf3\xeb\xfc\n", EXAMPLE.as_bytes()].concat())]
#[case::capitals(EXAMPLE.to_uppercase().into())]
#[case::no_backslash(EXAMPLE.replace(",\\", ",").into())]
#[case::stray_backslash(EXAMPLE.replace("Preset = 1\nEndModule", "Preset = 1\nEndModule \\").into())]
fn a_file_as_it_was_saved_means_the_same(#[case] content: Vec<u8>) {
    let gsd = Gsd::parse("test.gsd", &content).unwrap();
    let identifiers: Vec<String> =
        gsd.modules.iter().map(|it| hex::encode(&it.identifiers)).collect();
    assert_eq!(identifiers, ["00", "42413003", "20"]);
    assert_eq!((gsd.ident, module_bytes(&gsd, &[]).unwrap().as_str()), (0x1A06, "1f1ffffe"));
    assert_eq!(gsd.tolerated, []);
}

#[rstest]
#[case("#Profibus_DP", "", "#Profibus_DP is missing", 0)]
#[case("Preset = 1\nEndModule", "", "has no EndModule", 41)]
#[case("Ref(2) = 3", "Ref(2) = 9", "parameter 9 is not defined", 49)]
#[case("Signed16 -2", "Signed16 2000", "the default is no allowed value", 32)]
#[case("500_supp", "500!supp", "cannot be read", 8)]
fn what_is_tolerated_is_listed(
    #[case] from: &str,
    #[case] to: &str,
    #[case] remark: &str,
    #[case] line: usize,
) {
    let gsd = parse(&EXAMPLE.replace(from, to));
    let [tolerated] = &gsd.tolerated[..] else { panic!("{:?}", gsd.tolerated) };
    assert!(tolerated.message().contains(remark), "{tolerated}");
    assert_eq!((tolerated.position().line, gsd.modules.len()), (line, 3));
}

#[rstest]
#[case("\"8 DO\" 0x20", "\"8 DO\" 0x120", "test.gsd:51:1")]
#[case("Ident_Number = 0x1A06", "", "no valid Ident_Number")]
fn bytes_that_would_be_sent_are_never_guessed(
    #[case] from: &str,
    #[case] to: &str,
    #[case] error: &str,
) {
    let found = Gsd::parse("test.gsd", EXAMPLE.replace(from, to).as_bytes()).err().unwrap();
    assert!(found.to_string().contains(error), "{found}");
}

#[test]
fn every_vendors_file_keeps_all_its_modules() {
    let Some(folder) = std::env::var_os("ISOTEST_GSD_CORPUS") else { return };
    let index = std::fs::read_to_string(Path::new(&folder).join("SOURCES.tsv")).unwrap();
    for row in index.lines().skip(1) {
        let (name, modules) = (row.split('\t').next().unwrap(), row.rsplit('\t').next().unwrap());
        let gsd = Gsd::load(&Path::new(&folder).join(name)).unwrap();
        assert_eq!(gsd.modules.len().to_string(), modules, "{name}");
        for module in &gsd.modules {
            assert!(std::ptr::eq(gsd.module(&gsd.unique_name(module)).unwrap(), module), "{name}");
            gsd.user_bytes(&[&gsd.station, &module.parameters], &Settings::new()).unwrap();
        }
    }
}
