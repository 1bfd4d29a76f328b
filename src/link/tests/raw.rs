use assert_matches::assert_matches;

use super::netns::Namespace;
use super::*;
use crate::engine::net::Mac;
use crate::link::raw::{RawLink, RawSetup};

fn route() -> Route {
    Route { local: address("10.9.0.1:739"), remote: address("10.9.0.2:740") }
}

/// A harness's interface without an address, cabled to a host with a kernel UDP socket.
struct Cabled {
    harness: Namespace,
    device: Namespace,
}

impl Cabled {
    fn new() -> Option<Cabled> {
        if lacks_privileges() {
            return None;
        }
        let cabled = Cabled { harness: Namespace::create(), device: Namespace::create() };
        cabled.plug();
        Some(cabled)
    }

    fn plug(&self) {
        self.harness.connect("eth1", &self.device, "eth0");
        self.device.ip("address add 10.9.0.2/24 dev eth0");
    }

    fn open(&self, setup: RawSetup) -> Result<RawLink, LinkError> {
        let setup = RawSetup { interface: "eth1".into(), ..setup };
        self.harness.enter(|| RawLink::open(&setup, &[route()]))
    }

    fn socket(&self) -> UdpSocket {
        self.device.enter(|| kernel_socket(route().remote))
    }
}

/// Keeps sending until the device has heard, and then hears its answer.
#[track_caller]
fn exchange(link: &mut dyn Link, device: &UdpSocket, word: &[u8]) -> Vec<Kept> {
    device.set_nonblocking(true).unwrap();
    let mut buffer = [0; 64];
    run_until(link, |link, _| {
        let _ = send(link, &[Outgoing::plain(route(), word)]);
        std::iter::from_fn(|| device.recv(&mut buffer).ok().map(|n| buffer[..n] == *word))
            .fold(false, |any, matches| any | matches)
    });
    device.set_nonblocking(false).unwrap();
    device.send_to(word, route().local).unwrap();
    hear(link, word)
}

#[test]
fn every_shape_crosses_to_a_kernel_socket_with_good_checksums() {
    let Some(lab) = Cabled::new() else { return };
    let mac = Mac([2, 1, 2, 3, 4, 5]);
    let mut link = lab.open(RawSetup { mac: Some(mac), ..RawSetup::default() }).unwrap();
    let device = lab.socket();
    let mut kept = exchange(&mut link, &device, b"x");
    assert_eq!(frame::macs(&kept[0].frame).unwrap().0, mac);
    assert_eq!(link.describe().1, "kernel software timestamps, both ways");

    let long = [7; 3000];
    for (payload, shape, frames) in [
        (&b""[..], IpShape::Plain, 1),
        (b"with options", IpShape::WithOptions, 1),
        (b"in two fragments", IpShape::Fragmented, 2),
        (&long, IpShape::Plain, 3),
    ] {
        let sent = send(&mut link, &[Outgoing { route: route(), payload, shape }]).unwrap();
        assert_eq!((sent.len(), read(&device)), (frames, payload.to_vec()));
        assert!(sent.iter().all(|packet| packet.frame.len() >= 60));
        kept.extend(sent);
    }
    device.send_to(&long, route().local).unwrap();
    kept.extend(hear(&mut link, &long));
    assert_eq!(checksums(&kept), ["1 1"; 6]);
}

#[test]
fn it_refuses_an_address_that_another_machine_holds() {
    let Some(lab) = Cabled::new() else { return };
    lab.device.ip("link set eth0 address 02:00:00:00:00:77");
    lab.device.ip("address add 10.9.0.1/24 dev eth0");
    for mac in [None, Some(Mac([2, 0, 0, 0, 0, 0x77]))] {
        let refusal = lab.open(RawSetup { mac, ..RawSetup::default() }).err().unwrap();
        assert_matches!(refusal, LinkError::Refused(why) if why.contains("02:00:00:00:00:77"));
    }
}

