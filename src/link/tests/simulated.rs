use super::*;

#[derive(Default)]
struct Echo(Vec<(Route, Vec<u8>)>);

impl Peer for Echo {
    fn handle(&mut self, _: Time, datagram: Datagram<'_>) {
        let route = Route { local: datagram.destination, remote: datagram.source };
        self.0.push((route, datagram.payload.to_vec()));
    }

    fn advance(&mut self, _: Time, send: &mut dyn FnMut(Outgoing<'_>)) {
        self.0.drain(..).for_each(|(route, payload)| send(Outgoing::plain(route, &payload)));
    }

    fn next_deadline(&self) -> Time {
        Time::NEVER
    }
}

/// Sends a numbered datagram each millisecond, and returns the echoes.
fn echoes(impairments: Impairments, count: u8) -> Vec<Kept> {
    let route = Route { local: address("10.0.0.1:739"), remote: address("10.0.0.2:740") };
    let mut link = SimulatedLink::new(Box::<Echo>::default(), impairments, 1);
    let mut kept = Vec::new();
    for number in 0..count {
        send(&mut link, &[Outgoing::plain(route, &[number])]).unwrap();
        let next = link.now() + Duration::from_millis(1);
        while link.now() < next {
            link.receive(next, Precision::Exact, &mut |packet| kept.push(packet.into())).unwrap();
        }
    }
    kept
}

fn numbers(kept: &[Kept]) -> Vec<u8> {
    kept.iter().map(|packet| packet.payload.as_ref().unwrap()[0]).collect()
}

#[test]
fn a_late_wake_does_not_move_a_timestamp() {
    let oversleep = Some((1.0, Duration::from_millis(5)));
    let kept = echoes(Impairments { oversleep, ..Impairments::default() }, 1);
    assert_eq!(kept[0].time.since(SimulatedLink::START), Duration::from_micros(40));
}

#[test]
fn an_outage_loses_exactly_its_packets() {
    let outages = vec![(Duration::from_millis(2), Duration::from_millis(3))];
    assert_eq!(numbers(&echoes(Impairments { outages, ..Default::default() }, 7)), [0, 1, 5, 6]);
}

#[test]
fn jitter_keeps_the_order_and_loss_takes_its_share() {
    let jitter = Duration::from_millis(4);
    let heard =
        numbers(&echoes(Impairments { jitter, loss_to_peer: 0.5, ..Default::default() }, 200));
    assert!(heard.is_sorted() && (70..130).contains(&heard.len()), "{heard:?}");
}
