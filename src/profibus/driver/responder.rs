//! The harness as a slave. It takes any parameters and has no watchdog, so that one mistake of a
//! master does not keep it from the other tests.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::damage::Corruption;
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::link::serial::{LineInfo, Parity};
use crate::profibus::bench::Bench;
use crate::profibus::wire::diagnosis::{
    ALWAYS_ONE, CFG_FAULT, NO_MASTER, NOT_READY, PRM_REQ, WD_ON,
};
use crate::profibus::wire::{
    BROADCAST, DEFAULT_MIN_TSDR, Diagnosis, Frame, Parameters, Piece, SC, Service, fc, parameters,
};

const REQUESTS_KEPT: usize = 4096;

#[derive(Clone)]
pub struct Heard {
    pub stamp: Stamp,
    pub piece: Piece,
}

/// A request of the master, and how it stands to the one before.
#[derive(Clone, Default)]
pub struct Seen {
    pub stamp: Stamp,
    pub frame: Frame,
    /// It has FCV 1, and the other FCB than the last SRD.
    pub toggled: bool,
    /// It has FCV 1, and the FCB and the service of the last SRD.
    pub repeats: bool,
    /// The idle time before it, at most.
    pub pause: Duration,
}

/// How answers go wrong. With nothing set, they are left out.
#[derive(Default)]
pub struct WrongAnswers {
    pub service: Option<Service>,
    pub lasting: bool,
    pub corruption: Option<Corruption>,
    pub delay: Option<Duration>,
    pub from: Option<u8>,
    pub data: Option<Vec<u8>>,
    pub raw: Option<Vec<u8>>,
}

/// What the slave reports and sends, beyond its state.
#[derive(Default)]
pub struct Behaviour {
    pub status: u32,
    pub refusal: u32,
    pub owner: Option<u8>,
    pub blocks: Vec<u8>,
    pub inputs: Option<Vec<u8>>,
    pub flagged: bool,
    pub sd3: bool,
    pub wrong_answers: Option<WrongAnswers>,
}

pub struct Answer {
    pub bytes: Vec<u8>,
    pub parity: Parity,
    pub injected: Option<&'static str>,
    /// A step wants it to come after the master has stopped waiting.
    is_held_back: bool,
}

pub struct Responder {
    bench: Arc<Bench>,
    pub station: u8,
    pub master: u8,
    pub behaviour: Behaviour,
    /// The parameters in force. There are none in Wait_Prm.
    pub parameters: Option<Parameters>,
    /// The master's last Set_Prm, whatever became of it.
    pub last_parameters: Parameters,
    pub configured: bool,
    refused: u32,
    /// The Data_Exchange requests in a row that were answered with inputs.
    pub exchanges: u32,
    /// The requests that no step has looked at yet.
    pub requests: VecDeque<Seen>,
    pub last: Option<Seen>,
    /// The request whose answer last went wrong.
    pub disturbed: Option<Stamp>,
    /// The answers that had not left when the master sent its next request.
    pub missed_answers: usize,
    pub line_idle_from: Time,
    due: Option<(Time, Answer)>,
}

impl Responder {
    pub fn new(bench: Arc<Bench>) -> Responder {
        Responder {
            station: bench.harness,
            master: bench.device,
            bench,
            behaviour: Behaviour::default(),
            parameters: None,
            last_parameters: Parameters::default(),
            configured: false,
            refused: 0,
            exchanges: 0,
            requests: VecDeque::new(),
            last: None,
            disturbed: None,
            missed_answers: 0,
            line_idle_from: Time(0),
            due: None,
        }
    }

    pub fn fall_back(&mut self) {
        (self.parameters, self.configured, self.refused, self.exchanges) = (None, false, 0, 0);
    }

    pub fn next_due(&self) -> Time {
        self.due.as_ref().map_or(Time::NEVER, |(time, _)| *time)
    }

    pub fn take_due(&mut self, now: Time) -> Option<Answer> {
        self.due.take_if(|(time, _)| *time <= now).map(|(_, answer)| answer)
    }

    pub fn hear(&mut self, Heard { stamp, piece }: &Heard, line: &LineInfo) {
        let pause = (stamp.time - line.least_time(piece.bytes.len())).since(self.line_idle_from);
        self.line_idle_from = stamp.time;
        let Some(request) = piece.request().filter(|it| [self.station, BROADCAST].contains(&it.to))
        else {
            return;
        };
        if request.from == self.master {
            self.note(*stamp, request, pause);
        }
        if self.due.as_ref().is_some_and(|(_, answer)| !answer.is_held_back) {
            (self.missed_answers, self.exchanges) = (self.missed_answers + 1, 0);
        }
        let is_late = self.due.as_ref().is_some_and(|(_, answer)| answer.injected.is_some());
        if request.to == BROADCAST || request.is_sdn() || is_late {
            return;
        }
        let min_tsdr = self.parameters.as_ref().map_or(0, |it| it.min_tsdr).max(DEFAULT_MIN_TSDR);
        let hits =
            |it: &WrongAnswers| it.service.is_none_or(|service| service == request.service());
        let wrong_answers = self.behaviour.wrong_answers.take_if(|it| hits(it));
        let delay =
            wrong_answers.as_ref().and_then(|it| it.delay).unwrap_or(line.bits(min_tsdr.into()));
        self.due =
            self.answer(request, wrong_answers.as_ref()).map(|answer| (stamp.time + delay, answer));
        if let Some(wrong_answers) = wrong_answers {
            (self.disturbed, self.exchanges) = (Some(*stamp), 0);
            self.behaviour.wrong_answers = Some(wrong_answers).filter(|it| it.lasting);
        }
    }

