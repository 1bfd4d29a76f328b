//! The rules that depend on what came earlier in a recording.
//!
//! A recording may lack telegrams, so each finding here says that a loss could explain it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::form::Request;
use crate::engine::finding::Violation;
use crate::engine::time::{Human, Time};
use crate::profibus::bench::Bench;
use crate::profibus::wire::configuration::{self, Lengths};
use crate::profibus::wire::diagnosis::{PRM_REQ, STAT_DIAG};
use crate::profibus::wire::{
    BROADCAST, Diagnosis, Frame, Parameters, Service, command, fc, spaced,
};

/// A master may miss an answer that the recording has, so it gets this many requests to react.
const GRACE: u32 = 3;
/// How far off a timer may be where no bench says it.
const DEFAULT_TOLERANCE: Duration = Duration::from_millis(50);

/// What a master has last sent to a slave, or learnt from it, on the way to data exchange.
#[derive(Clone, Copy, Default, PartialEq)]
enum Progress {
    #[default]
    Unknown,
    NeedsParameters,
    ParametersSent,
    ConfigurationSent,
    NotReady,
    StaticDiagnosis,
    Exchanging,
}

/// What one master knows of one slave.
#[derive(Default)]
struct MasterView {
    /// The last SRD request, and whether it was answered.
    last: Option<(Request, bool)>,
    /// The requests in a row whose FCB stood still after an answer.
    stuck: u32,
    progress: Progress,
    /// The answers in a row that were RS, and that flagged new diagnosis.
    refused: u32,
    flagged: u32,
    /// The earliest time for the next poll, by Min_Slave_Intervall.
    poll_due: Time,
}

#[derive(Default)]
struct SlaveView {
    /// The last diagnosis, until a Set_Prm outdates it.
    diagnosis: Option<Diagnosis>,
    /// The parameters that a waiting slave was last given.
    parameters: Option<Parameters>,
    lengths: Option<Lengths>,
    /// The last request of any master, and the one before it.
    asked: [Option<(u64, Time)>; 2],
}

pub struct History {
    bench: Option<Arc<Bench>>,
    timed: bool,
    masters: BTreeMap<(u8, u8), MasterView>,
    slaves: BTreeMap<u8, SlaveView>,
    /// The masters that have announced Clear to all their slaves.
    in_clear: BTreeMap<u8, bool>,
}

fn breach(
    id: &'static str,
    at: u64,
    action: &str,
    expected: impl Display,
    actual: impl Display,
) -> Option<Violation> {
    Some(Violation::new(id, at, action).wanted(expected, actual).timing(Duration::ZERO))
}

impl History {
    pub fn new(bench: Option<Arc<Bench>>, timed: bool) -> History {
        let (masters, slaves, in_clear) = Default::default();
        History { bench, timed, masters, slaves, in_clear }
    }

    /// Damage or a late answer may have hidden anything.
    pub fn forget(&mut self) {
        (self.masters, self.slaves, self.in_clear) = Default::default();
    }

    fn bench_of(&self, slave: u8) -> Option<Arc<Bench>> {
        self.bench.clone().filter(|bench| bench.slave_station() == slave)
    }

