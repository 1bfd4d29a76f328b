//! What lasts between the steps of a test: streams, channels, and what is known of the device.

mod traffic;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Channel, Sending};
use super::server::{Plan, Server};
use crate::cip_safety::bench::Bench;
use crate::cip_safety::checker::{Checker, Party};
use crate::cip_safety::wire::encapsulation::Header;
use crate::cip_safety::wire::{ForwardClose, ForwardOpen, Identity, OpenReply, Role, Scid, Unid};
use crate::engine::finding::{Certainty, Finding};
use crate::engine::runner::{Evidence, Health, Stamp};
use crate::engine::time::Time;
use crate::link::tcp::{Content, Framer, Packet};

/// Segments this far apart do not reach the device as one.
pub const SEGMENT_GAP: Duration = Duration::from_millis(5);

/// A TCP connection, by the address of its client.
#[derive(Default)]
pub struct Stream {
    pub is_open: bool,
    pub has_ended: bool,
    received: Vec<u8>,
    /// The target's messages that no step has taken yet.
    pub messages: VecDeque<(Stamp, Header, Vec<u8>)>,
    pub handle: u32,
}

/// The latest of each kind of packet from the device.
#[derive(Default)]
pub struct Seen {
    pub anything: Stamp,
    pub datagram: Stamp,
    /// I/O under an id that no reply has given, and its length.
    pub stray: Option<(Stamp, usize)>,
    pub arp_reply: Stamp,
    /// ARP in which it insists on its address.
    pub defence: Stamp,
    pub arp_probes: u32,
    /// The harness's refusal of an opening, on a step's wish.
    pub refusal: Stamp,
}

/// What the harness knows of a target, and may have to put back.
pub struct Known {
    pub address: Ipv4Addr,
    pub identity: Identity,
    /// What its supervisor showed at the start of the run.
    pub scid: Option<Scid>,
    pub tunid: Unid,
    /// The TCP/IP object's interface configuration, from before a test changed it.
    pub interface: Option<Vec<u8>>,
    pub configuration_changed: bool,
}

/// How long an originator last took to open its connections again, in either way.
#[derive(Clone, Copy, Default)]
pub struct Reopening {
    pub by_itself: Duration,
    pub by_reset: Duration,
    /// The harness has dropped its connections, and it has not been waited for since.
    pub is_due: bool,
}

pub struct Harness {
    pub bench: Arc<Bench>,
    pub now: Time,
    pub random: fastrand::Rng,
    pub evidence: Evidence,
    pub health: Health,
    framer: Framer,
    checker: Checker,
    findings: Vec<Finding<Party>>,
    /// With the time at which each may leave, and the capture's comment.
    outbox: Vec<(Time, Packet, Option<String>)>,
    pub streams: BTreeMap<SocketAddrV4, Stream>,
    /// The stream for explicit requests.
    pub session: Option<SocketAddrV4>,
    pub server: Server,
    pub channels: Vec<Channel>,
    /// The connection under test, and the channel that the steps act on.
    pub tested: Option<u16>,
    pub current: Option<usize>,
    /// The ids of connections that the harness has dropped, on which the device may go on sending.
    retired_ids: HashSet<u32>,
    /// Connections that a target has granted, and not been asked to close.
    pub unclosed: Vec<ForwardClose>,
    /// How often each of the bench's connections has been opened.
    pub openings: BTreeMap<u16, u64>,
    /// The connections that an originator is waited for.
    pub expected: Vec<u16>,
    /// By connection: the longest silence beyond its timeout that it has survived.
    pub late_timers: BTreeMap<u16, Duration>,
    pub seen: Seen,
    pub known: Known,
    /// The last attempt to reach the device failed.
    pub lost_contact: bool,
    /// A test has had the present connections.
    pub is_used: bool,
    pub reopening: Reopening,
}

impl Harness {
    pub fn new(bench: Arc<Bench>, seed: u64) -> Harness {
        let (address, tunid, scid) = (bench.device.ip, bench.target.unid, None);
        Harness {
            now: Time::default(),
            random: fastrand::Rng::with_seed(seed),
            evidence: Evidence::new(bench.clone()),
            health: Health::new(bench.cycle_time / 8),
            framer: Framer::default(),
            checker: Checker::new(Some(2 * bench.cycle_time)),
            findings: Vec::new(),
            outbox: Vec::new(),
            streams: BTreeMap::new(),
            session: None,
            server: Server::default(),
            channels: Vec::new(),
            tested: None,
            current: None,
            retired_ids: HashSet::new(),
            unclosed: Vec::new(),
            openings: BTreeMap::new(),
            expected: Vec::new(),
            late_timers: BTreeMap::new(),
            seen: Seen::default(),
            known: Known {
                address,
                identity: Identity::default(),
                scid,
                tunid,
                interface: None,
                configuration_changed: false,
            },
            lost_contact: false,
            is_used: false,
            reopening: Reopening::default(),
            bench,
        }
    }

