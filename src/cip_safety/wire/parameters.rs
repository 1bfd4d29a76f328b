//! What a SafetyOpen and its reply settle for a connection.

use std::time::Duration;

use super::forward_open::{ForwardOpen, OpenReply};
use super::identifiers::{Role, Triad};
use super::message::{Codec, DataMessage, Format, SHORT_MESSAGE_LEN};
use super::safety_segment::{ExtendedStamp, SafetySegment};

/// The unit of time stamps.
pub const TICK: Duration = Duration::from_micros(128);

/// The whole ticks in a duration.
pub fn ticks(duration: Duration) -> i64 {
    // The checker calls this for each packet, and a division of 128 bits is slow.
    duration.as_nanos().min(i64::MAX as u128) as i64 / TICK.as_nanos() as i64
}

#[derive(Clone, Copy, Debug)]
pub struct SafetyParameters {
    pub segment: SafetySegment,
    pub producer: Role,
    pub multicast: bool,
    pub pid: Triad,
    pub cid: Triad,
    /// The length of a data message, without a time correction.
    pub message_len: usize,
    pub data_len: usize,
    pub epi: Duration,
    pub initial: ExtendedStamp,
}

impl SafetyParameters {
    /// Fails with the side that left something out, and what.
    pub fn new(open: &ForwardOpen, reply: &OpenReply) -> Result<Self, (Role, &'static str)> {
        let segment =
            open.safety().ok_or((Role::Originator, "a safety segment in a known format"))?;
        let answer = reply.safety.ok_or((Role::Target, "an application reply of 10 bytes"))?;
        let initial = match segment.format {
            Format::Base => ExtendedStamp::default(),
            Format::Extended => {
                answer.initial.ok_or((Role::Target, "an initial time stamp and rollover count"))?
            }
        };
        let producer = open.producer();
        let direction = open.sent_by(producer);
        let multicast = direction.is_multicast();
        let message_len = direction.size.saturating_sub(SHORT_MESSAGE_LEN * usize::from(multicast));
        let data_len = DataMessage::parse(&vec![0; message_len])
            .map(|message| message.data.len())
            .ok_or((Role::Originator, "the size of a safety message"))?;
        let (pid, cid) = match producer {
            Role::Originator => (open.triad, answer.target),
            Role::Target => (answer.target, open.triad),
        };
        let epi =
            Some(reply.sent_by(producer).1).filter(|api| !api.is_zero()).unwrap_or(direction.rpi);
        Ok(SafetyParameters {
            segment,
            producer,
            multicast,
            pid,
            cid,
            message_len,
            data_len,
            epi,
            initial,
        })
    }

    pub fn data_codec(&self) -> Codec {
        Codec::new(self.segment.format, self.pid)
    }

    pub fn coordination_codec(&self) -> Codec {
        Codec::new(self.segment.format, self.cid)
    }

    pub fn is_extended(&self) -> bool {
        self.segment.format == Format::Extended
    }

    pub fn time_expectation(&self) -> Duration {
        TICK * self.segment.time_expectation.into()
    }

    pub fn ping_interval(&self) -> Duration {
        self.epi * self.segment.ping_multiplier.into()
    }

    /// How long a producer goes on without a time coordination.
    pub fn coordination_timeout(&self) -> Duration {
        self.ping_interval() * (u32::from(self.segment.timeout_multiplier) + 2)
    }

    /// The ticks by which the two clocks may drift apart between time coordinations.
    pub fn drift(&self) -> i64 {
        let span = self.ping_interval() * (u32::from(self.segment.timeout_multiplier) + 1);
        span.as_micros().div_ceil(320_000).max(1) as i64
    }
}