    pub fn request(&mut self, request: &Request) -> Option<Violation> {
        let Frame { from, to, data, .. } = &request.frame;
        let service = request.frame.service();
        if let (Service::GlobalControl, &[bits, mask]) = (service, &data[..]) {
            self.in_clear
                .insert(*from, bits & command::CLEAR != 0 && mask == 0 && *to == BROADCAST);
        }
        let slave = self.slaves.entry(*to).or_default();
        slave.asked = [Some((request.number, request.time)), slave.asked[0]];
        if !request.frame.is_srd() || service == Service::Other {
            return None;
        }
        let known = slave.lengths;
        match service {
            Service::SetPrm => {
                let was_waiting = slave.diagnosis.take().is_some_and(|it| it.has(PRM_REQ));
                slave.parameters = Parameters::decode(data).filter(|it| was_waiting && it.locks());
            }
            Service::ChkCfg => slave.lengths = configuration::lengths(data),
            _ => {}
        }
        let bench = self.bench_of(*to).filter(|bench| bench.master_station() == *from);
        let cleared = self.in_clear.get(from) == Some(&true);
        let view = self.masters.entry((*from, *to)).or_default();
        let is_retry =
            view.last.as_ref().is_some_and(|(last, _)| last.frame.control == request.frame.control);
        let pace = bench
            .as_deref()
            .filter(|_| self.timed && !is_retry)
            .and_then(|it| view.pace(request, it));
        let found = [view.count(request), view.order(request), pace];
        view.last = Some((request.clone(), false));
        let lengths = known.or(bench.as_ref().map(|bench| bench.slave.lengths));
        let outputs =
            (service == Service::DataExchange).then(|| outputs(request, lengths, cleared));
        let against_bench = bench.and_then(|bench| against_bench(request, &bench));
        found.into_iter().flatten().next().or(outputs.flatten()).or(against_bench)
    }

    /// SC arrives here as DL without data.
    pub fn answer(&mut self, request: &Request, number: u64, answer: &Frame) -> Option<Violation> {
        let (asker, station, service) =
            (request.frame.from, request.frame.to, request.frame.service());
        let diagnosis = Diagnosis::decode(&answer.data).filter(|_| service == Service::SlaveDiag);
        let view = self.masters.get_mut(&(asker, station)).filter(|_| request.frame.is_srd())?;
        view.learn(service, answer, diagnosis.as_ref());
        let bench = self.bench_of(station);
        let slave = self.slaves.get_mut(&station)?;
        if let Some(diagnosis) = diagnosis {
            return slave.diagnosed(number, diagnosis, bench.as_deref());
        }
        let exchanged = service == Service::DataExchange && answer.is_reply_data();
        exchanged.then(|| slave.exchanged(request, number, answer, bench.as_deref(), self.timed))?
    }
}

impl MasterView {
    fn count(&mut self, request: &Request) -> Option<Violation> {
        let (frame, at) = (&request.frame, request.number);
        let control = format!("FC {:02X}", frame.control);
        if !frame.fcv() && !frame.fcb() {
            return breach(
                "FDL-14",
                at,
                "sent a first request with FCB 0",
                "FCV 0 and FCB 1",
                control,
            );
        }
        let (last, answered) = self.last.as_ref()?;
        let toggled = frame.fcv() && frame.fcb() != last.frame.fcb();
        let cyclic = frame.service() == Service::DataExchange;
        self.stuck =
            if *answered && !toggled && (frame.fcv() || cyclic) { self.stuck + 1 } else { 0 };
        let found = match (answered, toggled) {
            (false, true) => breach(
                "FDL-15",
                at,
                "changed the FCB of a request that had no answer",
                "the same FCB",
                control,
            ),
            (_, false) if frame.fcv() && frame.service() != last.frame.service() => breach(
                "FDL-14",
                at,
                "sent another service with the FCB of the last",
                "the other FCB, or a first request",
                control,
            ),
            _ if self.stuck == GRACE => breach(
                "FDL-14",
                at,
                "does not alternate FCB after an answer",
                "FCV 1 and the other FCB",
                control,
            ),
            _ => None,
        };
        found.map(|violation| violation.related(last.number))
    }

