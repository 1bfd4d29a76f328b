//! Devices that go wrong when they are busy.

use std::time::Duration;

use super::{BOTH, Fault, SLAVE, close_all_if, close_if, fault};
use crate::engine::time::Time;
use crate::isofast::protocol::{Phase, Taken};
use crate::isofast::sim::quirk::*;
use crate::isofast::sim::station::{Arrival, Station};

/// Messages that follow each other more closely than this keep the device busy.
const BUSY: Duration = Duration::from_micros(2500);

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    fault("timers-stand-still-under-load", BOTH, &["WDT-1"], "Its timers do not run between messages that follow each other closely",
        quirks![Took(|station, arrival| { let gap = since_last(station, arrival.now); if gap < BUSY { hold_timers(station, arrival.now, gap) } })]),
    fault("closes-under-load", BOTH, &["WDT-2", "TE-7"], "Closes every connection after 800 messages at the full rate",
        quirks![Took(|station, arrival| { let full = close_together(station, arrival, BUSY) == 800; close_all_if(station, arrival.now, full) })]),
    fault("burst-closes", BOTH, &["WDT-2", "TE-7"], "Closes every connection when a burst overflows its queue of 32 messages",
        quirks![Took(|station, arrival| { let full = close_together(station, arrival, Duration::from_micros(100)) == 32; close_all_if(station, arrival.now, full) })]),
    fault("foreign-datagrams-use-up-buffers", BOTH, &["WDT-2", "TE-7"], "Closes every connection at each 256th datagram that is not its own",
        quirks![Took(|station, arrival| close_all_if(station, arrival.now, arrival.taken == Taken::Dropped && station.receiver.dropped % 256 == 0))]),
    fault("arp-holds-timers-up", BOTH, &["WDT-1"], "Its timers stand still for half a millisecond at each ARP request",
        quirks![AskedByArp(|station, now| hold_timers(station, now, Duration::from_micros(500)))]),
    fault("opening-stops-neighbours-timers", BOTH, &["TE-7", "WDT-1"], "ActiveWDT does not run while another connection opens",
        quirks![Took(|station, arrival| { let gap = since_last(station, arrival.now); if is_opening(station) { hold_timers(station, arrival.now, gap) } })]),
    fault("long-opening-closes-neighbours", SLAVE, &["TE-7"], "The 40th piece of an opening overwrites the state of the other connections",
        quirks![Took(|station, arrival| { let is_long = has_pieces(station, 40); close_data_if(station, arrival.now, is_long) })]),
    fault("configuration-closes-neighbours", SLAVE, &["TE-7"], "Restarts the other connections when it takes a configuration",
        quirks![Took(|station, arrival| { let is_configured = has_configuration(station); close_data_if(station, arrival.now, is_configured) })]),
];

fn since_last(station: &mut Station, now: Time) -> Duration {
    let now = now.since(Time(0));
    station.memo.duration.replace(now).map_or(Duration::ZERO, |last| now - last)
}

/// How many messages in a row have followed each other within `gap`.
fn close_together(station: &mut Station, arrival: &Arrival<'_>, gap: Duration) -> u32 {
    let follows = since_last(station, arrival.now) < gap;
    station.memo.count = if follows { station.memo.count + 1 } else { 0 };
    station.memo.count
}

fn hold_timers(station: &mut Station, now: Time, by: Duration) {
    for connection in station.each_connection().filter(|it| it.phase() == Phase::Data) {
        let timer = &mut connection.channel().timer;
        timer.started = now.min(timer.started + by);
    }
}

fn is_opening(station: &mut Station) -> bool {
    station.each_connection().any(|connection| connection.phase() == Phase::Opening)
}

fn has_pieces(station: &mut Station, count: usize) -> bool {
    let opening = station.each_connection().filter(|it| it.phase() == Phase::Opening);
    let mut slaves = opening.filter_map(|connection| connection.slave());
    slaves.any(|slave| slave.pieces.len() >= count * slave.channel.incoming.piece_len())
}

fn has_configuration(station: &mut Station) -> bool {
    let opening = station.each_connection().filter(|it| it.phase() == Phase::Opening);
    let mut slaves = opening.filter_map(|connection| connection.slave());
    slaves.any(|slave| slave.channel.session.indication().is_some_and(|it| it.config_length > 0))
}

fn close_data_if(station: &mut Station, now: Time, wrongly: bool) {
    let in_data = station.each_connection().filter(|it| it.phase() == Phase::Data);
    in_data.for_each(|connection| close_if(connection, now, wrongly));
}
