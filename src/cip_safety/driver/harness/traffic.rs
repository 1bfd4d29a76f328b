//! Packets in and out, and their recording.

use std::net::SocketAddrV4;
use std::time::Duration;

use super::{Harness, SEGMENT_GAP, Stream};
use crate::cip_safety::driver::channel::{Channel, End};
use crate::cip_safety::driver::server::{Effect, Refusal};
use crate::cip_safety::wire::encapsulation::take_message;
use crate::cip_safety::wire::{IoPacket, Role};
use crate::engine::outcome::Mark;
use crate::engine::runner::{Evidence, Health, LinkStatus, Stamp, Traffic};
use crate::engine::time::{Precision, Time};
use crate::link::tcp::{Content, Packet, Sockets};

impl Harness {
    fn record(&mut self, time: Time, outbound: bool, packet: &Packet) -> Stamp {
        let frame = self.framer.frame(packet);
        let stamp = self.evidence.push(time, outbound, &frame);
        self.checker.frame(stamp.packet, time, &frame);
        stamp
    }

    fn transmit(
        &mut self,
        sockets: &mut dyn Sockets,
        packet: &Packet,
        comment: Option<String>,
    ) -> Option<Stamp> {
        let sent = sockets.send(packet);
        let time = sent
            .map_err(|error| self.health.link_trouble = Some((self.now, error.to_string())))
            .ok()?;
        let stamp = self.record(time, true, packet);
        comment
            .into_iter()
            .for_each(|comment| self.evidence.mark(stamp.packet, Mark::Injected(comment)));
        Some(stamp)
    }

    fn take_in(&mut self, time: Time, packet: &Packet) {
        let stamp = self.record(time, false, packet);
        let client =
            if self.bench.role == Role::Target { packet.destination } else { packet.source };
        let (sender, asked_for) = (*packet.source.ip(), *packet.destination.ip());
        match &packet.content {
            Content::ArpRequest if sender.is_unspecified() => self.seen.arp_probes += 1,
            Content::ArpRequest | Content::ArpReply if sender == asked_for => {
                self.seen.defence = stamp
            }
            Content::ArpReply if sender == self.known.address => self.seen.arp_reply = stamp,
            Content::ArpRequest | Content::ArpReply => {}
            Content::Datagram { payload, dscp } => self.take_datagram(stamp, payload, *dscp),
            Content::Connect => {
                self.streams.insert(client, Stream { is_open: true, ..Stream::default() });
                self.write(client, Content::Accept, Duration::ZERO, None);
            }
            Content::Accept => {
                self.streams.get_mut(&client).into_iter().for_each(|stream| stream.is_open = true)
            }
            Content::Data(bytes) => self.take_segment(stamp, client, bytes),
            Content::Close | Content::Reset => {
                self.streams.get_mut(&client).into_iter().for_each(|stream| stream.has_ended = true)
            }
        }
        if packet.content != Content::Reset {
            self.seen.anything = stamp;
        }
    }

    fn take_datagram(&mut self, stamp: Stamp, payload: &[u8], dscp: u8) {
        let Some(packet) = IoPacket::parse(payload) else { return };
        self.seen.datagram = stamp;
        match self.channels.iter_mut().rfind(|channel| channel.receives(&packet)) {
            Some(channel) => {
                channel.receive(stamp, packet, dscp, self.bench.cycle_time, &mut self.health)
            }
            None if self.retired_ids.contains(&packet.connection_id) => {}
            None => self.seen.stray = Some((stamp, packet.data.len())),
        }
    }

    fn take_segment(&mut self, stamp: Stamp, client: SocketAddrV4, bytes: &[u8]) {
        let Some(stream) = self.streams.get_mut(&client) else {
            return self.write(client, Content::Reset, Duration::ZERO, None);
        };
        stream.received.extend(bytes);
        let messages: Vec<_> = std::iter::from_fn(|| take_message(&mut stream.received)).collect();
        if self.bench.role == Role::Target {
            return stream
                .messages
                .extend(messages.into_iter().map(|(header, body)| (stamp, header, body)));
        }
        for (header, body) in messages {
            let (reply, effect) = self.server.serve(header, &body, &self.bench, &mut self.random);
            self.answer(stamp, client, reply.unwrap_or_default(), effect);
        }
    }