#[test]
fn it_finds_a_device_that_comes_late_and_again_with_another_mac() {
    let Some(lab) = Cabled::new() else { return };
    let device = lab.socket();
    lab.device.ip("address flush dev eth0");
    let mut link = lab.open(RawSetup::default()).unwrap();
    let refusal = send(&mut link, &[Outgoing::plain(route(), b"")]).unwrap_err();
    assert_matches!(refusal, LinkError::Down(why) if why.contains("does not answer ARP on eth1"));

    lab.device.ip("address add 10.9.0.2/24 dev eth0");
    exchange(&mut link, &device, b"first");
    lab.device.ip("link set eth0 address 02:00:00:00:00:88");
    exchange(&mut link, &device, b"second");
    assert_eq!(link.carrier_losses(), 0);
}

#[test]
fn it_recovers_from_flaps_and_from_replugging() {
    let Some(lab) = Cabled::new() else { return };
    let (mut link, device) = (lab.open(RawSetup::default()).unwrap(), lab.socket());
    let flaps = [(&lab.device, "eth0", "no carrier"), (&lab.harness, "eth1", "switched off")];
    for (host, name, cause) in flaps {
        host.ip(&format!("link set {name} down"));
        run_until(&mut link, |link, _| link.is_down());
        let refusal = send(&mut link, &[Outgoing::plain(route(), b"")]).unwrap_err();
        assert_matches!(refusal, LinkError::Down(why) if why.contains(cause));
        host.ip(&format!("link set {name} up"));
        exchange(&mut link, &device, cause.as_bytes());
    }
    lab.harness.ip("link delete eth1");
    lab.plug();
    exchange(&mut link, &device, b"replugged");
    assert_eq!(link.carrier_losses(), 3);
}

#[test]
fn unrelated_traffic_never_reaches_its_queue() {
    let Some(lab) = Cabled::new() else { return };
    let (mut link, device) = (lab.open(RawSetup::default()).unwrap(), lab.socket());
    exchange(&mut link, &device, b"before");
    // More than the socket's buffer holds, while nothing reads it.
    for _ in 0..40_000 {
        device.send_to(&[0; 1400], address("10.9.0.1:9")).unwrap();
    }
    assert_eq!(exchange(&mut link, &device, b"after").len(), 1);
    assert_eq!(link.dropped(), 0);
    for _ in 0..40_000 {
        device.send_to(&[0; 1400], route().local).unwrap();
    }
    assert!(link.dropped() > 0);
}

#[test]
fn a_host_that_owns_the_address_does_not_say_port_unreachable() {
    let Some(lab) = Cabled::new() else { return };
    lab.harness.ip("address add 10.9.0.1/24 dev eth1");
    let (mut link, device) = (lab.open(RawSetup::default()).unwrap(), lab.socket());
    // Only a connected socket is told of ICMP errors.
    device.connect(route().local).unwrap();
    exchange(&mut link, &device, b"owned");
    assert_matches!(device.take_error(), Ok(None));
    drop(link);
    assert!((0..1000).any(|_| {
        std::thread::sleep(Duration::from_millis(5));
        device.send(b"nobody listens").is_err()
    }));
}

#[test]
fn it_keeps_to_its_vlan_and_keeps_the_tag() {
    let Some(lab) = Cabled::new() else { return };
    lab.device.ip("address flush dev eth0");
    let fixed = Some(Mac([2, 0, 0, 0, 0, 1]));
    let mut link = lab.open(RawSetup { mac: fixed, vlan: Some(7), ..RawSetup::default() }).unwrap();
    for vlan in [None, Some(8), Some(7)] {
        let setup =
            RawSetup { interface: "eth0".into(), vlan, device_mac: fixed, ..Default::default() };
        let mut far = lab.device.enter(|| RawLink::open(&setup, &[route().reversed()])).unwrap();
        let word = format!("{vlan:?}");
        send(&mut far, &[Outgoing::plain(route().reversed(), word.as_bytes())]).unwrap();
    }
    let heard = hear(&mut link, b"Some(7)");
    assert_eq!((heard.len(), &heard[0].frame[12..16]), (1, &[0x81, 0, 0, 7][..]));
    let sent = send(&mut link, &[Outgoing::plain(route(), b"")]).unwrap();
    assert_eq!(sent[0].frame[12..16], [0x81, 0, 0, 7]);
}

