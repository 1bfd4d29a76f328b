use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use rstest::rstest;

use super::*;

fn envelope() -> Envelope {
    Envelope::synthetic("10.0.0.1:739".parse().unwrap(), "10.0.0.2:740".parse().unwrap())
}

fn payload(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index * 7 + 3) as u8).collect()
}

#[rstest]
fn checksums_agree_with_etherparse(#[values(0, 1, 67, 1458)] length: usize) {
    let mut frame = vec![0xEE; 3];
    Envelope { vlan: Some(7), ..envelope() }.write(&payload(length), &mut frame);
    let packet = SlicedPacket::from_ethernet(&frame).unwrap();
    let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) = (packet.net, packet.transport)
    else {
        panic!("not UDP in IPv4");
    };
    let ip = ip.header().to_header();
    assert_eq!(ip.header_checksum, ip.calc_header_checksum());
    assert_eq!(udp.checksum(), udp.to_header().calc_checksum_ipv4(&ip, udp.payload()).unwrap());
    assert_eq!(udp.payload(), payload(length));
}

#[rstest]
fn every_shape_unwraps_in_any_order(
    #[values(IpShape::Plain, IpShape::WithOptions, IpShape::Fragmented)] shape: IpShape,
    #[values(1, 67, 1468, 9000)] length: usize,
) {
    let mut frames = envelope().write_shaped(&payload(length), shape);
    fastrand::Rng::with_seed(1).shuffle(&mut frames);
    let mut last = frames.pop().unwrap();
    let mut unwrapper = Unwrapper::default();
    for frame in frames.iter().chain(&frames) {
        assert_eq!(unwrapper.ethernet(frame), None);
    }
    last.extend([0; 18]);
    let datagram = unwrapper.ethernet(&last).unwrap();
    assert_eq!(datagram.payload, payload(length));
    assert_eq!(datagram.ip_options, shape == IpShape::WithOptions);
    assert_eq!(datagram.fragmented, shape == IpShape::Fragmented || length > 1472);
}

#[test]
fn a_flood_of_first_fragments_pushes_out_the_oldest() {
    let halves = |identification| {
        Envelope { identification, ..envelope() }.write_shaped(&payload(40), IpShape::Fragmented)
    };
    let mut unwrapper = Unwrapper::default();
    for identification in 0..1000 {
        unwrapper.ethernet(&halves(identification)[0]);
    }
    assert!(unwrapper.ethernet(&halves(999)[1]).is_some());
    assert!(unwrapper.ethernet(&halves(0)[1]).is_none());
}

#[rstest]
#[case("02:00:C0:A8:00:0A", true)]
#[case("02-00-c0-a8-00-0a", true)]
#[case("0200.c0a8.000a", true)]
#[case("02:00:c0:a8:00", false)]
#[case("0:200:c0:a8:00:0a", false)]
fn reads_mac_addresses(#[case] text: &str, #[case] good: bool) {
    let read = text.parse::<Mac>().ok().map(|mac| mac.to_string());
    assert_eq!(read.as_deref(), good.then_some("02:00:c0:a8:00:0a"));
}
