//! Who a finding is held against, and the figures of a capture.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Serialize;

use crate::cip_safety::wire::{Format, Role};
use crate::engine::finding::Sender;
use crate::engine::time::{Human, Time, as_nanos};

/// A packet's place in the capture.
#[derive(Clone, Copy, Debug, Default)]
pub struct At {
    pub frame: u64,
    pub time: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Party {
    pub side: Role,
    pub address: Ipv4Addr,
    /// The connection serial number of the Forward_Open.
    pub connection: Option<u16>,
}

impl Sender for Party {}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.connection {
            Some(serial) => write!(f, "{}, connection {serial}: the {}", self.address, self.side),
            None => write!(f, "{}: the {}", self.address, self.side),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    pub explicit_messages: u64,
    /// Those of them that came from a target.
    pub replies: u64,
    pub refused_openings: u64,
    pub io_packets: u64,
    /// I/O whose opening is not in the capture, so that nothing says what it should be.
    pub unknown_io_packets: u64,
    /// Those of them that have the shape of a safety data message.
    pub unknown_safety_packets: u64,
    /// Packets of which the capture kept only the start.
    pub cut_packets: u64,
    pub connections: Vec<ConnectionSummary>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ConnectionSummary {
    pub connection: u16,
    pub originator: Ipv4Addr,
    pub target: Ipv4Addr,
    /// Such as `safety output` or `class 1`.
    pub kind: String,
    pub format: Option<Format>,
    pub opened_in_frame: u64,
    pub closed_in_frame: Option<u64>,
    pub from_originator: Flow,
    pub from_target: Flow,
    /// In the consumer's time, as far as its time coordinations tell it.
    #[serde(rename = "greatest_age_ns", with = "as_nanos::optional")]
    pub greatest_age: Option<Duration>,
}

/// The packets in one direction of a connection.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Flow {
    pub packets: u64,
    pub invalid: u64,
    /// Sequence numbers that were skipped.
    pub missing: u64,
    #[serde(rename = "longest_gap_ns", with = "as_nanos")]
    pub longest_gap: Duration,
    pub dscp: u8,
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Flow { packets, invalid, missing, longest_gap, dscp } = *self;
        write!(f, "{packets} packets")?;
        if packets > 0 {
            write!(
                f,
                ", {invalid} invalid, {missing} missing, longest gap {}, DSCP {dscp}",
                Human(longest_gap)
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for it in &self.connections {
            let format = it.format.map_or(String::new(), |format| format!(", {format} format"));
            let ConnectionSummary { connection, originator, target, kind, .. } = it;
            write!(
                f,
                "connection {connection}, {originator} to {target}: {kind}{format}, opened in frame {}",
                it.opened_in_frame
            )?;
            it.closed_in_frame.map_or(Ok(()), |frame| write!(f, ", closed in frame {frame}"))?;
            writeln!(f, "\n  O->T  {}\n  T->O  {}", it.from_originator, it.from_target)?;
            it.greatest_age
                .map_or(Ok(()), |age| writeln!(f, "  greatest age of the data {}", Human(age)))?;
        }
        let Summary { explicit_messages, refused_openings, io_packets, .. } = self;
        writeln!(
            f,
            "{explicit_messages} messages on TCP, {refused_openings} refused openings, {io_packets} I/O packets"
        )?;
        if self.unknown_io_packets > 0 {
            writeln!(
                f,
                "{} I/O packets were not checked, because the capture lacks their opening",
                self.unknown_io_packets
            )?;
        }
        if self.cut_packets > 0 {
            writeln!(
                f,
                "{} packets were not checked, because the capture kept only their start",
                self.cut_packets
            )?;
        }
        Ok(())
    }
}