    fn order(&mut self, request: &Request) -> Option<Violation> {
        let (at, service, before) = (request.number, request.frame.service(), self.progress);
        self.progress = match service {
            // A running slave may be given new parameters, or its configuration again.
            Service::SetPrm | Service::ChkCfg
                if matches!(before, Progress::Unknown | Progress::Exchanging) =>
            {
                before
            }
            Service::SetPrm => Progress::ParametersSent,
            Service::ChkCfg => Progress::ConfigurationSent,
            Service::DataExchange => Progress::Exchanging,
            _ => before,
        };
        let (id, action, expected) = match (service, before) {
            (Service::ChkCfg | Service::DataExchange, Progress::NeedsParameters) => {
                ("DP-2", "left out Set_Prm", "Set_Prm")
            }
            (Service::DataExchange, Progress::ParametersSent) => {
                ("DP-2", "left out Chk_Cfg", "Chk_Cfg")
            }
            (Service::DataExchange, Progress::ConfigurationSent | Progress::NotReady) => {
                ("DP-2", "did not wait until the slave was ready", "Slave_Diag")
            }
            (Service::DataExchange, Progress::StaticDiagnosis) => {
                ("DP-7", "exchanged data despite Stat_Diag", "Slave_Diag")
            }
            (Service::DataExchange, _) if self.refused == GRACE => {
                ("DP-25", "went on after RS", "Slave_Diag or Set_Prm")
            }
            (Service::DataExchange, _) if self.flagged == 2 * GRACE => {
                ("DP-27", "does not fetch flagged diagnosis", "Slave_Diag")
            }
            _ => return None,
        };
        breach(id, at, action, expected, service.name())
    }

    fn pace(&mut self, request: &Request, bench: &Bench) -> Option<Violation> {
        let interval = bench.slave.min_interval;
        if request.frame.service() != Service::DataExchange {
            return None;
        }
        // Early polls add up, so that the jitter of single timestamps decides nothing.
        let early = self.poll_due.since(request.time);
        let too_early = early > bench.cycle_time + interval;
        self.poll_due =
            if too_early { request.time } else { self.poll_due.max(request.time) } + interval;
        let violation =
            Violation::new("DP-38", request.number, "polls faster than Min_Slave_Intervall");
        let actual = format!("polls that add up to {} too early", Human(early));
        too_early.then(|| {
            violation.wanted(format!("{} between polls", Human(interval)), actual).timing(early)
        })
    }

    fn learn(&mut self, service: Service, answer: &Frame, diagnosis: Option<&Diagnosis>) {
        self.last.iter_mut().for_each(|(_, answered)| *answered = true);
        let cyclic = service == Service::DataExchange;
        self.refused = if cyclic && answer.code() == fc::RS { self.refused + 1 } else { 0 };
        self.flagged = if cyclic && (answer.code() == fc::DH || self.flagged > 0) {
            self.flagged + 1
        } else {
            0
        };
        self.progress = match diagnosis {
            None => self.progress,
            Some(it) if it.has(PRM_REQ) => Progress::NeedsParameters,
            Some(it) if !it.is_ready() => Progress::NotReady,
            Some(it) if it.has(STAT_DIAG) => Progress::StaticDiagnosis,
            Some(_) => Progress::Exchanging,
        };
    }
}

fn outputs(request: &Request, lengths: Option<Lengths>, cleared: bool) -> Option<Violation> {
    let (at, data) = (request.number, &request.frame.data);
    match lengths {
        _ if cleared && data.iter().any(|&byte| byte != 0) => {
            breach("DP-32", at, "sent outputs in Clear", "zeros, or no data", spaced(data))
        }
        // A master in Clear sends a fail-safe slave no data, and its announcement may lie further back.
        Some(lengths) if data.len() != lengths.outputs && !data.is_empty() => breach(
            "DP-24",
            at,
            "sent outputs of the wrong length",
            format!("{} bytes", lengths.outputs),
            spaced(data),
        ),
        _ => None,
    }
}

