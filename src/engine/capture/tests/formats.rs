use std::io::{Cursor, Write};
use std::ops::ControlFlow;

use flate2::Compression;
use flate2::write::GzEncoder;
use rstest::rstest;

use crate::engine::capture::file::CaptureError;
use crate::engine::capture::*;
use crate::engine::net::Envelope;
use crate::engine::time::Time;

const PAYLOAD: &[u8] = b"one datagram";
const SECOND: i64 = 1_000_000_000;

fn ethernet() -> Vec<u8> {
    let mut frame = Vec::new();
    Envelope::synthetic("10.0.0.1:739".parse().unwrap(), "10.0.0.2:740".parse().unwrap())
        .write(PAYLOAD, &mut frame);
    frame
}

fn words(big: bool, values: &[u32]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|word| if big { word.to_be_bytes() } else { word.to_le_bytes() })
        .collect()
}

/// Two 16-bit fields, as the word that holds them in this order.
fn halves(big: bool, first: u32, second: u32) -> u32 {
    if big { first << 16 | second } else { second << 16 | first }
}

/// Holds one packet, at 5 seconds and 7 ticks.
fn pcap(big: bool, magic: u32, link_type: u32, packet: &[u8]) -> Vec<u8> {
    let length = packet.len() as u32;
    let head = [magic, halves(big, 2, 4), 0, 0, 0, link_type, 5, 7, length, length];
    let extra: &[u8] = if magic == 0xA1B2_CD34 { &[0; 8] } else { &[] };
    [&words(big, &head), extra, packet].concat()
}

fn block(big: bool, kind: u32, head: &[u32], tail: &[u8]) -> Vec<u8> {
    let mut body = [&words(big, head), tail].concat();
    body.resize(body.len().next_multiple_of(4), 0);
    let length = body.len() as u32 + 12;
    [words(big, &[kind, length]), body, words(big, &[length])].concat()
}