    fn answer(&mut self, request: Stamp, client: SocketAddrV4, mut reply: Vec<u8>, effect: Effect) {
        let pieces = if let Effect::Opens(.., plan) = &effect { plan.pieces } else { None };
        let comment =
            matches!(effect, Effect::RefusedByPlan(_)).then(|| "refused on purpose".to_owned());
        let is_cut = matches!(effect, Effect::RefusedByPlan(Refusal::Cut));
        reply.truncate(if is_cut { reply.len() / 2 } else { reply.len() });
        let takes = self.write_in_pieces(client, &reply, pieces, comment);
        let mut close = |names: &dyn Fn(&Channel) -> bool| {
            let named = self.channels.iter_mut().filter(|channel| names(channel));
            named.for_each(|channel| channel.closed = channel.closed.or(Some(request)));
        };
        match effect {
            Effect::None => {}
            Effect::Closes(triad) => close(&|channel| channel.open.triad == triad),
            Effect::RefusedByPlan(_) => self.seen.refusal = request,
            Effect::Opens(index, opening, remote, plan) => {
                let id = self.bench.connections[index].id;
                close(&|channel| channel.id == id);
                let at = self.add_channel(
                    id,
                    *opening,
                    remote,
                    Stamp { time: request.time + takes, ..request },
                    plan,
                );
                let channel = &mut self.channels[at];
                if channel.end != End::Consumer {
                    // The originator must have read the reply before the first packet comes.
                    channel.next_due = self.now + takes + channel.interval(Role::Target) / 2;
                }
            }
        }
        if is_cut {
            self.streams.remove(&client);
            self.write(client, Content::Reset, SEGMENT_GAP, None);
        }
    }
}

impl Traffic for Harness {
    type Transport = Box<dyn Sockets>;

    fn clock(sockets: &Self::Transport) -> Time {
        sockets.now()
    }

    fn link_status(sockets: &mut Self::Transport) -> LinkStatus {
        LinkStatus { dropped: sockets.dropped(), ..LinkStatus::default() }
    }

    fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    fn next_due(&self) -> Time {
        let queued = self.outbox.iter().map(|(time, ..)| *time);
        queued.chain(self.channels.iter().map(Channel::deadline)).min().unwrap_or(Time::NEVER)
    }

    fn send_due(&mut self, sockets: &mut Self::Transport) {
        let now = sockets.now();
        for (_, packet, comment) in
            self.outbox.extract_if(.., |(time, ..)| *time <= now).collect::<Vec<_>>()
        {
            self.transmit(sockets.as_mut(), &packet, comment);
        }
        for index in 0..self.channels.len() {
            let channel = &mut self.channels[index];
            if channel.deadline() > now {
                continue;
            }
            let (payload, injection) = channel.next_packet(sockets.now(), &mut self.random);
            let dscp = channel.open.sent_by(self.bench.role.other()).priority.default_dscp();
            let too_old = channel
                .safety
                .map_or(Duration::MAX, |safety| safety.time_expectation() + self.bench.cycle_time);
            let packet = Packet {
                source: self.bench.harness.udp(),
                destination: channel.remote,
                content: Content::Datagram { payload, dscp },
            };
            if let Some(stamp) =
                self.transmit(sockets.as_mut(), &packet, injection.as_ref().map(|it| it.describe()))
            {
                self.channels[index].note_sent(stamp, injection.is_some(), too_old);
            }
        }
    }

    fn receive(&mut self, sockets: &mut Self::Transport, deadline: Time, precision: Precision) {
        match sockets.receive(deadline, precision) {
            Ok(packets) => {
                self.now = sockets.now();
                packets.iter().for_each(|(time, packet)| self.take_in(*time, packet));
            }
            Err(error) => self.health.link_trouble = Some((self.now, error.to_string())),
        }
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn health(&mut self) -> &mut Health {
        &mut self.health
    }
}
