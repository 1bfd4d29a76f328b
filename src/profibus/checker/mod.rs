//! The passive checker: pairs requests with answers, and holds both sides against the rules.

mod form;
mod hex_log;
mod history;
pub mod listing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use hex_log::HexLog;
use serde::Serialize;

use self::form::Request;
use self::history::History;
use super::bench::Bench;
use super::wire::{BROADCAST, Damage, Frame, Piece, Service, Telegram, fc, spaced};
use crate::engine::finding::{Finding, Findings, Sender, Violation};

/// An answer may be late by this many requests, and still be taken for theirs.
const UNANSWERED_KEPT: usize = 64;

#[derive(Default)]
pub struct Counts {
    pub requests: u64,
    pub answers: u64,
    pub tokens: u64,
    pub damaged: u64,
    pub masters: BTreeSet<u8>,
    /// The Data_Exchange answers of each slave that has answered at all.
    pub exchanges: BTreeMap<u8, u64>,
}

#[derive(Default)]
pub struct Checker {
    /// `None` in a test, whose steps judge the order of things, and whose record has no gaps.
    history: Option<History>,
    findings: Findings<Station>,
    pub counts: Counts,
    pending: Option<Request>,
    unanswered: VecDeque<Frame>,
    /// The last request that was answered. A retry of it may get that answer again.
    answered: Option<Frame>,
    /// The piece before this one, if it was damaged.
    damaged: Option<(u64, Damage, Option<Frame>)>,
    /// The damage that a slave's last answer to a service had.
    damaged_answers: BTreeMap<(u8, Service), Damage>,
}

/// The station that a finding is against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Station {
    pub side: &'static str,
    pub station: u8,
}

impl Sender for Station {}

impl fmt::Display for Station {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "station {}: the {}", self.station, self.side)
    }
}

fn slave(station: u8) -> Station {
    Station { side: "slave", station }
}

fn master(station: u8) -> Station {
    Station { side: "master", station }
}

impl Checker {
    /// A checker for a recording. Without `timed`, the rules about time are left out.
    pub fn for_recording(bench: Option<Arc<Bench>>, timed: bool) -> Checker {
        Checker { history: Some(History::new(bench, timed)), ..Checker::default() }
    }

    pub fn take_findings(&mut self) -> Vec<Finding<Station>> {
        match self.history {
            Some(_) => self.findings.take(),
            None => std::mem::take(&mut self.findings).take(),
        }
    }

    pub fn feed(&mut self, number: u64, piece: &Piece) {
        let damaged = self.damaged.take();
        match &piece.telegram {
            Err(damage) => self.take_damaged(number, *damage, &piece.bytes),
            Ok(Telegram::Token { .. }) => {
                self.counts.tokens += 1;
                self.close_pending();
            }
            Ok(Telegram::Frame(frame)) if frame.is_request() => {
                self.counts.requests += 1;
                self.counts.masters.insert(frame.from);
                self.close_pending();
                let same_fcb = |it: &mut Frame| {
                    (it.from, it.to, it.fcb(), true)
                        == (frame.from, frame.to, frame.fcb(), frame.fcv())
                };
                self.unanswered.extend(self.answered.clone().take_if(same_fcb));
                let request = Request { number, time: piece.time, frame: frame.clone() };
                let past = self.history.as_mut().map(|history| history.request(&request));
                for violation in form::request(&request).into_iter().chain(past.flatten()) {
                    self.findings.report(master(frame.from), violation);
                }
                self.pending = Some(request);
            }
            Ok(_) => {
                self.counts.answers += 1;
                match (damaged, piece.frame()) {
                    (Some((at, damage, Some(request))), answer) if request.is_request() => {
                        self.answered_damaged(number, (at, damage, &request), answer);
                    }
                    (damaged, answer) => self.take_answer(number, answer, damaged.is_some()),
                }
            }
        }
    }

    fn close_pending(&mut self) {
        let waiting = self.pending.take().map(|it| it.frame).filter(|it| !it.is_sdn());
        self.unanswered.extend(waiting);
        while self.unanswered.len() > UNANSWERED_KEPT {
            self.unanswered.pop_front();
        }
    }

    /// Marks a violation that a telegram missing from a recording could explain.
    fn unless_lost(&self, violation: Violation) -> Violation {
        if self.history.is_some() { violation.timing(Duration::ZERO) } else { violation }
    }

