//! What the steps of one attempt remember, and the names by which expressions see it.

use std::time::Duration;

use super::bus::Bus;
use super::requester::Transaction;
use super::responder::Seen;
use crate::engine::suite::Val;
use crate::profibus::devices::is1::{self, Alarms};
use crate::profibus::suite::names::{DAMAGED, NONE, SC, service_symbol};
use crate::profibus::wire::diagnosis::STATUS_BITS;
use crate::profibus::wire::{Diagnosis, Parameters, configuration};

#[derive(Default)]
pub struct Attempt {
    /// The last request that a step has sent.
    pub last: Transaction,
    pub diagnosis: Diagnosis,
    pub inputs: Vec<u8>,
    /// The outputs as they were last seen.
    pub outputs: Vec<u8>,
    /// The data of the harness's last Data_Exchange, and its last Set_Prm.
    pub last_outputs: Vec<u8>,
    pub parameters: Parameters,
    /// The identifiers of the last Chk_Cfg.
    pub identifiers: Vec<u8>,
    /// The watchdog that the slave runs, as far as the harness knows.
    pub watchdog: Option<Duration>,
    /// The watchdog's base is in doubt, since the bench does not say what a user bit means.
    pub base_in_doubt: bool,
    /// The last outputs that were sent and were not the safe ones.
    pub driven: Option<Vec<u8>>,
    /// The bits of every Global_Control, if there was one.
    pub commands: Option<u8>,
    pub spare_has_locked: bool,
    pub has_sent_damage: bool,
    pub has_retried: bool,
    pub has_been_answered: bool,
    /// The station that Set_Slave_Add has asked for.
    pub moved_to: Option<u8>,
    /// The lab has said that it cannot read the outputs, or write the inputs.
    pub lab_lacks_outputs: bool,
    pub lab_lacks_inputs: bool,
    /// The master's request that `watch` has looked at last, and all of that step's.
    pub request: Seen,
    pub watched: Vec<Seen>,
}

pub fn answer_symbol(transaction: &Transaction) -> Val {
    match (transaction.frame(), &transaction.answer, &transaction.damaged) {
        (Some(frame), ..) => {
            Val::Symbol(frame.code_name().unwrap_or("unknown"), frame.code().into())
        }
        (_, Some(_), _) => SC,
        _ if transaction.misframed().is_some() => DAMAGED,
        _ => NONE,
    }
}

fn median(mut times: Vec<Duration>) -> Val {
    times.sort();
    times.get(times.len() / 2).copied().unwrap_or_default().into()
}

impl Attempt {
    pub fn value(&self, bus: &Bus, name: &str) -> Option<Val> {
        let bytes = |bytes: &[u8]| Val::Bytes(bytes.to_vec());
        let sent = || configuration::lengths(&self.identifiers).unwrap_or_default();
        let given = || configuration::lengths(self.last.data()).unwrap_or_default();
        Some(match name.split_once('.').unwrap_or((name, "")) {
            ("answer_time", "") => bus.answer_time().into(),
            ("settle_time", "") => bus.settle_time().into(),
            ("test_watchdog", "") => bus.test_watchdog().into(),
            ("least_poll_time", "") => {
                if bus.line.physical { bus.wire_time() + bus.line.latency } else { Duration::ZERO }
                    .into()
            }
            ("answer", "") => answer_symbol(&self.last),
            ("answer", "control") => Val::Int(self.last.frame().map_or(-1, |it| it.control.into())),
            ("answer", "data") => bytes(self.last.data()),
            ("answer", "input_bytes") => given().inputs.into(),
            ("answer", "output_bytes") => given().outputs.into(),
            ("last_outputs", "") => bytes(&self.last_outputs),
            ("retries", "") => self.last.retries.into(),
            ("inputs", "") => bytes(&self.inputs),
            ("outputs", "") => bytes(&self.outputs),
            ("sent", "input_bytes") => sent().inputs.into(),
            ("sent", "output_bytes") => sent().outputs.into(),
            ("diag", field) => self.diagnosis_value(field)?,
            ("is1", field) => self.is1_value(field)?,
            ("request", field) => self.request_value(field)?,
            ("prm", field) => {
                let received = bus.responder.as_ref().map(|it| &it.last_parameters);
                let sent = received.unwrap_or(&self.parameters).clone();
                match field {
                    "status" => Val::Int(sent.status.into()),
                    "ident" => sent.ident.into(),
                    "watchdog" => {
                        sent.watchdog(bus.bench.slave.watchdog_1ms).unwrap_or_default().into()
                    }
                    "user" => Val::Bytes(bus.bench.slave.with_own_status_bytes(sent.user)),
                    _ => return None,
                }
            }
            ("watched", field) => self.watched_value(field)?,
            _ => return None,
        })
    }

    fn diagnosis_value(&self, field: &str) -> Option<Val> {
        let diagnosis = &self.diagnosis;
        Some(match field {
            "status" => diagnosis.status.into(),
            "ready" => diagnosis.is_ready().into(),
            "master" => Val::Int(diagnosis.master.into()),
            "ident" => diagnosis.ident.into(),
            "blocks" => Val::Bytes(diagnosis.extended.clone()),
            _ => diagnosis
                .has(STATUS_BITS.iter().find(|it| it.0.eq_ignore_ascii_case(field))?.1)
                .into(),
        })
    }

    fn is1_value(&self, field: &str) -> Option<Val> {
        let alarms = Alarms::decode(&self.diagnosis);
        let faults = is1::analog_faults(&self.identifiers, &self.inputs);
        Some(match field {
            "has_blocks" => alarms.is_some().into(),
            "changes" => Val::Int(alarms.map_or(-1, |it| it.changes.into())),
            "states" => Val::Bytes(alarms.map_or(vec![0; 16], |it| it.states)),
            "flagged" => {
                Val::Int(alarms.map_or(0, |it| it.flagged.iter().map(|slot| 1 << slot).sum()))
            }
            "analog_faults" => faults.len().into(),
            "unknown_codes" => faults.iter().filter(|(.., name)| name.is_none()).count().into(),
            _ => return None,
        })
    }

    fn request_value(&self, field: &str) -> Option<Val> {
        let Seen { frame, toggled, repeats, pause, .. } = &self.request;
        Some(match field {
            "" => service_symbol(frame.service()),
            "data" => Val::Bytes(frame.data.clone()),
            "first" => (!frame.fcv() && frame.fcb()).into(),
            "counted" => frame.fcv().into(),
            "toggled" => (*toggled).into(),
            "repeats" => (*repeats).into(),
            "pause" => (*pause).into(),
            _ => return None,
        })
    }

    fn watched_value(&self, field: &str) -> Option<Val> {
        let gaps =
            || self.watched.windows(2).map(|pair| pair[1].stamp.time.since(pair[0].stamp.time));
        Some(match field {
            "requests" => self.watched.len().into(),
            "repeats" => self.watched.iter().filter(|it| it.repeats).count().into(),
            "span" => gaps().sum::<Duration>().into(),
            "longest_gap" => gaps().max().unwrap_or_default().into(),
            "median_gap" => median(gaps().collect()),
            _ => return None,
        })
    }
}
