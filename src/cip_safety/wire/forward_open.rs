//! The Connection Manager's services: Forward_Open with its CPCRC, and Forward_Close.

use std::time::Duration;

use serde::Deserialize;

use super::bytes::{Cursor, join, word_count};
use super::cip::UNCONNECTED_TIMEOUT;
use super::crc::s4;
use super::identifiers::{Role, Triad};
use super::path::ConnectionPath;
use super::safety_segment::{ExtendedStamp, SafetySegment};

const SERVER_BIT: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    Low,
    High,
    Scheduled,
    Urgent,
}

impl Priority {
    pub fn default_dscp(self) -> u8 {
        [31, 43, 47, 55][self as usize]
    }

    /// The attribute of the QoS object that holds this priority's DSCP.
    pub fn qos_attribute(self) -> u32 {
        7 - self as u32
    }
}

/// What a Forward_Open asks for in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub id: u32,
    pub rpi: Duration,
    pub size: usize,
    pub variable: bool,
    pub priority: Priority,
    /// 0 for none, 1 for multicast, 2 for point to point.
    pub connection_type: u8,
}

impl Direction {
    pub fn point_to_point(id: u32, rpi: Duration, size: usize, priority: Priority) -> Direction {
        Direction { id, rpi, size, variable: false, priority, connection_type: 2 }
    }

    pub fn is_multicast(&self) -> bool {
        self.connection_type == 1
    }

    fn read(id: u32, from: &mut Cursor<'_>, large: bool) -> Option<Direction> {
        let (rpi, first) = (read_interval(from)?, from.u16()?);
        let (size, flags) = if large { (first, from.u16()?) } else { (first & 0x1FF, first) };
        let priorities = [Priority::Low, Priority::High, Priority::Scheduled, Priority::Urgent];
        Some(Direction {
            id,
            rpi,
            size: size.into(),
            variable: flags & 0x200 != 0,
            priority: priorities[usize::from(flags >> 10 & 3)],
            connection_type: (flags >> 13 & 3) as u8,
        })
    }

    fn encode(&self) -> Vec<u8> {
        let flags = u16::from(self.connection_type) << 13
            | (self.priority as u16) << 10
            | u16::from(self.variable) << 9;
        join![microseconds(self.rpi), (flags | self.size as u16 & 0x1FF)]
    }
}

fn read_interval(from: &mut Cursor<'_>) -> Option<Duration> {
    from.u32().map(|count| Duration::from_micros(count.into()))
}

fn microseconds(interval: Duration) -> u32 {
    u32::try_from(interval.as_micros()).unwrap_or(u32::MAX)
}

/// Whether the CPCRC of a type 1 SafetyOpen covers the configuration data. Open stacks differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CpcrcCoverage {
    #[default]
    WithoutConfiguration,
    WithConfiguration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardOpen {
    pub triad: Triad,
    pub transport_multiplier: u8,
    pub o_t: Direction,
    pub t_o: Direction,
    /// The direction bit, the trigger and the class.
    pub transport: u8,
    pub path: ConnectionPath,
}

impl ForwardOpen {
    pub const SAFETY_OUTPUT: u8 = 0xA0;
    pub const SAFETY_INPUT: u8 = 0x20;
    pub const CYCLIC_CLASS_1: u8 = 0x01;

