//! The simulated device on a kernel UDP socket, on a thread of its own.

use std::ops::Range;
use std::time::Duration;

use anyhow::ensure;

use super::Device;
use super::mirror::lacks_variable;
use super::station::StationQuirk;
use crate::engine::lab::{Lab, Reply, Request};
use crate::engine::simulation::{Background, Requests};
use crate::engine::time::Time;
use crate::link::{self, Link, LinkError, Outgoing, Peer, Precision, Route};

/// The longest that a request, or the order to stop, waits for the thread.
const ATTENTION: Duration = Duration::from_millis(5);
/// A send that takes longer was held up, and the next message waits so as not to crowd it.
const HELD_UP: Duration = Duration::from_millis(3);
const BATCH: usize = 32;

pub fn in_background(device: Device) -> anyhow::Result<(Background, Box<dyn Lab + Send>)> {
    ensure!(
        !device.station_quirks.iter().any(|quirk| matches!(quirk, StationQuirk::Shapes(_))),
        "a UDP socket cannot send IP options or fragments: see this fault with `simulate --record`"
    );
    let link = link::open_untimed_udp(&device.routes())?;
    let role = device.bench.device.role;
    let mut server = Server { device, link, payloads: Vec::new(), queued: Vec::new() };
    Background::start(
        move |request| lacks_variable(role, request),
        move |requests| Ok(server.run(requests)?),
    )
}

struct Server {
    device: Device,
    link: Box<dyn Link + Send>,
    /// What one `advance` sends, back to back, and where each payload is.
    payloads: Vec<u8>,
    queued: Vec<(Route, Range<usize>)>,
}

impl Server {
    fn run(&mut self, requests: &Requests) -> Result<(), LinkError> {
        while !requests.must_stop() {
            self.listen(self.device.next_deadline().min(self.link.now() + ATTENTION))?;
            let now = self.link.now();
            if self.device.next_deadline() <= now {
                // After a late wake-up, what came in time must count before any timer does.
                self.listen(now)?;
                self.transmit(now)?;
            }
            requests.serve(|request| self.serve(now, request));
        }
        Ok(())
    }

    fn listen(&mut self, deadline: Time) -> Result<(), LinkError> {
        let device = &mut self.device;
        ride_out(self.link.receive(deadline, Precision::Relaxed, &mut |packet| {
            if let Some(datagram) = packet.datagram {
                device.handle(packet.time, datagram);
            }
        }))
    }

    fn transmit(&mut self, now: Time) -> Result<(), LinkError> {
        let Server { device, link, payloads, queued } = self;
        payloads.clear();
        queued.clear();
        device.advance(now, &mut |outgoing| {
            queued.push((outgoing.route, payloads.len()..payloads.len() + outgoing.payload.len()));
            payloads.extend_from_slice(outgoing.payload);
        });
        for chunk in queued.chunks(BATCH) {
            let mut batch = [Outgoing::plain(chunk[0].0, &[]); BATCH];
            for (slot, (route, range)) in batch.iter_mut().zip(chunk) {
                *slot = Outgoing::plain(*route, &payloads[range.clone()]);
            }
            ride_out(link.send(&batch[..chunk.len()], &mut |_, _| {}))?;
        }
        let took = link.now().since(now);
        if took > HELD_UP {
            device.left_late(took - HELD_UP);
        }
        Ok(())
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        let reply = self.device.serve(now, request);
        let may_move = matches!(request, Request::Reset | Request::Reload { .. });
        if may_move && let Err(error) = self.link.set_routes(&self.device.routes()) {
            // Back to addresses that are known to work.
            self.device.serve(now, &Request::Reset);
            self.link.set_routes(&self.device.routes()).ok();
            return Reply::Failed(format!("{error}; the simulated device has reset itself"));
        }
        reply
    }
}

/// A device carries on while its partner or the link is away.
fn ride_out(result: Result<(), LinkError>) -> Result<(), LinkError> {
    match result {
        Err(LinkError::Down(_)) => Ok(()),
        other => other,
    }
}