fn against_bench(request: &Request, bench: &Bench) -> Option<Violation> {
    let (slave, data) = (&bench.slave, &request.frame.data);
    let (id, what, expected, actual) = match request.frame.service() {
        Service::ChkCfg => ("DP-19", "identifiers", &slave.configuration, data.clone()),
        Service::SetPrm => match Parameters::decode(data).filter(Parameters::locks)? {
            sent if sent.ident != slave.ident => (
                "DP-8",
                "ident bytes",
                &slave.ident.to_be_bytes().to_vec(),
                sent.ident.to_be_bytes().to_vec(),
            ),
            sent => (
                "DP-8",
                "user bytes",
                &slave.user_parameters,
                slave.with_own_status_bytes(sent.user),
            ),
        },
        _ => return None,
    };
    let violation =
        Violation::new(id, request.number, format!("sent other {what} than the bench has"));
    (*expected != actual).then(|| violation.wanted(spaced(expected), spaced(&actual)))
}

impl SlaveView {
    fn diagnosed(
        &mut self,
        at: u64,
        diagnosis: Diagnosis,
        bench: Option<&Bench>,
    ) -> Option<Violation> {
        let (ident, length) = (diagnosis.ident, 6 + diagnosis.extended.len());
        let wrong = self.parameters.take_if(|sent| diagnosis.is_ready() && sent.ident != ident);
        self.diagnosis = Some(diagnosis);
        match (wrong, bench.map(|bench| &bench.slave)) {
            (Some(sent), slave) if slave.is_none_or(|it| it.ident == ident) => breach(
                "DP-12",
                at,
                "took parameters for another ident number",
                "Prm_Fault",
                format!("ready as {ident:04X} after Set_Prm for {:04X}", sent.ident),
            ),
            (_, Some(slave)) if slave.ident != ident => {
                let violation =
                    Violation::new("DP-3", at, "has another ident number than the bench");
                Some(violation.wanted(format!("{:04X}", slave.ident), format!("{ident:04X}")))
            }
            (_, Some(slave)) if length > slave.max_diagnosis => {
                let violation =
                    Violation::new("DP-3", at, "gave more diagnosis than Max_Diag_Data_Len");
                Some(
                    violation.wanted(
                        format!("{} bytes", slave.max_diagnosis),
                        format!("{length} bytes"),
                    ),
                )
            }
            _ => None,
        }
    }

    fn exchanged(
        &mut self,
        request: &Request,
        at: u64,
        answer: &Frame,
        bench: Option<&Bench>,
        timed: bool,
    ) -> Option<Violation> {
        let asker = request.frame.from;
        let inputs = self.lengths.or(bench.map(|bench| bench.slave.lengths)).map(|it| it.inputs);
        let watchdog = self.parameters.as_ref().and_then(|it| it.watchdog(false)).filter(|_| timed);
        let limit =
            watchdog.map(|it| it + bench.map_or(DEFAULT_TOLERANCE, Bench::watchdog_tolerance));
        let gap = self.asked[1].map(|(number, time)| (number, request.time.since(time)));
        match (&self.diagnosis, gap.zip(limit)) {
            (Some(it), _) if it.has(PRM_REQ) => {
                self.diagnosis = None;
                breach("DP-25", at, "exchanged data in Wait_Prm", "RS", "inputs")
            }
            (Some(it), _) if it.is_ready() && it.master < BROADCAST && it.master != asker => {
                breach(
                    "DP-14",
                    at,
                    "exchanged data with a master that does not own it",
                    format!("only master {}", it.master),
                    format!("master {asker}"),
                )
            }
            (_, Some(((before, gap), limit))) if gap > limit => {
                let violation =
                    Violation::new("DP-17", at, "went on after its watchdog time").related(before);
                let actual = format!("inputs after a gap of {}", Human(gap));
                Some(
                    violation
                        .wanted(format!("RS after {}", Human(limit)), actual)
                        .timing(gap - limit),
                )
            }
            _ if inputs? != answer.data.len() => breach(
                "DP-24",
                at,
                "sent inputs of the wrong length",
                format!("{} bytes", inputs?),
                format!("{} bytes", answer.data.len()),
            ),
            _ => None,
        }
    }
}