#[test]
fn a_rival_for_its_address_counts_as_a_loss_of_the_link() {
    let Some(lab) = Cabled::new() else { return };
    let mut link = lab.open(RawSetup::default()).unwrap();
    lab.device.ip("address add 10.9.0.1/24 dev eth0");
    let rival = lab.device.enter(|| kernel_socket(route().local));
    rival.send_to(b"makes it ask in its new name", address("10.9.0.3:9")).unwrap();
    run_until(&mut link, |link, _| link.carrier_losses() > 0);
    let refusal = send(&mut link, &[Outgoing::plain(route(), b"")]).unwrap_err();
    assert_matches!(refusal, LinkError::Down(why) if why.contains("has started to use 10.9.0.1"));
}

#[test]
fn a_small_mtu_is_named_and_refuses_only_what_exceeds_it() {
    let Some(lab) = Cabled::new() else { return };
    lab.harness.ip("link set eth1 mtu 1400");
    let mut link = lab.open(RawSetup::default()).unwrap();
    exchange(&mut link, &lab.socket(), b"x");
    assert!(link.host_warnings()[0].fix.contains("ip link set eth1 mtu 1500"));
    assert_eq!(send(&mut link, &[Outgoing::plain(route(), &[0; 1372])]).unwrap().len(), 1);
    let refused = send(&mut link, &[Outgoing::plain(route(), &[0; 1373])]);
    assert_matches!(refused, Err(LinkError::Refused(why)) if why.contains("an MTU of 1401"));

    lab.harness.ip("address add 10.9.0.3/24 dev eth1");
    let route = Route { local: address("10.9.0.3:739"), ..route() };
    let socket = lab.harness.enter(|| crate::link::udp::open_udp(&[route])).unwrap();
    assert!(socket.require_room_for(1372).is_ok() && socket.require_room_for(1373).is_err());
}

#[test]
fn an_interface_is_found_by_an_alternative_name_of_any_length() {
    let Some(lab) = Cabled::new() else { return };
    let open = |name: &str| {
        let setup = RawSetup { interface: name.into(), ..RawSetup::default() };
        lab.harness.enter(|| RawLink::open(&setup, &[route()]))
    };
    lab.harness.ip("link property add dev eth1 altname enx00e04c680001-usb");
    exchange(&mut open("enx00e04c680001-usb").unwrap(), &lab.socket(), b"x");
    let not_utf8 = "ip link add $(printf 'x\\377') type veth peer name y";
    assert!(lab.harness.command("sh").args(["-c", not_utf8]).status().unwrap().success());
    assert!(open("Eth1").err().unwrap().to_string().contains("did you mean eth1?"));
}

#[test]
fn an_interface_that_cannot_carry_the_mac_address_is_named() {
    let Some(lab) = Cabled::new() else { return };
    lab.harness.ip("link add link eth1 name mv0 up type macvlan mode bridge");
    let open = |mac| {
        let setup = RawSetup { interface: "mv0".into(), mac, ..RawSetup::default() };
        lab.harness.enter(|| RawLink::open(&setup, &[route()])).unwrap()
    };
    assert_eq!(open(None).host_warnings(), []);
    let mut link = open(Some(Mac([2, 1, 2, 3, 4, 5])));
    run_until(&mut link, |link, _| {
        let error = send(link, &[Outgoing::plain(route(), b"x")]).unwrap_err().to_string();
        error.contains("is a macvlan") && error.contains("set mv0 address 02:01:02:03:04:05")
    });
}