/// A custom block, then a packet at `ticks` on the second of two interfaces, then a simple packet.
fn section(big: bool, resolution: u8, ticks: u32) -> Vec<u8> {
    let (frame, link) = (ethernet(), halves(big, 1, 0));
    let length = frame.len() as u32;
    [
        block(big, 0x0A0D_0D0A, &[0x1A2B_3C4D, halves(big, 1, 0), !0, !0], &[]),
        block(big, 1, &[link, 0, halves(big, 2, 3)], b"\xFF\xFE\xFD"),
        block(big, 1, &[link, 10, halves(big, 9, 1)], &[resolution]),
        block(big, 0xBAD, &[32473], b"custom"),
        block(big, 6, &[1, 0, ticks, length, length], &frame),
        block(big, 3, &[length], &frame),
    ]
    .concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[derive(Debug, Default)]
struct Contents {
    places: Vec<(u64, i64)>,
    payloads: Vec<(Vec<u8>, bool)>,
    warnings: Vec<String>,
}

fn read(file: Vec<u8>) -> Result<Contents, CaptureError> {
    let mut reader = Reader::new("test.pcap", Cursor::new(file))?;
    let mut contents = Contents::default();
    reader.for_each_udp(|seen, ip| {
        contents.places.push((seen.frame, ip.recorded_time.0));
        contents.payloads.push((seen.datagram.payload.to_vec(), seen.cut));
        ControlFlow::Continue(())
    })?;
    contents.places.sort();
    Ok(Contents { warnings: reader.warnings(), ..contents })
}

#[rstest]
#[case::microseconds(0xA1B2_C3D4, 7000)]
#[case::nanoseconds(0xA1B2_3C4D, 7)]
#[case::modified(0xA1B2_CD34, 7000)]
fn reads_pcap(#[case] magic: u32, #[case] nanos: i64, #[values(false, true)] big: bool) {
    let file = pcap(big, magic, 1, &ethernet());
    for file in [gzip(&file), file] {
        assert_eq!(read(file).unwrap().places, [(1, 5 * SECOND + nanos)]);
    }
}

#[rstest]
#[case::vlan(1, "020000000002 020000000001 8100 0007 0800")]
#[case::qinq(1, "020000000002 020000000001 88a8 0007 8100 0008 0800")]
#[case::fcs_announced(0x2400_0001, "020000000002 020000000001 0800")]
#[case::cooked(113, "0000 0304 0006 0000000000000000 0800")]
#[case::cooked_vlan(113, "0000 0001 0006 0000000000000000 8100 0007 0800")]
#[case::cooked_2(276, "0800 0000 00000002 0001 00 06 0000000000000000")]
#[case::raw(101, "")]
#[case::ipv4(228, "")]
#[case::null(0, "02000000")]
#[case::loopback(108, "00000002")]
#[case::preamble(274, "55555555555555d5 020000000002 020000000001 0800")]
#[case::netanalyzer(240, "00040000 020000000002 020000000001 0800")]
fn strips_link_headers_and_trailers(#[case] link_type: u32, #[case] header: &str) {
    let header = hex::decode(header.replace(' ', "")).unwrap();
    let packet = [&header, &ethernet()[14..], b"FCS!"].concat();
    let contents = read(pcap(false, 0xA1B2_C3D4, link_type, &packet)).unwrap();
    assert_eq!(contents.payloads, [(PAYLOAD.to_vec(), false)]);
}

#[test]
fn each_section_has_its_own_byte_order_and_resolutions() {
    let file = [section(false, 3, 1500), section(true, 0x80 | 10, 512), section(false, 12, 9000)];
    let times = [3 * SECOND / 2, SECOND / 2, 9];
    let expected: Vec<_> =
        (0..).zip(times).flat_map(|(n, time)| [(3 * n + 2, time), (3 * n + 3, time)]).collect();
    assert_eq!(read(file.concat()).unwrap().places, expected);
    assert_eq!(read(file.map(|part| gzip(&part)).concat()).unwrap().places, expected);
}

#[test]
fn a_packet_cut_by_snaplen_says_so() {
    let contents = read(pcap(false, 0xA1B2_C3D4, 1, &ethernet()[..45])).unwrap();
    assert_eq!(contents.payloads, [(b"one".to_vec(), true)]);
}

#[test]
fn a_file_cut_off_keeps_what_came_before() {
    let whole = section(false, 6, 1);
    let last_block = whole.len() - 72;
    for end in last_block + 1..whole.len() {
        let contents = read(whole[..end].to_vec()).unwrap();
        assert_eq!(contents.places.len(), 1);
        assert!(
            contents.warnings[0].contains(&format!("byte offset {last_block} (after frame 2)"))
        );
    }
    let packed = gzip(&whole);
    let contents = read(packed[..packed.len() - 4].to_vec()).unwrap();
    assert_eq!((contents.places.len(), contents.warnings.len()), (2, 1));
}

#[test]
fn an_unknown_link_type_draws_a_warning() {
    let contents = read(pcap(false, 0xA1B2_C3D4, 105, &ethernet())).unwrap();
    assert!(contents.places.is_empty() && contents.warnings[0].contains("link type 105"));
}

#[rstest]
#[case(vec![], "byte offset 0: the file is empty")]
#[case(b"version: 1".to_vec(), "not a pcap or pcapng capture")]
#[case(b"\x28\xB5\x2F\xFD....".to_vec(), "zstd -d")]
#[case([section(false, 6, 1), words(false, &[6, !0, 0])].concat(), "offset 268 (after frame 3)")]
#[case([section(false, 6, 1), words(false, &[6, 12, 20])].concat(), "ends with the length 20")]
#[case([section(false, 6, 1), block(false, 6, &[2, 0, 0, 0, 0], &[])].concat(), "interface 2")]
#[case([section(false, 6, 1), block(false, 6, &[0, 0, 0, 9, 9], &[])].concat(), "does not fit")]
fn damage_gets_its_cause_and_offset(#[case] file: Vec<u8>, #[case] expected: &str) {
    let message = read(file).unwrap_err().to_string();
    assert!(message.starts_with("test.pcap") && message.contains(expected), "{message}");
}

#[test]
fn what_is_written_reads_back() {
    let frame = ethernet();
    let first = Packet {
        frame: 1,
        time: Time(1_700_000_000 * SECOND + 1),
        link_type: LinkType::ETHERNET,
        bytes: &frame,
        original_len: frame.len() as u32,
        outbound: Some(true),
    };
    let second =
        Packet { frame: 2, link_type: LinkType::RAW, bytes: &frame[14..], outbound: None, ..first };
    let mut writer = Writer::new(Vec::new(), "synthetic").unwrap();
    writer.packet(first.time, &frame, Some(true), &["\u{e4}".repeat(40_000)]).unwrap();
    writer.copy(&second, &[]).unwrap();

    let mut expected = vec![second, first];
    let mut reader = Reader::new("written", Cursor::new(writer.finish().unwrap())).unwrap();
    let compare = |packet: Packet<'_>| {
        assert_eq!(Some(packet), expected.pop());
        ControlFlow::Continue(())
    };
    reader.for_each_packet(compare).unwrap();
    assert!(expected.is_empty());
}

#[test]
fn mangled_files_never_panic_and_frame_numbers_differ() {
    let originals = [
        [section(false, 9, 1), section(true, 0x8A, 2)].concat(),
        pcap(true, 0xA1B2_CD34, 1, &ethernet()),
        gzip(&section(false, 6, 1)),
    ];
    let mut random = fastrand::Rng::with_seed(4);
    let (mut read_through, mut refused) = (0, 0);
    for _ in 0..10_000 {
        let mut file = random.choice(&originals).unwrap().clone();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..file.len());
            match random.u8(..8) {
                0 => file.truncate(at + 1),
                1 => file.insert(at, random.u8(..)),
                2 | 3 => file[at] = random.choice([0, 1, 4, 12, 0x20, 0x80, 0xFF]).unwrap(),
                _ => file[at] ^= 1 << random.u8(..8),
            }
        }
        match read(file) {
            Ok(contents) => {
                assert!(contents.places.is_sorted_by(|a, b| a.0 < b.0));
                read_through += 1;
            }
            Err(error) => {
                assert!(error.to_string().contains("byte offset"));
                refused += 1;
            }
        }
    }
    assert!(read_through > 1000 && refused > 1000, "{read_through} read, {refused} refused");
}
