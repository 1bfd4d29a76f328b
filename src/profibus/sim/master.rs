//! A simulated class 1 master with one slave.

use std::sync::Arc;
use std::time::Duration;

use super::quirks::{Quirks, salvage};
use crate::engine::time::Time;
use crate::link::serial::LineInfo;
use crate::profibus::bench::Bench;
use crate::profibus::wire::diagnosis::{self, CFG_FAULT, NO_MASTER, NOT_SUPPORTED, PRM_FAULT};
use crate::profibus::wire::parameters::{LOCK_REQ, WD_BASE, WD_ON, watchdog_factors};
use crate::profibus::wire::{
    BROADCAST, Diagnosis, Frame, Parameters, Piece, SYNC_BITS, Service, Telegram, command, fc,
};

const CONTROL_PERIOD: Duration = Duration::from_millis(500);
const SHORTEST_CYCLE: Duration = Duration::from_millis(2);

/// The request that the master makes next.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Status,
    FirstDiagnosis,
    GetCfg,
    SetPrm,
    ChkCfg,
    /// Slave_Diag until the slave is ready.
    Diagnosis,
    Exchange,
}

pub struct Master {
    bench: Arc<Bench>,
    quirks: Quirks,
    line: LineInfo,
    phase: Phase,
    /// The FCB of the next request, or `None` for a first request.
    fcb: Option<bool>,
    /// The request that waits for its answer, and the retries that it has had.
    pending: Option<Frame>,
    retries: u8,
    /// When it next sends, or else stops waiting for an answer.
    pub deadline: Time,
    last_poll: Time,
    polls: u32,
    /// The command that was last announced, and when.
    announced: (u8, Time),
    token_is_due: bool,
    pub outputs: Vec<u8>,
    pub inputs: Vec<u8>,
    pub clear: bool,
}

impl Master {
    pub fn new(bench: Arc<Bench>, quirks: Quirks, line: LineInfo, now: Time) -> Master {
        let mut master = Master {
            outputs: vec![0; bench.slave.lengths.outputs],
            inputs: vec![0; bench.slave.lengths.inputs],
            bench,
            quirks,
            line,
            phase: Phase::Status,
            fcb: None,
            pending: None,
            retries: 0,
            deadline: now,
            last_poll: Time(0),
            polls: 0,
            announced: (0, Time(0)),
            token_is_due: false,
            clear: false,
        };
        master.start_over();
        master
    }

    fn has(&self, quirk: &str) -> bool {
        self.quirks.has(quirk)
    }

    fn start_over(&mut self) {
        self.phase = match () {
            _ if self.has("no-first-diagnosis") => Phase::SetPrm,
            _ if self.has("token-ring") => Phase::Status,
            _ => Phase::FirstDiagnosis,
        };
    }

    fn slot_time(&self) -> Duration {
        let slave_needs = self.bench.max_tsdr() + self.line.bits(SYNC_BITS);
        // On a line that is not physical, the other end is a program that is sometimes late.
        let slack = if self.line.physical { Duration::ZERO } else { 2 * self.bench.cycle_time };
        match self.has("slot-time-short") {
            true => self.line.bits(40),
            false => {
                self.line.bits(self.bench.rate.slot_time).max(slave_needs)
                    + 2 * self.line.latency
                    + slack
            }
        }
    }

    /// Something is arriving, so the slot time no longer runs and the line is not idle.
    pub fn line_is_busy(&mut self, now: Time) {
        let quiet =
            if self.pending.is_some() { self.line.longest_pause() } else { self.idle_time() };
        self.deadline = self.deadline.max(now + quiet);
    }

    fn idle_time(&self) -> Duration {
        self.line.bits(if self.has("no-idle-time") { 5 } else { SYNC_BITS + 2 })
    }

    pub fn poll(&mut self, now: Time) -> Option<Vec<u8>> {
        if now < self.deadline {
            return None;
        }
        let unanswered = self.pending.take();
        let request = unanswered.and_then(|request| self.retry(request, now));
        let bytes = match request {
            Some(request) => self.send(request),
            None => self.next_telegram(now)?,
        };
        let wait = if self.pending.is_some() { self.slot_time() } else { self.idle_time() };
        self.deadline = now + self.line.characters(bytes.len()) + wait;
        Some(bytes)
    }

    fn retry(&mut self, mut request: Frame, now: Time) -> Option<Frame> {
        let limit = self.bench.retries.unwrap_or(if self.has("token-ring") { 3 } else { 1 });
        let limit = match () {
            _ if self.has("never-retries") => 0,
            _ if self.has("retries-too-often") => limit + 20,
            _ => limit,
        };
        if !request.fcv() && self.has("first-request-counts") {
            self.fcb = Some(false);
        }
        if request.fcv() && self.retries < limit {
            self.retries += 1;
            if self.has("retry-toggles-fcb") {
                request.control ^= fc::FCB;
                self.fcb = Some(request.fcb());
            }
            return Some(request);
        }
        if request.fcv() {
            self.fcb = self.fcb.filter(|_| self.has("keeps-fcb-after-giving-up"));
            if self.has("gives-up-for-good") && self.phase == Phase::Exchange {
                self.last_poll = now + Duration::from_secs(15);
            }
        }
        self.retries = 0;
        self.start_over();
        None
    }

