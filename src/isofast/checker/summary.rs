//! What happened in a recording, apart from who was at fault.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::finding::Finding;
use super::stream::Arrival;
use crate::engine::time::{Time, as_nanos};
use crate::isofast::wire::{Format, Role};

#[derive(Clone, Debug, Serialize)]
pub struct Analysis {
    pub findings: Vec<Finding>,
    pub isote: Vec<IsoteSummary>,
    pub connections: Vec<ConnectionSummary>,
    /// UDP datagrams that are not the bench's.
    pub other_datagrams: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct BySide<T> {
    pub master: T,
    pub slave: T,
}

impl<T> BySide<T> {
    pub fn of(&self, side: Role) -> &T {
        if side == Role::Master { &self.master } else { &self.slave }
    }
}

impl<T> From<[T; 2]> for BySide<T> {
    fn from([master, slave]: [T; 2]) -> Self {
        BySide { master, slave }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct IsoteSummary {
    pub id: u16,
    pub traffic: BySide<Traffic>,
}

/// One side's messages.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Traffic {
    pub messages: u64,
    pub resends: u64,
    /// Packets that the recording holds twice.
    pub copies: u64,
    /// Messages whose numbers the recording lacks.
    pub missing: u64,
    /// Messages that snaplen cut.
    pub cut: u64,
    pub malformed: u64,
    /// Sent to the receiver from another machine, or with an id that the bench does not have.
    pub foreign: u64,
    #[serde(skip)]
    pub(super) first_fault: Option<String>,
}

impl Traffic {
    #[inline]
    pub(super) fn count(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Resend | Arrival::Stale => self.resends += 1,
            Arrival::Copy => self.copies += 1,
            Arrival::New | Arrival::AfterGap | Arrival::AfterRestart => self.messages += 1,
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct ConnectionSummary {
    pub id: u16,
    pub isote: u16,
    pub format: Format,
    /// The last one on the wire, or else the bench's.
    #[serde(rename = "active_wdt_ns", with = "as_nanos")]
    pub active_wdt: Duration,
    /// Attempts, whatever came of them.
    pub openings: u64,
    pub results: BTreeMap<String, u64>,
    pub frames: BySide<FrameCounts>,
    pub outage_count: u64,
    /// The first outages; `outage_count` counts them all.
    pub outages: Vec<Outage>,
    /// From a new DATA_OUT to the next new DATA_IN.
    pub response_time: Option<Spread>,
    /// ActiveWDT less the longest wait for a new DATA frame after which this side stayed open.
    #[serde(rename = "watchdog_margin_ns")]
    pub watchdog_margin: BySide<Option<i64>>,
    /// What looks wrong, but has a conforming explanation too.
    pub doubts: Vec<String>,
}

/// Each frame counts once, however many messages repeat it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FrameCounts {
    /// Frames whose CRC is shown to be right.
    pub valid: u64,
    /// Of those, the DATA frames.
    pub data: u64,
    pub bad: u64,
    #[serde(skip)]
    pub(super) seen: bool,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    #[serde(rename = "min_ns", with = "as_nanos")]
    pub min: Duration,
    #[serde(rename = "average_ns", with = "as_nanos")]
    pub average: Duration,
    #[serde(rename = "max_ns", with = "as_nanos")]
    pub max: Duration,
}

/// A time without process data, after there had been some.
#[derive(Clone, Debug, Serialize)]
pub struct Outage {
    /// The last new DATA frame before it.
    pub frame: u64,
    #[serde(rename = "time_ns")]
    pub time: Time,
    /// The first DATA_IN after it, unless the recording ends first.
    pub end_frame: Option<u64>,
    #[serde(rename = "duration_ns", with = "as_nanos")]
    pub duration: Duration,
    pub cause: String,
    pub silent_first: Option<Role>,
}

impl Analysis {
    /// Why the findings mean nothing, if the bench or its profile does not describe the recording.
    pub fn mismatch(&self) -> Option<String> {
        let traffic = || self.isote.iter().flat_map(|it| Role::ALL.map(|side| it.traffic.of(side)));
        let total = |count: fn(&Traffic) -> u64| traffic().map(count).sum::<u64>();
        let frames_seen = (self.connections.iter())
            .any(|connection| connection.frames.master.seen || connection.frames.slave.seen);
        if total(|it| it.cut) > 0 && !frames_seen && !self.connections.is_empty() {
            return Some("snaplen cut every message before the end of its first frame".into());
        }
        let structure = self.isote.iter().find_map(|isote| self.structure_mismatch(isote));
        let foreign = (total(|it| it.messages) == 0 && total(|it| it.foreign) > 0)
            .then(|| "no message to the bench's addresses has its sender and IsoTE id".into());
        structure.or(foreign).or_else(|| self.connections.iter().find_map(frame_mismatch))
    }

    /// True if no datagram went to any of the bench's addresses.
    pub fn is_empty(&self) -> bool {
        let mut traffic =
            self.isote.iter().flat_map(|it| Role::ALL.map(|side| it.traffic.of(side)));
        traffic.all(|it| it.messages + it.malformed + it.foreign + it.cut == 0)
    }

    /// Decides whether malformed messages mean that the bench is wrong. They do if the partner
    /// accepts them, or if both sides' messages are malformed. Otherwise they are the sender's
    /// fault.
    fn structure_mismatch(&self, isote: &IsoteSummary) -> Option<String> {
        Role::ALL.into_iter().find_map(|side| {
            let (own, other) = (isote.traffic.of(side), isote.traffic.of(side.other()));
            let partner_accepts_them = own.messages == 0
                && (self.connections.iter().filter(|connection| connection.isote == isote.id))
                    .any(|connection| connection.frames.of(side.other()).data > 2);
            let neither_fits = own.malformed > own.messages && other.malformed >= other.messages;
            let fault =
                own.first_fault.as_ref().filter(|_| partner_accepts_them || neither_fits)?;
            Some(format!("the {side}'s messages on IsoTE {} do not fit: {fault}", isote.id))
        })
    }
}

/// Decides whether bad frames mean that the profile is wrong. Frames change only when they are
/// answered, so many different bad frames on both sides are frames that the profile cannot read.
fn frame_mismatch(connection: &ConnectionSummary) -> Option<String> {
    let BySide { master, slave } = &connection.frames;
    let unreadable = |own: &FrameCounts, other: &FrameCounts| {
        own.bad > own.valid && other.bad >= other.valid && own.bad + other.bad >= 6
    };
    let one_sided = master.bad + master.valid == 0 || slave.bad + slave.valid == 0;
    // A side that retries its opening for ever changes its frame too, but then its partner sends
    // nothing but IDLE.
    let ignored = one_sided && master.seen && slave.seen;
    ((unreadable(master, slave) || unreadable(slave, master)) && !ignored).then(|| {
        let (bad, valid) = (master.bad + slave.bad, master.valid + slave.valid);
        format!("{bad} of connection {}'s {} frames are unreadable", connection.id, bad + valid)
    })
}
