//! What one side of a flow has sent and been given, and what the relay has learned of it.

use std::rc::Rc;
use std::time::Duration;

use super::pattern::Sent;
use super::signs::Signs;
use super::style::SendingStyle;
use crate::engine::runner::Stamp;
use crate::engine::time::Time;

/// The log drops its older half at this length, which keeps memory flat in a long wait.
const LONGEST_LOG: usize = 1 << 16;

/// How the relay tells whether a side's connection is open.
#[derive(Clone, Debug)]
pub enum Indicator {
    /// The lab reads a variable.
    Variable,
    /// The side's own datagrams change when it closes.
    Signs(Rc<Signs>),
    /// The side answers the datagram that it was waiting for only while it is open.
    Answer(Rc<SendingStyle>),
    /// Nothing tells. A side that sends has a style all the same.
    Hidden(Option<Rc<SendingStyle>>),
}

#[derive(Default)]
pub struct SideMonitor {
    /// The side's datagrams, oldest first. Only the flow under test has a log.
    log: Option<Vec<Sent>>,
    /// When the side was first given its newest valid payload, and last given any valid one.
    pub newest_valid: Stamp,
    pub last_valid: Stamp,
    pub newest_serial: u64,
    pub last_false: (Stamp, Vec<u8>),
    pub indicator: Option<Indicator>,
    /// How often the relay has tried to find signs or answers.
    pub times_learned: u32,
    /// Its datagrams changed in an outage and never changed back, so it may have stayed closed.
    pub may_have_latched: bool,
    /// The first datagram with the signs of a closing, since a reader last cleared this.
    pub seen_closed: Option<Stamp>,
    /// What the latest read of the side's variable took, if that was too long.
    pub slow_read: Option<Duration>,
}

impl SideMonitor {
    pub fn keep_log(&mut self, is_wanted: bool) {
        self.log = is_wanted.then(Vec::new);
    }

    pub fn heard(&mut self, at: Stamp, serial: u64, payload: &[u8]) {
        if matches!(&self.indicator, Some(Indicator::Signs(signs)) if signs.shows_closed(payload)) {
            self.seen_closed.get_or_insert(at);
        }
        let Some(log) = &mut self.log else { return };
        if log.len() == LONGEST_LOG {
            log.drain(..LONGEST_LOG / 2);
        }
        log.push(Sent { at, serial, payload: payload.to_vec() });
    }

    pub fn given_valid(&mut self, at: Stamp, serial: u64) {
        self.last_valid = at;
        if serial > self.newest_serial {
            (self.newest_valid, self.newest_serial) = (at, serial);
        }
    }

    /// The side's last datagram up to this time, and those that followed.
    pub fn split_at(&self, time: Time) -> (Option<&Sent>, &[Sent]) {
        let log = self.log.as_deref().unwrap_or_default();
        let (before, after) = log.split_at(log.partition_point(|sent| sent.at.time <= time));
        (before.last(), after)
    }

    pub fn since(&self, time: Time) -> &[Sent] {
        self.split_at(time).1
    }

    pub fn latest_payload(&self) -> Vec<u8> {
        self.split_at(Time::NEVER).0.map(|sent| sent.payload.clone()).unwrap_or_default()
    }

    /// Whether these datagrams look like an open connection's, as far as the relay can tell.
    pub fn looks_running(&self, sent: &[Sent]) -> bool {
        match &self.indicator {
            Some(Indicator::Signs(signs)) => {
                signs.style.is_exchanging(sent)
                    && sent.iter().all(|it| signs.looks_open(&it.payload))
            }
            Some(Indicator::Answer(style)) => style.is_exchanging(sent),
            _ => true,
        }
    }
}