    fn send(&mut self, request: Frame) -> Vec<u8> {
        let bytes = request.encode_as(self.has("sd3"));
        self.pending = Some(request);
        bytes
    }

    fn next_telegram(&mut self, now: Time) -> Option<Vec<u8>> {
        let (own, slave) = (self.bench.master_station(), self.bench.slave_station());
        let state = if self.clear && !self.has("clear-unannounced") { command::CLEAR } else { 0 };
        let periodic = now >= self.announced.1 + CONTROL_PERIOD && !self.has("minimal");
        if (state != self.announced.0 || periodic)
            && !(self.has("operate-unannounced") && state == 0)
        {
            self.announced = (state, now);
            let data = vec![state | u8::from(self.has("control-reserved-bit")), 0];
            return Some(Frame::request(Service::GlobalControl, own, BROADCAST, data).encode());
        }
        if std::mem::take(&mut self.token_is_due) {
            return Some(vec![0xDC, own, own]);
        }
        let interval = match () {
            _ if self.has("polls-too-fast") => Duration::ZERO,
            _ if self.has("pauses-beyond-watchdog") && self.polls.is_multiple_of(20) => {
                self.bench.slave.watchdog.unwrap_or_default() * 3 / 2
            }
            _ if self.has("leisurely") => {
                self.bench.slave.min_interval.max(2 * self.bench.cycle_time)
            }
            _ => self.bench.slave.min_interval.max(SHORTEST_CYCLE),
        };
        if now < self.last_poll + interval {
            self.deadline = self.last_poll + interval;
            return None;
        }
        (self.last_poll, self.polls, self.token_is_due) =
            (now, self.polls + 1, self.has("token-ring"));
        if self.has("leisurely") && self.phase == Phase::Exchange && self.polls.is_multiple_of(7) {
            self.phase = Phase::Diagnosis;
        }
        let (service, data) = match self.phase {
            Phase::Status => {
                return Some(self.send(Frame::request(Service::FdlStatus, own, slave, vec![])));
            }
            Phase::FirstDiagnosis | Phase::Diagnosis => (Service::SlaveDiag, Vec::new()),
            Phase::GetCfg => (Service::GetCfg, Vec::new()),
            Phase::SetPrm => (Service::SetPrm, self.parameters().encode()),
            Phase::ChkCfg => {
                let mut identifiers = self.bench.slave.configuration.clone();
                identifiers.extend(self.has("extra-identifier").then_some(0));
                (Service::ChkCfg, identifiers)
            }
            Phase::Exchange => (Service::DataExchange, self.output_data()),
        };
        let mut request = Frame::request(service, own, slave, data);
        request.control |= match self.fcb {
            None if self.has("first-request-has-fcv") => fc::FCV | fc::FCB,
            None if self.has("first-request-fcb-zero") => 0,
            None => fc::FCB,
            Some(_) if self.has("never-sets-fcv") => fc::FCB,
            Some(fcb) => fc::FCV | if fcb { fc::FCB } else { 0 },
        };
        if self.has("sd3") {
            request.control = request.control & 0xF0 | fc::SRD_LOW;
        }
        if self.has("wrong-master-sap") {
            request.ssap = request.ssap.map(|sap| sap - 1);
        }
        Some(self.send(request))
    }

    fn parameters(&self) -> Parameters {
        let slave = &self.bench.slave;
        let watchdog = slave.watchdog.filter(|time| !time.is_zero() && !self.has("no-wd-on"));
        let time = watchdog.unwrap_or_default() * if self.has("watchdog-doubled") { 2 } else { 1 };
        let status = [
            (LOCK_REQ, !self.has("no-lock-request")),
            (WD_ON, watchdog.is_some()),
            (0x01, self.has("prm-reserved-bit")),
        ];
        let cut = usize::from(self.has("user-bytes-cut")).min(slave.user_parameters.len());
        Parameters {
            status: status.iter().filter(|(_, set)| *set).fold(0, |all, (bit, _)| all | bit),
            factors: watchdog_factors(time, WD_BASE).unwrap_or([255; 2]),
            min_tsdr: slave.min_tsdr,
            ident: if self.has("sends-ident-swapped") {
                slave.ident.swap_bytes()
            } else {
                slave.ident
            },
            groups: 0,
            user: slave.user_parameters[..slave.user_parameters.len() - cut].to_vec(),
        }
    }

    fn output_data(&self) -> Vec<u8> {
        let mut data = match self.clear && !self.has("clear-keeps-outputs") {
            true if self.bench.slave.fail_safe => Vec::new(),
            true => vec![0; self.outputs.len()],
            false => self.outputs.clone(),
        };
        if self.has("sends-outputs-reversed") {
            data.reverse();
        }
        data.extend(self.has("one-output-byte-more").then_some(0));
        data
    }

