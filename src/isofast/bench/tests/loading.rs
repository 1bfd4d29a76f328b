use std::path::Path;
use std::time::Duration;

use rstest::rstest;

use super::*;
use crate::isofast::wire::{Frame, FrameType, Role};

const EVERY_KEY: &str = r#"
version: 1
name: "no: \"quotes\" # here"
profile: ../profiles/reference.yaml
device:
  role: master
  address: 10.0.0.1
  cycle_time: 2500us
  mac: 02-00-00-00-00-01
  active_wdt_range: [10ms, 10s]
  open_tmo_range: [2s, 8s]
  reopen_patience: 1min
  spare_port: 800
harness: {address: 10.0.0.2, interface: eth0.5, mac: 02:00:00:00:00:02, vlan: 5, spare_address: 10.0.0.3, spare_port: 801}
isote:
  - id: 1
    name: "yes"
    production_rate: 1s
    slave: {resends: 2, rate: 3ms}
    modules:
      - {type: spc, index: 9, id: 1, name: "007", input_bytes: 2, output_bytes: 4}
      - {type: isofast, index: 2, id: 1, name: a, format: tsp1, input_bytes: 1, output_bytes: 1, active_wdt: 5s, open_tmo: 2s,
         slave_config_signature: 16#ABCD, safe_outputs: 10, slave_config: {file: drive.cfg, refused: fast.yaml, alternative: sample.yaml}}
  - {id: 2, production_rate: 0, device_port: 1000, harness_port: 1001, harness_ip: 10.0.0.4, modules: []}
hooks:
  reset: |
    echo 'a' "$b"
    exit 0
  reload: prompt
  read: {Command: cat x, Timeout: 5s}
variables:
  modbus: {unit: 0, word_order: low_first}
  map:
    - {variable: sequence_no, id: 1, spc: 1, offset: 2, length: 2, byte_order: little}
    - {variable: ok_bit_master, id: 1, spc: 1, offset: 1, bit: 7}
    - {variable: inputs, id: 1, input_register: 3, byte_order: little}
    - {variable: ok_bit_slave, id: 1, input_register: 4, byte: high, bit: 2}
    - {variable: statistics_reset, coil: 3}
    - {variable: response_time_max, hook: yes}
relay: {master: {listen: 10.0.0.9}, slave: {listen: "10.0.0.9:2000"}}
"#;

#[test]
fn the_sample_loads() {
    let bench = sample();
    assert_eq!((&*bench.name, bench.device.role), ("valve-station", Role::Slave));
    let (isote, drive) = bench.connections().nth(1).unwrap();
    assert_eq!((drive.id, drive.active_wdt), (4100, Duration::from_millis(300)));
    assert_eq!(drive.reopen_wait(), Duration::from_secs(4));
    let config = drive.slave_config.as_ref().unwrap();
    assert_eq!((&config.file, config.signature), (&fixture("drive.cfg"), 0xA9EA_3555));
    assert_eq!(Role::ALL.map(|role| isote.codec(&bench.profile, role).message_len()), [48, 70]);
    assert!(edited("", "").unwrap().warnings.is_empty());
}

#[test]
fn the_embedded_sample_keeps_the_masters_address_in_either_role() {
    for role in Role::ALL {
        let master = Bench::sample(role).isote[0].address_of(Role::Master, role);
        assert_eq!(master.to_string(), "192.168.0.10:739");
    }
}

#[test]
fn a_written_bench_is_spelt_like_the_sample() {
    let text = std::fs::read_to_string(fixture("sample.yaml")).unwrap();
    let text = text
        .replace("drive.cfg", &crate::engine::yaml::quote(fixture("drive.cfg").to_str().unwrap()));
    let bare = text.lines().skip(1).map(|line| line.split(" #").next().unwrap().trim_end());
    assert_eq!(sample().to_yaml().lines().collect::<Vec<_>>(), bare.collect::<Vec<_>>());
}

#[test]
fn every_key_survives_being_written() {
    let first = Bench::from_yaml("first", EVERY_KEY, &fixture("")).unwrap();
    assert_eq!(first.isote[0].modules.iter().map(Module::index).collect::<Vec<_>>(), [2, 9]);
    assert_eq!(first.isote[1].harness.to_string(), "10.0.0.4:1001");
    assert_eq!(first.variables.modbus.unwrap().address.to_string(), "10.0.0.1:502");
    assert!(first.variables.in_spc(Variable::OkBitMaster, 1).unwrap().written);
    assert!(!first.variables.in_spc(Variable::SequenceNo, 1).unwrap().written);

    let second = Bench::from_yaml("second", &first.to_yaml(), Path::new("/elsewhere")).unwrap();
    let parts = |it: Bench| {
        (
            it.name,
            it.profile_path,
            it.device,
            it.harness,
            it.isote,
            it.hooks,
            it.variables,
            it.relay,
        )
    };
    assert_eq!(parts(second), parts(first));
}

#[test]
fn a_slave_has_the_masters_rates_except_where_it_has_its_own() {
    let ms = Duration::from_millis;
    let master = Rates { production_rate: ms(10), resends: 1, rate: ms(6) };
    assert_eq!(Role::ALL.map(|side| sample().isote[0].rates(side)), [master; 2]);
    let with =
        |own: &str| edited("    modules:", &format!("    slave: {own}\n    modules:")).unwrap();
    let isote = &with("{production_rate: 2ms}").bench.isote[0];
    let slave = Rates { production_rate: ms(2), ..master };
    assert_eq!(Role::ALL.map(|side| isote.rates(side)), [master, slave]);
    assert!(with("{production_rate: 500us}").errors[0].to_string().contains("2000 messages"));
}

#[rstest]
#[case("\"00 Ff\"", Ok([0, 0xFF]))]
#[case("0x00ff", Ok([0, 0xFF]))]
#[case("0010", Ok([0, 0x10]))]
#[case("ff", Err("has 1 byte(s), and `output_bytes` is 2"))]
#[case("0 f f", Err("two hex digits"))]
fn safe_outputs_are_hex_bytes(#[case] written: &str, #[case] expected: Result<[u8; 2], &str>) {
    let read = edited("format: TSP1", &format!("safe_outputs: {written}\n        format: TSP1"));
    match expected {
        Ok(bytes) => {
            assert_eq!(connection(&mut read.unwrap().bench, 0, 0).safe_outputs(), Some(&bytes[..]));
        }
        Err(cause) => assert!(read.err().unwrap().to_string().contains(cause)),
    }
}

#[rstest]
#[case("state, input_register: 0", "last_diag, input_register: 0", Some("give each its `byte`"))]
#[case("state, input_register: 0, byte: high", "last_diag, input_register: 0, byte: low", None)]
#[case("state, input_register: 0", "last_diag, holding_register: 0", None)]
#[case("sequence_no, input_register: 0", "state, input_register: 1", Some("input_register 1"))]
#[case("sequence_no, input_register: 0", "state, input_register: 2", None)]
#[case("ok_bit_slave, coil: 3", "ok_bit_master, coil: 3", Some("coil 3"))]
#[case("ok_bit_slave, input_register: 0, bit: 8", "state, input_register: 0, byte: low", None)]
#[case("ok_bit_slave, input_register: 0, bit: 7", "state, input_register: 0, byte: low", Some("0"))]
#[case("sequence_no, spc: 1, offset: 0", "state, spc: 1, offset: 3", Some("offset 3 of SPC 1"))]
#[case("sequence_no, spc: 1, offset: 0", "control, spc: 1, offset: 1", None)]
fn places_that_overlap_draw_a_warning(
    #[case] one: &str,
    #[case] other: &str,
    #[case] expected: Option<&str>,
) {
    let map =
        format!("variables: {{map: [{{id: 17, variable: {one}}}, {{id: 17, variable: {other}}}]}}");
    let warnings = edited("", &map).unwrap().warnings;
    assert_eq!(warnings.len(), usize::from(expected.is_some()));
    assert!(warnings.iter().all(|it| it.message().contains(expected.unwrap_or_default())));
}

#[test]
fn a_written_bench_drops_the_variables_of_deleted_modules() {
    let mut bench = Bench::from_yaml("first", EVERY_KEY, &fixture("")).unwrap();
    bench.isote[0].modules.pop();
    let written = Bench::from_yaml("second", &bench.to_yaml(), Path::new("")).unwrap();
    assert_eq!(written.variables.map, bench.variables.map[2..]);
}

#[rstest]
#[case("active_wdt: 200ms", "active_wtd: 200ms", 28, "did you mean `active_wdt`?")]
#[case("active_wdt: 200ms", "active_wdt: 200", 28, "needs a unit")]
#[case("        open_tmo: 2s\n", "", 22, "`open_tmo` is missing")]
#[case("    rate: 6ms\n", "", 17, "`rate` is missing")]
#[case("profile: reference", "profile: referenc", 4, "did you mean `reference`?")]
#[case("file: drive.cfg", "file: absent.cfg", 41, "benches/absent.cfg")]
#[case("192.168.0.20:740", "plc.local:740", 8, "not an IPv4 address")]
#[case("", "        open_tmo: 2s", 48, "an SPC has no `open_tmo`")]
#[case("", "relay: {master: {interface: a}, slave: {listen: 1.2.3.4}}", 48, "both sides")]
#[case(
    "",
    "variables: {map: [{variable: state, id: 5, input_register: 0}]}",
    48,
    "no ISOfast connection 5"
)]
#[case("", "variables: {map: [{variable: state, id: 17}]}", 48, "one place")]
#[case("", "variables: {map: [{variable: state, id: 17, coil: 1}]}", 48, "one bit")]
#[case(
    "",
    "variables: {map: [{variable: inputs, id: 17, spc: 1, offset: 1}]}",
    48,
    "master sends 4"
)]
fn a_bad_file_is_refused_at_its_line(
    #[case] from: &str,
    #[case] to: &str,
    #[case] line: usize,
    #[case] cause: &str,
) {
    let error = edited(from, to).err().unwrap();
    assert!(error.message().contains(cause) && error.position().line == line, "{error}");
}

#[test]
fn only_data_frames_and_spc_bytes_drive_outputs() {
    let bench = sample();
    let (isote, valve) = bench.connections().next().unwrap();
    let message = isote.codec(&bench.profile, Role::Master);
    let with_frame = |kind, ok, data: &[u8]| {
        let mut payload = message.blank();
        let frame = Frame { ok, ..Frame::new(valve.id, kind, 5, data) };
        valve
            .codec(&bench.profile, Role::Master)
            .encode(&frame, &mut payload[message.frame_range(0)]);
        payload
    };
    let drives = |payload: &[u8]| bench.drives_outputs(isote, payload);
    assert!(!drives(&[]) && !drives(&with_frame(FrameType::DataOut, false, &[])));
    assert!(!drives(&with_frame(FrameType::OpenFirst, false, &[1, 1])));
    assert!(drives(&with_frame(FrameType::DataOut, true, &[])));
    assert!(drives(&with_frame(FrameType::DataOut, false, &[0, 1])[..10]), "even cut short");
    let mut spc = message.blank();
    spc[message.frame_range(2).start] = 1;
    assert!(drives(&spc));
}