    pub fn channel(&self) -> Option<&Channel> {
        self.channels.get(self.current?)
    }

    /// The newest channel of a connection of the bench, if it is open.
    pub fn open_channel(&self, id: u16) -> Option<usize> {
        self.channels
            .iter()
            .rposition(|channel| channel.id == id)
            .filter(|&at| self.channels[at].closed.is_none())
    }

    /// Forgets every stream and connection, as a device that has lost its power would.
    pub fn start_afresh(&mut self) {
        self.end_streams(Content::Reset);
        self.collect_findings();
        let device = self.bench.role;
        self.reopening.is_due |= !self.channels.is_empty();
        self.retired_ids
            .extend(self.channels.drain(..).map(|channel| channel.reply.sent_by(device).0));
        self.checker = Checker::new(Some(2 * self.bench.cycle_time));
        (self.current, self.server.plan, self.is_used) = (None, None, false);
    }

    pub fn add_channel(
        &mut self,
        id: u16,
        opening: (ForwardOpen, OpenReply),
        remote: SocketAddrV4,
        at: Stamp,
        plan: Plan,
    ) -> usize {
        let mut channel =
            Channel::new(self.bench.connection(id), self.bench.role.other(), opening, remote, at);
        channel.sequence = plan.first_sequence.map_or(0, |first| first.wrapping_sub(1));
        channel.sending = if plan.silent { Sending::Nothing } else { Sending::Valid };
        if channel.safety.is_some_and(|safety| !safety.is_extended()) {
            channel.clock_origin = plan.initial(&mut self.random).stamp;
        }
        *self.openings.entry(id).or_default() += 1;
        self.channels.push(channel);
        self.channels.len() - 1
    }

    /// Queues a packet on the stream of this client.
    pub fn write(
        &mut self,
        client: SocketAddrV4,
        content: Content,
        after: Duration,
        comment: Option<String>,
    ) {
        let (source, destination) = match self.bench.role {
            Role::Target => (client, SocketAddrV4::new(self.known.address, self.bench.device.port)),
            Role::Originator => (self.bench.harness.tcp(), client),
        };
        self.outbox.push((self.now + after, Packet { source, destination, content }, comment));
    }

    /// Queues a message in segments of `piece` bytes, and says how long they take.
    pub fn write_in_pieces(
        &mut self,
        client: SocketAddrV4,
        bytes: &[u8],
        piece: Option<usize>,
        comment: Option<String>,
    ) -> Duration {
        let mut after = Duration::ZERO;
        for (index, piece) in bytes.chunks(piece.unwrap_or(usize::MAX).clamp(1, 16_384)).enumerate()
        {
            after = SEGMENT_GAP * index as u32;
            self.write(
                client,
                Content::Data(piece.to_vec()),
                after,
                comment.clone().filter(|_| index == 0),
            );
        }
        after
    }

    pub fn end_stream(&mut self, client: SocketAddrV4, how: Content) {
        if self.streams.remove(&client).is_some_and(|stream| !stream.has_ended) {
            self.write(client, how, Duration::ZERO, None);
        }
        self.session = self.session.filter(|session| *session != client);
    }

    pub fn end_streams(&mut self, how: Content) {
        for client in self.streams.keys().copied().collect::<Vec<_>>() {
            self.end_stream(client, how.clone());
        }
    }

    pub fn has_stream(&self) -> bool {
        self.streams.values().any(|stream| !stream.has_ended)
    }

    pub fn send_arp(&mut self, sender: Ipv4Addr, comment: Option<String>) {
        self.outbox.push((
            self.now,
            Packet::arp(sender, self.known.address, Content::ArpRequest),
            comment,
        ));
    }

    /// Keeps what the passive checker has proven against the device, on the test's own connection.
    pub fn collect_findings(&mut self) -> &mut Vec<Finding<Party>> {
        let (bench, channels, current) = (&self.bench, &self.channels, self.tested);
        let is_other = |serial| {
            channels.iter().any(|it| {
                it.open.triad.connection_serial == serial && current.is_some_and(|id| id != it.id)
            })
        };
        let new = self.checker.findings.take().into_iter().filter(|finding| {
            finding.sender.side == bench.role
                && finding.certainty == Certainty::Proven
                && finding.assumes.iter().all(|name| bench.assumptions.contains(name))
                && !finding.sender.connection.is_some_and(is_other)
        });
        self.findings.extend(new);
        &mut self.findings
    }
}