    fn take_damaged(&mut self, number: u64, damage: Damage, bytes: &[u8]) {
        self.counts.damaged += 1;
        let frame = Frame::read_unchecked(bytes).filter(|_| damage.leaves_framing());
        let request = self.pending.as_ref().map(|request| &request.frame);
        match request.zip(frame.as_ref()).filter(|(request, answer)| request.fits(Some(answer))) {
            // Noise does not do the same to two answers in a row, and leave their parity right.
            Some((request, _)) => {
                let earlier = self.damaged_answers.insert((request.to, request.service()), damage);
                if earlier == Some(damage) {
                    let action =
                        format!("keeps answering {} with {damage}", request.service().name());
                    let violation = Violation::new(damage.requirement(), number, action)
                        .wanted("a valid telegram", spaced(bytes));
                    self.findings.report(slave(request.to), violation.timing(Duration::ZERO));
                }
            }
            None if frame.as_ref().is_some_and(Frame::is_request) => self.close_pending(),
            None => {}
        }
        self.history.iter_mut().for_each(History::forget);
        self.damaged = Some((number, damage, frame));
    }

    fn answered_damaged(
        &mut self,
        number: u64,
        damaged: (u64, Damage, &Frame),
        answer: Option<&Frame>,
    ) {
        let (at, damage, request) = damaged;
        if self.history.is_some() && request.fits(answer) {
            let violation =
                Violation::new("FDL-8", number, format!("answered a request with {damage}"));
            let violation = violation.wanted("no answer", "an answer").related(at);
            self.findings.report(slave(request.to), self.unless_lost(violation));
        }
    }

    fn take_answer(&mut self, number: u64, answer: Option<&Frame>, follows_damage: bool) {
        let expects_one = |it: &Request| !it.frame.is_sdn() && it.frame.to != BROADCAST;
        if let Some(request) = self.pending.take_if(|it| expects_one(it) && it.frame.fits(answer)) {
            // This SC may be noise, with the real answer still to come.
            self.unanswered.extend(answer.is_none().then(|| request.frame.clone()));
            return self.judge_pair(&request, number, answer);
        }
        if let Some(late) = self.unanswered.iter().position(|request| request.fits(answer)) {
            self.unanswered.remove(late);
            return self.history.iter_mut().for_each(History::forget);
        }
        // SC has no checksum and no sender, and damage may hide the request.
        let Some(answer) = answer.filter(|_| !follows_damage) else { return };
        let addresses = |it: &Frame| {
            let sap = |sap: Option<u8>| sap.map(|sap| format!(" SAP {sap}")).unwrap_or_default();
            format!("from {}{} to {}{}", it.from, sap(it.ssap), it.to, sap(it.dsap))
        };
        let violation = match self.pending.take() {
            Some(request) if expects_one(&request) => {
                Violation::new("FDL-10", number, "answered with other addresses or SAPs")
                    .wanted(addresses(&request.frame.answer(0, vec![0])), addresses(answer))
                    .related(request.number)
            }
            Some(request) => {
                let id = if request.frame.is_sdn() { "FDL-13" } else { "FDL-9" };
                let violation = Violation::new(id, number, "answered an SDN or a broadcast");
                violation.wanted("no answer", "an answer").related(request.number)
            }
            // A recording may begin between a request and its answer.
            None if self.counts.requests == 0 => return,
            None => Violation::new("FDL-9", number, "spoke without being asked")
                .wanted("silence", "an answer"),
        };
        self.findings.report(slave(answer.from), self.unless_lost(violation));
    }

    fn judge_pair(&mut self, request: &Request, number: u64, answer: Option<&Frame>) {
        let (station, service) = (request.frame.to, request.frame.service());
        let confirmation = request.frame.answer(fc::DL, Vec::new());
        // Answers keep their order, so no earlier request of another service will get one now.
        if answer.is_some_and(|answer| !answer.data.is_empty()) {
            self.unanswered.retain(|earlier| earlier.service() == service && earlier.to == station);
        }
        if request.frame.is_srd() {
            self.answered = Some(request.frame.clone());
        }
        self.damaged_answers.remove(&(station, service));
        let frame = answer.unwrap_or(&confirmation);
        if service != Service::FdlStatus || frame.control & fc::STATION_TYPE == 0 {
            let exchanged = service == Service::DataExchange && frame.is_reply_data();
            *self.counts.exchanges.entry(station).or_default() += u64::from(exchanged);
        }
        let own = answer.and_then(|answer| form::answer(request, number, answer));
        let past = self.history.as_mut().and_then(|history| history.answer(request, number, frame));
        for violation in own.into_iter().chain(past) {
            self.findings.report(slave(station), violation.related(request.number));
        }
    }
}