    pub fn parse(data: &[u8], large: bool) -> Option<ForwardOpen> {
        let from = &mut Cursor(data.get(2..)?);
        let (o_t_id, t_o_id) = (from.u32()?, from.u32()?);
        Some(ForwardOpen {
            triad: Triad::read(from)?,
            transport_multiplier: from.array::<4>()?[0],
            o_t: Direction::read(o_t_id, from, large)?,
            t_o: Direction::read(t_o_id, from, large)?,
            transport: from.u8()?,
            path: ConnectionPath::parse(from.words()?)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let path = self.path.encode();
        join![
            UNCONNECTED_TIMEOUT,
            self.o_t.id,
            self.t_o.id,
            self.triad,
            [self.transport_multiplier, 0, 0, 0],
            self.o_t.encode(),
            self.t_o.encode(),
            [self.transport, word_count(&path)],
            path,
        ]
    }

    pub fn transport_class(&self) -> u8 {
        self.transport & 0x0F
    }

    /// Who sends the data of a safety connection.
    pub fn producer(&self) -> Role {
        if self.transport & SERVER_BIT == 0 { Role::Target } else { Role::Originator }
    }

    pub fn sent_by(&self, sender: Role) -> &Direction {
        if sender == Role::Originator { &self.o_t } else { &self.t_o }
    }

    pub fn safety(&self) -> Option<SafetySegment> {
        SafetySegment::parse(self.path.safety.as_ref()?)
    }

    /// `1`, `2a` or `2b`.
    pub fn safety_type(&self) -> &'static str {
        match self.safety() {
            _ if self.path.configuration.as_ref().is_some_and(|data| !data.is_empty()) => "1",
            Some(segment) if !segment.scid.is_zero() => "2a",
            _ => "2b",
        }
    }

    /// The CPCRC that belongs in this request. `data` is the request as it travels.
    pub fn cpcrc(&self, data: &[u8], coverage: CpcrcCoverage) -> Option<u32> {
        let segment = self.path.safety.as_ref()?;
        let words_after_route = data.get(35)?.wrapping_sub(word_count(&self.path.route));
        let configuration = match coverage {
            CpcrcCoverage::WithConfiguration => self.path.data_segment(),
            CpcrcCoverage::WithoutConfiguration => Vec::new(),
        };
        Some(s4(&join![
            data[10..14],
            data[18..35],
            words_after_route,
            self.path.application,
            configuration,
            segment.get(..SafetySegment::cpcrc_at(segment))?,
        ]))
    }

    /// Writes the CPCRC into the safety segment, with the bits of `flip` inverted.
    pub fn seal(&mut self, coverage: CpcrcCoverage, flip: u32) {
        if let Some(cpcrc) = self.cpcrc(&self.encode(), coverage)
            && let Some(segment) = &mut self.path.safety
        {
            let at = SafetySegment::cpcrc_at(segment);
            segment[at..]
                .iter_mut()
                .zip((cpcrc ^ flip).to_le_bytes())
                .for_each(|(to, byte)| *to = byte);
        }
    }

    /// The transport timeout for packets at `interval`: the shorter and the longer of the two
    /// published formulas, which agree for the multipliers 0 and 1.
    pub fn transport_timeout(&self, interval: Duration) -> (Duration, Duration) {
        let multiplier = u32::from(self.transport_multiplier.min(7));
        (interval * 4 * (multiplier + 1), interval * (4 << multiplier))
    }

    pub fn closing(&self) -> ForwardClose {
        ForwardClose { triad: self.triad, path: join![self.path.route, self.path.application] }
    }
}

/// The data of a reply that accepts a Forward_Open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenReply {
    pub o_t_id: u32,
    pub t_o_id: u32,
    pub triad: Triad,
    pub o_t_interval: Duration,
    pub t_o_interval: Duration,
    pub safety: Option<SafetyReply>,
}

/// The application reply to a SafetyOpen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SafetyReply {
    pub consumer_number: u16,
    pub target: Triad,
    /// In the extended format only.
    pub initial: Option<ExtendedStamp>,
}

impl OpenReply {
    /// Grants all that `open` asks for.
    pub fn granting(open: &ForwardOpen, o_t_id: u32, safety: Option<SafetyReply>) -> OpenReply {
        let (o_t_interval, t_o_interval) = (open.o_t.rpi, open.t_o.rpi);
        OpenReply {
            o_t_id,
            t_o_id: open.t_o.id,
            triad: open.triad,
            o_t_interval,
            t_o_interval,
            safety,
        }
    }

    pub fn parse(data: &[u8]) -> Option<OpenReply> {
        let from = &mut Cursor(data);
        Some(OpenReply {
            o_t_id: from.u32()?,
            t_o_id: from.u32()?,
            triad: Triad::read(from)?,
            o_t_interval: read_interval(from)?,
            t_o_interval: read_interval(from)?,
            safety: SafetyReply::parse(from),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let application = self.safety.map_or(Vec::new(), |safety| {
            let initial = safety.initial.map_or(Vec::new(), |at| join![at.stamp, at.rollover]);
            join![safety.consumer_number, safety.target.as_identifier(), initial]
        });
        join![
            self.o_t_id,
            self.t_o_id,
            self.triad,
            microseconds(self.o_t_interval),
            microseconds(self.t_o_interval),
            [word_count(&application), 0],
            application,
        ]
    }

    /// The connection id and the interval of the packets that `sender` sends.
    pub fn sent_by(&self, sender: Role) -> (u32, Duration) {
        match sender {
            Role::Originator => (self.o_t_id, self.o_t_interval),
            Role::Target => (self.t_o_id, self.t_o_interval),
        }
    }
}

impl SafetyReply {
    pub const SINGLE_CAST: u16 = 0xFFFF;

    fn parse(from: &mut Cursor<'_>) -> Option<SafetyReply> {
        let [words, _reserved] = from.array()?;
        let from = &mut Cursor(from.take(2 * usize::from(words))?);
        Some(SafetyReply {
            consumer_number: from.u16()?,
            target: Triad::read_identifier(from)?,
            initial: ExtendedStamp::read(from),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardClose {
    pub triad: Triad,
    pub path: Vec<u8>,
}

impl ForwardClose {
    pub fn triad_in(data: &[u8]) -> Option<Triad> {
        Triad::read(&mut Cursor(data.get(2..)?))
    }

    pub fn encode(&self) -> Vec<u8> {
        join![UNCONNECTED_TIMEOUT, self.triad, [word_count(&self.path), 0], self.path]
    }

    /// The data of a reply to Forward_Close, and of a refusal of either service.
    pub fn reply_data(triad: Triad) -> Vec<u8> {
        join![triad, [0u8, 0]]
    }
}
