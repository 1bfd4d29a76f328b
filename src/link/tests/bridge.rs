use std::io::Read;
use std::net::{TcpListener, TcpStream};

use super::netns::Namespace;
use super::*;
use crate::link::raw::{RawLink, RawSetup};

/// The left host's route.
fn route() -> Route {
    Route { local: address("10.9.0.1:739"), remote: address("10.9.0.2:740") }
}

fn three_hosts() -> Option<([Namespace; 3], Box<dyn Link + Send>)> {
    if lacks_privileges() {
        return None;
    }
    let [left, middle, right] = [(); 3].map(|()| Namespace::create());
    middle.connect("a", &left, "eth0");
    middle.connect("b", &right, "eth0");
    let bridge = middle.enter(|| open_bridge(["a", "b"], &[route(), route().reversed()])).unwrap();
    Some(([left, middle, right], bridge))
}

#[test]
fn other_traffic_crosses_whole_and_a_flow_only_when_sent() {
    let Some(([left, _middle, right], mut bridge)) = three_hosts() else { return };
    left.ip("address add 10.9.0.1/24 dev eth0");
    right.ip("address add 10.9.0.2/24 dev eth0");

    // TCP over veth comes in merged frames without checksums.
    let file: Vec<u8> = (0..2_000_000u32).map(|index| (index % 251) as u8).collect();
    let listener = right.enter(|| TcpListener::bind("10.9.0.2:502").unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| left.enter(|| TcpStream::connect("10.9.0.2:502")?.write_all(&file)));
        let reader = scope.spawn(|| {
            let mut copy = Vec::new();
            listener.accept().unwrap().0.read_to_end(&mut copy).map(|_| copy)
        });
        let shown = run_until(&mut *bridge, |_, _| reader.is_finished());
        assert!(shown.iter().all(|packet| packet.payload.is_none()));
        assert!(shown.iter().map(|packet| packet.frame.len()).sum::<usize>() > file.len());
        assert!(shown.iter().any(|packet| packet.frame[12..14] == [0x08, 0x06]));
        assert!(reader.join().unwrap().unwrap() == file);
    });

    let sender = left.enter(|| kernel_socket(route().local));
    let receiver = right.enter(|| kernel_socket(route().remote));
    let mut kept = Vec::new();
    for (comes, goes) in
        [(&b"same"[..], &b"same"[..]), (b"held", b"changed"), (&[1; 3000], &[2; 3000])]
    {
        sender.send_to(comes, route().remote).unwrap();
        kept.extend(hear(&mut *bridge, comes));
        kept.extend(send(&mut *bridge, &[Outgoing::plain(route(), goes)]).unwrap());
        assert_eq!(read(&receiver), goes);
    }
    kept.retain(|packet| packet.frame[23] == libc::IPPROTO_UDP as u8);
    assert_eq!(kept[0].frame, kept[1].frame);
    assert_eq!(checksums(&kept), ["1 1"; 6]);

    nix::sys::socket::setsockopt(&sender, nix::sys::socket::sockopt::UdpGsoSegment, &3).unwrap();
    sender.send_to(b"onetwo", route().remote).unwrap();
    let first = hear(&mut *bridge, b"two").into_iter().find_map(|packet| packet.payload);
    assert_eq!(first.as_deref(), Some(&b"one"[..]));
}

#[test]
fn vlan_tags_cross_with_flows_and_with_other_traffic() {
    let Some(([left, _middle, right], mut bridge)) = three_hosts() else { return };
    let setup = RawSetup { interface: "eth0".into(), vlan: Some(7), ..RawSetup::default() };
    let mut far = right.enter(|| RawLink::open(&setup, &[route().reversed()])).unwrap();
    let mut near = left.enter(|| RawLink::open(&setup, &[route()])).unwrap();
    run_until(&mut *bridge, |_, _| {
        for end in [&mut near, &mut far] {
            end.receive(Time(0), Precision::Relaxed, &mut |_| {}).unwrap();
        }
        !near.is_down()
    });
    send(&mut near, &[Outgoing::plain(route(), b"tagged")]).unwrap();
    hear(&mut *bridge, b"tagged");
    send(&mut *bridge, &[Outgoing::plain(route(), b"still tagged")]).unwrap();
    assert_eq!(hear(&mut far, b"still tagged")[0].frame[12..16], [0x81, 0, 0, 7]);
}

#[test]
fn it_refuses_to_close_a_loop() {
    if lacks_privileges() {
        return;
    }
    let host = Namespace::create();
    host.connect("a", &host, "b");
    let refusal = host.enter(|| open_bridge(["a", "b"], &[])).err().unwrap();
    assert!(refusal.to_string().contains("would make a loop"), "{refusal}");
}
