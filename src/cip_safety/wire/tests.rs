use std::collections::HashMap;

use rstest::rstest;

use super::bytes::Cursor;
use super::crc::{s1, s2, s3, s5};
use super::path::{self, ConnectionPath};
use super::*;

/// An output connection's request and reply, as `cm-ethernetip` sent them on both sides.
const FOREIGN_OPEN: &str = "059c000000004f8500104f853412efcdab890100000050c300000744f07e0e000644a023\
    200424972c962cc7501e020000000000000000000000000000000000c912b4008d4d020200c0c912b4008d4d010200c0\
    130000001b060201020020f34401ffffffff00000000";

#[test]
fn the_crcs_give_their_check_values() {
    let digits: &[&[u8]] = &[b"123456789"];
    assert_eq!((s1(0xFF, digits), s2(0xFF, digits)), (0x4C, 0xBF));
    assert_eq!((s3(0xFFFF, digits), s5(0xFF_FFFF, digits)), (0x9516, 0xCA_E6B7));
    assert_eq!(s4(digits[0]), 0x340B_C6D9);
}

#[test]
fn the_codec_reproduces_every_vector() {
    let vectors = include_str!("../../../fixtures/cip-safety-vectors.txt");
    assert_eq!(vectors.lines().count(), 16);
    for line in vectors.lines() {
        let keys: HashMap<&str, &str> = line.split(' ').filter_map(|w| w.split_once('=')).collect();
        let number = |key| crate::engine::yaml::parse_integer(keys[key]).unwrap() as u16;
        let format = if line.starts_with("base") { Format::Base } else { Format::Extended };
        let identifier = hex::decode(keys.get("pid").unwrap_or_else(|| &keys["cid"])).unwrap();
        let codec = Codec::new(format, Triad::read_identifier(&mut Cursor(&identifier)).unwrap());
        let expected = hex::decode(line.rsplit(' ').next().unwrap()).unwrap();
        let ping = number("ping") as u8;
        if let Some(data) = keys.get("data") {
            let data = &hex::decode(data).unwrap();
            let message = DataMessage { data, run: true, ping, stamp: number("stamp") };
            assert_eq!(codec.encode(message, number("rollover")), expected, "{line}");
            assert_eq!(DataMessage::parse(&expected), Some(message));
        } else {
            let coordination = Coordination { ping, time: number("time") };
            assert_eq!(codec.encode_coordination(coordination), expected, "{line}");
            assert_eq!(Coordination::parse(&expected), Some(coordination));
        }
        assert!(codec.flaws(&expected, 8).is_empty(), "{line}");
    }
}

#[rstest]
fn every_flipped_bit_is_a_flaw_but_the_short_extended_ping_count(
    #[values(Format::Base, Format::Extended)] format: Format,
    #[values(1, 2, 3, 250)] length: usize,
) {
    let codec = Codec::new(format, Triad { connection_serial: 1, vendor: 2, device_serial: 3 });
    let data = &vec![0x5A; length];
    let good = codec.encode(DataMessage { data, run: true, ping: 2, stamp: 77 }, 9);
    let unnoticed = (0..good.len() * 8).filter(|bit| {
        let mut bytes = good.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        codec.flaws(&bytes, 9).is_empty()
    });
    let uncovered = if format == Format::Extended && length <= 2 { 2 } else { 0 };
    assert_eq!(unnoticed.collect::<Vec<_>>(), Vec::from_iter(length * 8..length * 8 + uncovered));
}

#[test]
fn a_foreign_safety_open_reads_back_with_its_cpcrc() {
    let data = hex::decode(FOREIGN_OPEN).unwrap();
    let open = ForwardOpen::parse(&data, false).unwrap();
    let segment = open.safety().unwrap();
    assert_eq!((open.producer(), open.safety_type()), (Role::Originator, "2b"));
    assert_eq!(segment.tunid.to_string(), "4D8D_00B4_12C9/192.0.2.2");
    assert_eq!(path::points(&open.path.application), [0x97, 0x96, 0xC7]);
    assert_eq!(open.cpcrc(&data, CpcrcCoverage::default()), Some(segment.cpcrc));
    assert_eq!((open.encode(), Some(segment.encode())), (data, open.path.safety));
}

#[test]
fn the_cpcrc_leaves_the_route_out_and_the_configuration_only_by_choice() {
    let plain = ForwardOpen::parse(&hex::decode(FOREIGN_OPEN).unwrap(), false).unwrap();
    let cpcrc = |path: ConnectionPath, coverage| {
        let data = ForwardOpen { path, ..plain.clone() }.encode();
        ForwardOpen::parse(&data, false).unwrap().cpcrc(&data, coverage).unwrap()
    };
    let routed = ConnectionPath { route: vec![1, 3], ..plain.path.clone() };
    assert_eq!(cpcrc(routed, CpcrcCoverage::default()), plain.safety().unwrap().cpcrc);

    let with = |byte| ConnectionPath { configuration: Some(vec![byte; 4]), ..plain.path.clone() };
    let follows_the_data = |coverage| cpcrc(with(1), coverage) != cpcrc(with(2), coverage);
    assert!(follows_the_data(CpcrcCoverage::WithConfiguration));
    assert!(!follows_the_data(CpcrcCoverage::WithoutConfiguration));
}

#[test]
fn no_damaged_request_makes_a_parser_panic() {
    let (good, mut random) = (hex::decode(FOREIGN_OPEN).unwrap(), fastrand::Rng::with_seed(1));
    let mut parsed = 0;
    for _ in 0..5000 {
        let mut data = good.clone();
        data[random.usize(..good.len())] = random.u8(..);
        data.truncate(random.usize(..good.len() * 4));
        if let Some(mut open) = ForwardOpen::parse(&data, random.bool()) {
            parsed += usize::from(open.cpcrc(&data, CpcrcCoverage::WithConfiguration).is_some());
            open.path.key();
            open.seal(CpcrcCoverage::default(), 0);
        }
    }
    assert!(parsed > 1000);
}