    fn note(&mut self, stamp: Stamp, request: &Frame, pause: Duration) {
        let before = self.last.as_ref().map(|last| &last.frame).filter(|_| request.fcv());
        let seen = Seen {
            toggled: before.is_some_and(|it| it.fcb() != request.fcb()),
            repeats: before
                .is_some_and(|it| (it.fcb(), it.service()) == (request.fcb(), request.service())),
            frame: request.clone(),
            stamp,
            pause,
        };
        if request.service() == Service::SetPrm {
            self.last_parameters = Parameters::decode(&request.data).unwrap_or_default();
        }
        if request.is_srd() {
            self.last = Some(seen.clone());
        }
        if self.requests.len() == REQUESTS_KEPT {
            self.requests.pop_front();
        }
        self.requests.push_back(seen);
    }

    fn answer(&mut self, request: &Frame, wrong_answers: Option<&WrongAnswers>) -> Option<Answer> {
        let wrong = wrong_answers.map(|it| (&it.corruption, it.delay, it.from, &it.data, &it.raw));
        if matches!(wrong, Some((None, None, None, None, None))) {
            return None;
        }
        let (corruption, delay, from, data, raw) =
            wrong.unwrap_or((&None, None, None, &None, &None));
        let (status, own) = self.serve(request)?;
        let mut frame = request.answer(status, data.clone().unwrap_or(own));
        frame.from = from.unwrap_or(frame.from);
        let is_short = status == fc::DL && frame.data.is_empty();
        let bytes = raw.clone().unwrap_or(if is_short {
            vec![SC]
        } else {
            frame.encode_as(self.behaviour.sd3)
        });
        let (bytes, parity) =
            corruption.as_ref().map_or((bytes.clone(), Parity::Even), |it| it.apply(&bytes));
        let injected = wrong_answers.map(|_| "a wrong or late answer");
        Some(Answer { bytes, parity, injected, is_held_back: delay.is_some() })
    }

    fn serve(&mut self, request: &Frame) -> Option<(u8, Vec<u8>)> {
        let obeys = request.from == self.master && self.behaviour.owner.is_none();
        let refusal = self.behaviour.refusal;
        let inputs =
            self.behaviour.inputs.clone().unwrap_or(vec![0; self.bench.slave.lengths.inputs]);
        let data = match request.service() {
            Service::FdlStatus => return Some((fc::OK, Vec::new())),
            _ if !request.is_srd() => return None,
            Service::SlaveDiag => self.diagnosis(),
            Service::GetCfg => self.bench.slave.configuration.clone(),
            Service::RdInp => inputs,
            Service::SetPrm if obeys => {
                self.fall_back();
                self.refused = refusal & !CFG_FAULT;
                let taken =
                    |it: &Parameters| !it.has(parameters::UNLOCK_REQ) && refusal & !CFG_FAULT == 0;
                self.parameters = Parameters::decode(&request.data).filter(taken);
                Vec::new()
            }
            Service::ChkCfg if obeys && self.parameters.is_some() => {
                (self.refused, self.configured) = (refusal, refusal == 0);
                self.parameters.take_if(|_| refusal != 0);
                Vec::new()
            }
            Service::SetPrm | Service::ChkCfg => Vec::new(),
            Service::DataExchange if obeys && self.configured => {
                self.exchanges += 1;
                return Some((if self.behaviour.flagged { fc::DH } else { fc::DL }, inputs));
            }
            _ => return Some((fc::RS, Vec::new())),
        };
        Some((fc::DL, data))
    }

    fn diagnosis(&mut self) -> Vec<u8> {
        self.behaviour.flagged = false;
        let wd_on = self.parameters.as_ref().is_some_and(|it| it.has(parameters::WD_ON));
        let (state, master) = match (self.behaviour.owner, &self.parameters) {
            (Some(owner), _) => (0, owner),
            (_, None) => (NOT_READY | PRM_REQ | self.refused, NO_MASTER),
            (_, Some(_)) if self.configured => (self.behaviour.status, self.master),
            (_, Some(_)) => (NOT_READY, self.master),
        };
        let status = state | ALWAYS_ONE | if wd_on { WD_ON } else { 0 };
        let (ident, extended) = (self.bench.slave.ident, self.behaviour.blocks.clone());
        Diagnosis { status, master, ident, extended }.encode()
    }
}
