use assert_matches::assert_matches;

use super::*;

/// Each test has a loopback network of its own.
fn route(test: u8) -> Route {
    let host = std::process::id() % 250;
    let at = |last| address(&format!("127.{}.{host}.{last}:20739", 200 + test));
    Route { local: at(1), remote: at(2) }
}

#[test]
fn packets_carry_the_kernels_times() {
    let route = route(0);
    let (mut link, device) = (open_udp(&[route]).unwrap(), kernel_socket(route.remote));
    let before = link.now();
    let sent = send(&mut *link, &[Outgoing::plain(route, b"ping"); 70]).unwrap();
    assert_eq!((sent.len(), read(&device)), (70, b"ping".to_vec()));
    assert!(before < sent[0].time && sent.is_sorted_by(|a, b| a.time < b.time));
    assert_eq!(link.describe().1, "kernel software timestamps, both ways");

    // The kernel switches receive timestamps on a moment after the first socket asks for them.
    let stamped_on_arrival = (0..100).any(|_| {
        device.send_to(b"pong", route.local).unwrap();
        std::thread::sleep(Duration::from_millis(20));
        let asked = link.now();
        asked.since(hear(&mut *link, b"pong")[0].time) >= Duration::from_millis(10)
    });
    assert!(stamped_on_arrival);
}

#[test]
fn it_outlives_icmp_errors_and_hears_only_the_device_from_any_port() {
    let route = route(1);
    let mut link = open_udp(&[route]).unwrap();
    for _ in 0..3 {
        send(&mut *link, &[Outgoing::plain(route, b"to a closed port")]).unwrap();
    }
    let other_port = |ip| kernel_socket(SocketAddrV4::new(ip, 0));
    other_port(*route.local.ip()).send_to(b"stranger", route.local).unwrap();
    other_port(*route.remote.ip()).send_to(b"", route.local).unwrap();
    assert_eq!(hear(&mut *link, b"").len(), 1);
    assert_eq!((link.dropped(), link.carrier_losses()), (0, 0));
}

#[test]
fn it_sends_only_along_its_routes() {
    let route = route(2);
    let mut link = open_udp(&[route]).unwrap();
    let elsewhere = Route { remote: SocketAddrV4::new(*route.remote.ip(), 9), ..route };
    assert_matches!(
        send(&mut *link, &[Outgoing::plain(elsewhere, b"")]),
        Err(LinkError::Refused(_))
    );
    link.set_routes(&[elsewhere]).unwrap();
    assert_matches!(send(&mut *link, &[Outgoing::plain(route, b"")]), Err(LinkError::Refused(_)));
    send(&mut *link, &[Outgoing::plain(elsewhere, b"")]).unwrap();
}

#[test]
fn every_datagram_is_heard_or_counted_as_dropped() {
    let route = route(3);
    let (mut link, device) = (open_udp(&[route]).unwrap(), kernel_socket(route.remote));
    for _ in 0..2000 {
        device.send_to(&[0; 60_000], route.local).unwrap();
    }
    let mut heard = 0;
    run_until(&mut *link, |link, kept| {
        heard = kept.len() as u64;
        heard + link.dropped() == 2000
    });
    assert!((1..2000).contains(&heard));
}

#[test]
fn a_wait_never_ends_early() {
    let mut link = open_udp(&[route(4)]).unwrap();
    for (precision, micros) in [
        (Precision::Exact, 30),
        (Precision::Exact, 900),
        (Precision::Relaxed, 900),
        (Precision::Spinning, 900),
        (Precision::Spinning, 25_000),
    ] {
        let deadline = link.now() + Duration::from_micros(micros);
        link.receive(deadline, precision, &mut |_| panic!("nothing was sent")).unwrap();
        assert!(link.now() >= deadline);
    }
}

#[test]
fn a_lock_is_refused_until_its_holder_lets_go() {
    let name = format!("test {}", std::process::id());
    let first = Lock::take(&name).unwrap();
    let refusal = Lock::take(&name).err().unwrap().to_string();
    assert!(refusal.contains(&format!("(process {})", std::process::id())), "{refusal}");
    drop(first);
    // Another test's child holds a copy of every socket for the moment before it execs.
    assert!((0..1000).any(|_| {
        std::thread::sleep(Duration::from_millis(5));
        Lock::take(&name).is_ok()
    }));
}
