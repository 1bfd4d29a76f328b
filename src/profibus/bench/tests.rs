use std::time::Duration;

use rstest::rstest;

use super::*;
use crate::profibus::wire::spaced;

fn with_slave(slave: &str) -> String {
    let gsd = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/profibus-dp/example.gsd");
    format!(
        "version: 1\nprotocol: profibus-dp\ndevice: {{ role: slave, station: 8, cycle_time: 20ms }}\n\
         harness: {{ station: 2, port: /dev/ttyUSB0, baud: 19.2k }}\nslave: {}",
        slave.replace("GSD", &crate::engine::yaml::quote(gsd))
    )
}

#[test]
fn a_gsd_file_gives_the_bytes_and_the_capabilities() {
    let slave = "{ gsd: GSD, parameters: { Diagnosis: 0 }, modules: [8 DO, { name: 2 AI, parameters: { Offset: 5 } }] }";
    let Bench { slave, rate, .. } = Bench::parse("bench", &with_slave(slave)).unwrap();
    assert_eq!(spaced(&slave.user_parameters), "00 01 1F 1F 00 05");
    assert_eq!(spaced(&slave.configuration), "00 20 42 41 30 03");
    assert_eq!((slave.ident, rate.baud, slave.max_tsdr), (0x1A06, 19_200, Some(40)));
    assert_eq!(
        (slave.sync, slave.freeze, slave.min_interval),
        (Some(true), Some(false), Duration::from_micros(600))
    );
}

#[rstest]
#[case("{ ident: 5 }", "`configuration` is missing")]
#[case("{ ident: 5, configuration: 1 2 }", "two digits for each byte")]
#[case("{ ident: 5, configuration: C2 00 }", "announces bytes that are missing")]
#[case("{ ident: 5, configuration: 7F 7F 7F 7F 7F 7F 7F 7F }", "244 bytes each way")]
#[case("{ ident: 5, configuration: 21, safe_outputs: 00 }", "one byte for each output byte")]
#[case("{ ident: 5, configuration: 10, watchdog: 11min }", "650s")]
#[case("{ gsd: GSD }", "ok")]
#[case("{ gsd: GSD, modules: [8 D0] }", "did you mean `8 DO`?")]
#[case("{ gsd: GSD, modules: [2 AI, 2 AI, 2 AI] }", "Max_Input_Len of 8")]
#[case(
    "{ is1: {}, user_parameters: 00000000000001010000 0000000000, configuration: 57 11 }",
    "the CPM comes first"
)]
#[case("{ f8628x: { exports: {}, imports: {} }, configuration: 10 }", "32 user bytes")]
fn a_slave_that_cannot_be_is_refused(#[case] slave: &str, #[case] cause: &str) {
    let outcome =
        Bench::parse("bench", &with_slave(slave)).map_or_else(|it| it.to_string(), |_| "ok".into());
    assert!(outcome.contains(cause), "{outcome}");
}
