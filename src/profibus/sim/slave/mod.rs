//! A simulated DP slave: its data link layer here, its services and its application beside it.

mod application;
mod services;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use self::application::Application;

use super::quirks::{Quirks, salvage};
use crate::engine::time::Time;
use crate::profibus::bench::Bench;
use crate::profibus::wire::{
    BROADCAST, DEFAULT_MIN_TSDR, Damage, Frame, Parameters, Piece, SC, SD2, Service, Telegram, fc,
    fcs,
};

const HANG: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    WaitPrm,
    WaitCfg,
    DataExch,
}

/// The last SRD request that was answered, kept in case its master repeats it.
struct Stored {
    master: u8,
    fcb: bool,
    answer: Vec<u8>,
}

pub struct Slave {
    bench: Arc<Bench>,
    quirks: Quirks,
    pub application: Application,
    pub station: u8,
    /// It hears nothing during this time, and is in Wait_Prm afterwards.
    pub away: Range<Time>,
    now: Time,
    state: State,
    owner: Option<u8>,
    parameters: Parameters,
    /// Prm_Fault, Cfg_Fault and Not_Supported.
    refusals: u32,
    /// The application has looked at the last Set_Prm or Chk_Cfg by this time.
    checked_at: Time,
    min_tsdr: u8,
    pub watchdog: Option<Duration>,
    watchdog_started: Time,
    expiries: u32,
    stored: Option<Stored>,
    damaged_in_a_row: u32,
    misses_next: bool,
    /// A DP-V1 answer that waits for the master's poll.
    acyclic_answer: Vec<u8>,
}

impl Slave {
    pub fn new(bench: Arc<Bench>, quirks: Quirks, station: u8) -> Slave {
        Slave {
            application: Application::new(bench.clone(), quirks.clone()),
            bench,
            quirks,
            station,
            away: Time(0)..Time(0),
            now: Time(0),
            state: State::WaitPrm,
            owner: None,
            parameters: Parameters::default(),
            refusals: 0,
            checked_at: Time(0),
            min_tsdr: DEFAULT_MIN_TSDR,
            watchdog: None,
            watchdog_started: Time(0),
            expiries: 0,
            stored: None,
            damaged_in_a_row: 0,
            misses_next: false,
            acyclic_answer: Vec::new(),
        }
    }

    fn has(&self, quirk: &str) -> bool {
        self.quirks.has(quirk)
    }