    pub fn hear(&mut self, piece: &Piece, now: Time) {
        let frame = match &piece.telegram {
            Ok(Telegram::Frame(frame)) if frame.is_request() => return,
            Ok(Telegram::Frame(_)) if piece.bytes.len() == 14 && self.has("no-sd3") => return,
            Ok(Telegram::Frame(frame)) => Some(frame.clone()),
            Ok(Telegram::ShortConfirmation) => None,
            Err(damage) if self.quirks.overlooks(*damage) => {
                let Some(frame) = salvage(*damage, &piece.bytes) else { return };
                Some(frame)
            }
            Err(_) if self.has("noise-hangs-it") && self.pending.is_some() => {
                return self.hang(now);
            }
            Ok(Telegram::Token { .. }) | Err(_) => return,
        };
        let Some(request) = &self.pending else { return };
        let fits = |it: &Frame| (it.from, it.to) == (request.to, request.from);
        if !frame.as_ref().is_none_or(fits) && !self.has("takes-any-stations-answer") {
            return;
        }
        if request.is_srd() {
            let stuck =
                self.has("fcb-never-toggles") || self.has("fcb-sticks-after-sc") && frame.is_none();
            self.fcb = Some(request.fcb() == stuck);
        }
        (self.pending, self.retries, self.deadline) = (None, 0, now + self.idle_time());
        self.proceed(frame.unwrap_or(Frame { control: fc::DL, ..Frame::default() }), now);
    }

    fn hang(&mut self, now: Time) {
        self.deadline = now + Duration::from_secs(15);
    }

    fn proceed(&mut self, answer: Frame, now: Time) {
        if answer.data.len() > 200 && answer.ssap.is_some() && self.has("long-diagnosis-hangs-it") {
            self.hang(now);
        }
        self.phase = match (self.phase, Diagnosis::decode(&answer.data)) {
            (Phase::Status, _) => Phase::FirstDiagnosis,
            (Phase::FirstDiagnosis, Some(diagnosis)) if self.is_taken(&diagnosis) => self.phase,
            (Phase::FirstDiagnosis, Some(_)) if self.has("token-ring") => Phase::GetCfg,
            (Phase::FirstDiagnosis, Some(_)) | (Phase::GetCfg, _) => Phase::SetPrm,
            (Phase::SetPrm, _) if self.has("no-chk-cfg") => Phase::Diagnosis,
            (Phase::SetPrm, _) => Phase::ChkCfg,
            (Phase::ChkCfg, _) if self.has("no-second-diagnosis") => Phase::Exchange,
            (Phase::ChkCfg, _) => Phase::Diagnosis,
            (Phase::Diagnosis, Some(diagnosis)) => self.after_diagnosis(&diagnosis),
            (Phase::Exchange, _) => self.after_exchange(answer),
            (phase, None) => phase,
        };
    }

    fn is_taken(&self, diagnosis: &Diagnosis) -> bool {
        ![NO_MASTER, self.bench.master_station()].contains(&diagnosis.master)
            && !self.has("ignores-lock")
    }

    fn after_diagnosis(&self, diagnosis: &Diagnosis) -> Phase {
        let ignored = [
            (PRM_FAULT, "ignores-prm-fault"),
            (CFG_FAULT, "ignores-cfg-fault"),
            (NOT_SUPPORTED, "ignores-not-supported"),
        ];
        match () {
            _ if ignored.iter().any(|(bit, quirk)| diagnosis.has(*bit) && self.has(quirk)) => {
                Phase::Exchange
            }
            _ if diagnosis.has(diagnosis::PRM_REQ) && self.has("ignores-prm-req") => {
                Phase::Exchange
            }
            _ if diagnosis.has(diagnosis::REFUSALS) || self.is_taken(diagnosis) => {
                Phase::FirstDiagnosis
            }
            _ if diagnosis.has(diagnosis::PRM_REQ) => Phase::SetPrm,
            _ if diagnosis.has(diagnosis::NOT_READY) && !self.has("ignores-not-ready") => {
                Phase::Diagnosis
            }
            _ if diagnosis.has(diagnosis::STAT_DIAG) && !self.has("ignores-stat-diag") => {
                Phase::Diagnosis
            }
            _ if !diagnosis.extended.is_empty() && self.has("blocks-stop-exchange") => {
                Phase::Diagnosis
            }
            _ => Phase::Exchange,
        }
    }

    fn after_exchange(&mut self, mut answer: Frame) -> Phase {
        if answer.code() == fc::RS && !self.has("ignores-rs") {
            return if self.has("minimal") { Phase::SetPrm } else { Phase::Diagnosis };
        }
        let flagged = answer.code() == fc::DH && !self.has("ignores-flag");
        if self.has("takes-any-input-length") {
            answer.data.resize(self.inputs.len(), 0);
        }
        if self.has("takes-inputs-reversed") {
            answer.data.reverse();
        }
        if answer.data.len() == self.inputs.len() {
            self.inputs = answer.data;
        }
        if flagged { Phase::Diagnosis } else { Phase::Exchange }
    }
}
