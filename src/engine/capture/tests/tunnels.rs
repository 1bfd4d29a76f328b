use etherparse::{IpNumber, PacketBuilder};
use rstest::rstest;

use super::*;
use crate::engine::net::IpShape;

fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

fn in_ip(protocol: u8, header: &str, content: &[u8]) -> Vec<u8> {
    let (mut frame, payload) = (Vec::new(), [&bytes(header), content].concat());
    let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 9, 0, 1], [10, 9, 0, 2], 64);
    builder.write(&mut frame, IpNumber(protocol), &payload).unwrap();
    frame
}

fn in_udp(port: u16, header: &str, content: &[u8]) -> Vec<u8> {
    in_ip(17, &format!("c000 {port:04x} 0000 0000 {header}"), content)
}

fn tagged(tag: &str, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &bytes(tag), &frame[12..]].concat()
}

#[rstest]
#[case::hsr(|frame: &[u8]| tagged("892f 0030 0001", frame))]
#[case::hsr_in_vlan(|frame: &[u8]| tagged("8100 0007 892f 0030 0001", frame))]
#[case::ip_in_ip(|frame: &[u8]| in_ip(4, "", &frame[14..]))]
#[case::gre(|frame: &[u8]| in_ip(47, "0000 0800", &frame[14..]))]
#[case::gretap(|frame: &[u8]| in_ip(47, "a000 6558 00000000 0000002a", frame))]
#[case::erspan_1(|frame: &[u8]| in_ip(47, "0000 88be", frame))]
#[case::erspan_2(|frame: &[u8]| in_ip(47, "1000 88be 00000001 10000001 00000000", frame))]
#[case::erspan_3(|frame: &[u8]| in_ip(47, "0000 22eb 20000001 00000000 00000000", frame))]
#[case::erspan_3_subheader(
    |frame: &[u8]| in_ip(47, "0000 22eb 20000001 00000000 00000001 0000000000000000", frame)
)]
#[case::vxlan(|frame: &[u8]| in_udp(4789, "08000000 00002a00", frame))]
#[case::geneve(|frame: &[u8]| in_udp(6081, "0100 6558 00002a00 00000000", frame))]
#[case::tzsp(|frame: &[u8]| in_udp(37008, "01000001 00 29020060 01", frame))]
#[case::nested(|frame: &[u8]| in_udp(4789, "08000000 00002a00", &in_ip(47, "0000 88be", frame)))]
fn wrapped_frames_are_opened(#[case] wrap: fn(&[u8]) -> Vec<u8>) {
    let mut written = exchange(4, true);
    written.iter_mut().for_each(|packet| packet.frame = wrap(&packet.frame));
    let mut reader = reader_of(&written);
    assert_true_order(&read_all(&mut reader), 4);
    assert_eq!(reader.passed_over(), None);

    // No cut of any header may panic.
    let whole = &written[0];
    let cut = |length| Sent { frame: whole.frame[..length].to_vec(), ..whole.clone() };
    let mut reader = reader_of(&(0..whole.frame.len()).map(cut).collect::<Vec<_>>());
    reader.for_each_datagram(|_| ControlFlow::Continue(())).unwrap();
    assert!(reader.passed_over().unwrap().contains("damaged or cut"));
}

#[test]
fn a_fragmented_tunnel_is_reassembled() {
    let sent = &exchange(1, true)[0];
    let outer =
        Envelope::synthetic("10.9.0.1:5".parse().unwrap(), "10.9.0.2:4789".parse().unwrap());
    let content = [bytes("08000000 00002a00"), sent.frame.clone()].concat();
    let pieces = outer.write_shaped(&content, IpShape::Fragmented);
    let written: Vec<Sent> =
        pieces.into_iter().map(|frame| Sent { frame, ..sent.clone() }).collect();
    assert_true_order(&read_all(&mut reader_of(&written)), 1);
}

#[test]
fn a_tunnels_port_alone_does_not_make_a_tunnel() {
    let frame = in_udp(4789, "08000000 00000000", &[0; 40]);
    let read = read_all(&mut reader_of(&[Sent { time: START, side: 0, frame }]));
    assert_eq!(read[0].index, 0x0800_0000);
}

#[test]
fn what_is_passed_over_is_named() {
    let plain = exchange(1, true).remove(0);
    let frames = [
        tagged("0806", &plain.frame),
        tagged("0806", &plain.frame),
        tagged("88e5", &plain.frame),
        tagged("1234", &plain.frame),
        in_ip(6, "", &[0; 20]),
        in_ip(47, "0001 880b", &[0; 20]),
    ];
    let mut reader = reader_of(&frames.map(|frame| Sent { frame, ..plain.clone() }));
    assert!(read_all(&mut reader).is_empty());
    assert_eq!(
        reader.passed_over().unwrap(),
        "2 ARP, 1 of EtherType 0x1234, 1 MACsec, 1 TCP, 1 GRE of an unknown kind"
    );
    assert_eq!(reader.warnings().len(), 2);
}

#[test]
fn tcp_segments_are_read() {
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
    builder.tcp(5000, 44818, 77, 512).fin().write(&mut frame, b"bye").unwrap();
    let mut segments = Vec::new();
    let collect = |seen: &crate::engine::capture::SeenIp<'_>| {
        let it = seen.packet.tcp().unwrap();
        segments.push((it.destination.port(), it.sequence, it.fin, it.payload.to_vec()));
        ControlFlow::Continue(())
    };
    reader_of(&[Sent { time: START, side: 0, frame }]).for_each_ip(collect).unwrap();
    assert_eq!(segments, [(44818, 77, true, b"bye".to_vec())]);
}

#[rstest]
fn a_late_copy_is_known_by_its_number(
    #[values(0, 3, 27, 350)] delay_ms: i64,
    #[values("ip", "hsr", "prp")] numbered_by: &str,
) {
    let mut written = exchange(200, numbered_by == "ip");
    for (number, packet) in (1..).zip(&mut written) {
        // A constant identification other than 0 must not hide the other number.
        packet.frame[19] |= u8::from(numbered_by == "prp");
        match numbered_by {
            "hsr" => packet.frame = tagged(&format!("892f 0030 {number:04x}"), &packet.frame),
            "prp" => packet.frame.extend(bytes(&format!("0000 {number:04x} a034 88fb"))),
            _ => {}
        }
    }
    let copy = |packet: &Sent| Sent { time: packet.time + delay_ms * MS, ..packet.clone() };
    written.extend(written.iter().map(copy).collect::<Vec<_>>());
    written.sort_by_key(|packet| packet.time);
    assert_true_order(&read_all(&mut reader_of(&written)), 200);
}

#[rstest]
#[case::without_numbers(false, 3)]
#[case::with_one_number(true, 2)]
fn a_senders_own_repeats_are_not_all_taken_for_copies(#[case] numbered: bool, #[case] kept: usize) {
    let mut written = exchange(6, numbered);
    let repeat =
        |after_ms: i64| Sent { time: written[5].time + after_ms * MS, ..written[5].clone() };
    written.extend([3, 6].map(repeat));
    assert_eq!(read_all(&mut reader_of(&written)).len(), 5 + kept);
}