    /// Brings the timers up to `now`.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        let stopped = self.has("watchdog-stops-in-sync") && self.application.synced
            || self.has("watchdog-stops-in-clear") && self.application.cleared
            || self.has("watchdog-expires-once") && self.expiries > 0;
        let expiry = self.watchdog.map_or(Time::NEVER, |length| self.watchdog_started + length);
        if now >= expiry && !stopped {
            let owner = self.owner.filter(|_| self.has("expiry-keeps-master"));
            self.expiries += 1;
            self.fall_back(expiry, !self.has("outputs-hold-after-expiry"));
            self.owner = owner;
        }
        self.application.advance(now);
    }

    /// Goes to Wait_Prm, as of `time`.
    pub fn fall_back(&mut self, time: Time, outputs_go_safe: bool) {
        if self.state == State::DataExch {
            self.application.stop(time, outputs_go_safe);
        }
        (self.state, self.owner, self.watchdog) = (State::WaitPrm, None, None);
    }

    /// The answer to what was heard, and how long after its end that is sent.
    pub fn hear(&mut self, piece: &Piece, now: Time) -> Option<(Duration, Vec<u8>)> {
        self.advance(now);
        if self.away.contains(&now) {
            self.fall_back(now, true);
            return None;
        }
        let delay = match self.min_tsdr.into() {
            _ if self.has("answers-at-once") => 2,
            _ if self.has("min-tsdr-ignored") => DEFAULT_MIN_TSDR.into(),
            least if self.has("answers-late") => least + 2 * self.bench.rate.max_tsdr,
            least if self.has("leisurely") => u32::max(least, self.bench.rate.max_tsdr - 1),
            least => least,
        };
        let answer = match &piece.telegram {
            Ok(Telegram::Frame(frame)) => self.take(frame, &piece.bytes),
            Ok(Telegram::Token { to, .. }) => {
                (*to == self.station && self.has("answers-tokens")).then(|| vec![SC])
            }
            Ok(Telegram::ShortConfirmation) => self.has("answers-answers").then(|| vec![SC]),
            Err(damage) => self.take_damaged(*damage, &piece.bytes),
        };
        Some((self.bench.bits(delay), answer?))
    }

    fn take_damaged(&mut self, damage: Damage, bytes: &[u8]) -> Option<Vec<u8>> {
        self.damaged_in_a_row += 1;
        if self.has("damage-wears-it-out") && self.damaged_in_a_row > 15
            || self.has("damage-drops-exchange")
        {
            self.fall_back(self.now, true);
        }
        if self.has("damage-feeds-watchdog") {
            self.watchdog_started = self.now;
        }
        let frame = salvage(damage, bytes).filter(|frame| frame.to == self.station)?;
        let sent_fcs = bytes[bytes.len() - 2];
        let fcs_error = sent_fcs ^ frame.encode().iter().nth_back(1)?;
        let overlooked = match damage {
            Damage::Fcs if fcs_error == 0x80 && self.has("checks-seven-fcs-bits") => true,
            Damage::Fcs if sent_fcs == 0 && self.has("takes-zero-fcs") => true,
            _ => self.quirks.overlooks(damage),
        };
        match damage {
            _ if overlooked => return self.take(&frame, bytes),
            Damage::Fcs if self.has("refuses-bad-fcs") => {
                return Some(frame.answer(1, vec![]).encode());
            }
            Damage::Fcs if self.has("deaf-after-damage") => self.misses_next = true,
            Damage::Fcs if self.has("acts-on-bad-fcs") => drop(self.serve(&frame)),
            Damage::Fcs if self.has("damage-counts-for-fcb") => {
                self.stored.as_mut()?.fcb = frame.fcb()
            }
            _ => {}
        }
        None
    }

    fn take(&mut self, frame: &Frame, bytes: &[u8]) -> Option<Vec<u8>> {
        self.damaged_in_a_row = 0;
        if std::mem::take(&mut self.misses_next) {
            return None;
        }
        let is_mine = match frame.to {
            BROADCAST => frame.is_sdn() || self.has("answers-broadcasts"),
            126 if self.has("answers-delivery-address") => true,
            to if to & 0x3F == self.station & 0x3F && self.has("compares-six-address-bits") => true,
            to => to == self.station || self.has("answers-any-address"),
        };
        let from_owner = self.owner == Some(frame.from);
        let feeds = match frame.service() {
            _ if !is_mine => self.has("any-traffic-feeds-watchdog"),
            _ if !from_owner => self.has("any-master-feeds-watchdog"),
            Service::DataExchange => !self.has("exchange-does-not-feed-watchdog"),
            _ => !self.has("only-exchange-feeds-watchdog"),
        };
        if feeds {
            self.watchdog_started = self.now;
        }
        let eight_bytes = frame.encode_as(true).len() == 14;
        match frame.code() {
            _ if !is_mine && self.has("takes-others-outputs") => self.serve(frame).and(None),
            _ if !is_mine && self.has("finds-telegrams-in-data") => {
                let inner =
                    Frame::read_unchecked(&frame.data).filter(|it| it.to == self.station)?;
                self.take(&inner, &frame.data)
            }
            _ if !is_mine => None,
            _ if !frame.is_request() => self.has("answers-answers").then(|| vec![SC]),
            _ if eight_bytes && self.has(if bytes[0] == SD2 { "needs-sd3" } else { "no-sd3" }) => {
                None
            }
            _ if bytes.len() > 250 && self.has("longest-telegram-hangs") => {
                self.away = self.now..self.now + HANG;
                None
            }
            fc::FDL_STATUS => {
                if self.has("status-counts-for-fcb") {
                    self.stored.iter_mut().for_each(|stored| stored.fcb ^= true);
                }
                let kind = if self.has("status-says-master") { 0x20 } else { 0 };
                (!self.has("no-fdl-status")).then(|| frame.answer(kind, Vec::new()).encode())
            }
            fc::SDN_LOW | fc::SDN_HIGH => {
                if frame.service() == Service::GlobalControl {
                    self.global_control(frame);
                }
                (frame.to != BROADCAST && self.has("answers-sdn")).then(|| vec![SC])
            }
            fc::SRD_LOW if self.has("needs-high-priority") => None,
            fc::SRD_LOW | fc::SRD_HIGH => self.take_srd(frame),
            _ => None,
        }
    }

    fn take_srd(&mut self, request: &Frame) -> Option<Vec<u8>> {
        let repeated = self.stored.as_ref().filter(|stored| {
            (request.fcv() || self.has("fcv-ignored") && request.service() == Service::DataExchange)
                && (stored.master == request.from || self.has("one-fcb-for-all-masters"))
                && stored.fcb == request.fcb()
        });
        match repeated {
            Some(_) if self.has("retry-unanswered") => return None,
            Some(_) if self.has("retry-acts-again") => {}
            Some(_) if self.has("retry-answered-afresh") && request.dsap.is_some() => {}
            Some(stored) => return Some(stored.answer.clone()),
            None => {}
        }
        let answer = match self.serve(request)? {
            // SC stands for every positive answer that has no data.
            (fc::DL, data) if data.is_empty() => vec![SC],
            (status, data) => self.encode(request, request.answer(status, data)),
        };
        self.stored =
            Some(Stored { master: request.from, fcb: request.fcb(), answer: answer.clone() });
        Some(answer)
    }

    fn encode(&self, request: &Frame, mut answer: Frame) -> Vec<u8> {
        let is_get_cfg = request.service() == Service::GetCfg;
        if is_get_cfg && self.has("saps-not-swapped") {
            (answer.dsap, answer.ssap) = (request.dsap, request.ssap);
        }
        if is_get_cfg && self.has("answers-to-its-owner") {
            answer.to = self.owner.unwrap_or(answer.to);
        }
        if answer.code() == fc::DL && self.has("answers-as-master") {
            answer.control |= fc::STATION_TYPE;
        }
        let mut bytes = answer.encode_as(self.has("sd3"));
        let fcs_at = bytes.len() - 2;
        if is_get_cfg && self.has("fcs-includes-header") {
            bytes[fcs_at] = fcs(&bytes[..fcs_at]);
        }
        bytes.repeat(if is_get_cfg && self.has("answers-twice") { 2 } else { 1 })
    }
}
