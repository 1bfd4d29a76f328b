//! The rules that one request, or one request and its answer, can break by themselves.

use crate::engine::finding::Violation;
use crate::engine::time::Time;
use crate::profibus::wire::diagnosis::{ALWAYS_ONE, ALWAYS_ZERO, MASTERS_BITS};
use crate::profibus::wire::parameters::{RESERVED, WD_ON};
use crate::profibus::wire::{
    BROADCAST, Diagnosis, Frame, MASTER_SAP, Parameters, Service, acyclic, command, configuration,
    spaced,
};

/// A request, with its place in the recording.
#[derive(Clone)]
pub struct Request {
    pub number: u64,
    pub time: Time,
    pub frame: Frame,
}

/// The requirement, what the sender did, and what was expected.
type Breach = (&'static str, &'static str, &'static str);

fn violation(number: u64, frame: &Frame, (id, action, expected): Breach) -> Violation {
    Violation::new(id, number, action).wanted(expected, spaced(&frame.encode()))
}

pub fn request(request: &Request) -> Option<Violation> {
    request_breach(&request.frame).map(|breach| violation(request.number, &request.frame, breach))
}

pub fn answer(request: &Request, number: u64, answer: &Frame) -> Option<Violation> {
    answer_breach(&request.frame, answer).map(|breach| violation(number, answer, breach))
}

#[rustfmt::skip]
fn request_breach(request: &Frame) -> Option<Breach> {
    let (service, data) = (request.service(), &*request.data);
    let parameters = Parameters::decode(data);
    Some(match service {
        // Other protocols and later DP versions share the bus, with functions and SAPs of their own.
        Service::Other | Service::FdlStatus | Service::Acyclic => return None,
        Service::GlobalControl if !request.is_sdn() => ("DP-29", "asked for an answer to Global_Control", "an SDN"),
        Service::GlobalControl if data.len() != 2 => ("DP-29", "sent a Global_Control of the wrong length", "a command and a group mask"),
        Service::GlobalControl if data[0] & command::RESERVED != 0 => ("DP-29", "set a reserved bit in Global_Control", "bits 0, 6 and 7 to be clear"),
        _ if request.is_srd() && request.to == BROADCAST => ("FDL-9", "asked the broadcast address for an answer", "a station from 0 to 126"),
        _ if request.dsap.is_some() && request.ssap != Some(MASTER_SAP) => ("DP-1", "sent from another SAP than a master's", "SAP 62"),
        Service::SetPrm => match parameters {
            None => ("DP-8", "sent a Set_Prm that is too short", "at least 7 bytes"),
            Some(it) if it.has(RESERVED) => ("DP-8", "set a reserved bit in Set_Prm", "bits 0 to 2 of the status to be clear"),
            Some(it) if it.has(WD_ON) && it.factors.contains(&0) => ("DP-16", "switched on a watchdog with a factor of 0", "factors from 1 to 255"),
            Some(_) => return None,
        },
        Service::ChkCfg if configuration::lengths(data).is_none() => ("DP-20", "sent an identifier that is cut short", "whole identifiers"),
        _ => return None,
    })
}

#[rustfmt::skip]
fn answer_breach(request: &Frame, answer: &Frame) -> Option<Breach> {
    let (service, data) = (request.service(), &*answer.data);
    Some(match service {
        _ if answer.code_name().is_none() => ("FDL-12", "answered with a status that does not exist", "a status such as DL or RS"),
        Service::FdlStatus if !data.is_empty() => ("FDL-13", "answered FDL status with data", "SD1"),
        // A station that answers these may be a master too.
        Service::Other | Service::FdlStatus => return None,
        _ if !answer.is_reply_data() => return None,
        Service::SetPrm | Service::ChkCfg if !data.is_empty() => ("DP-9", "answered Set_Prm or Chk_Cfg with data", "SC"),
        Service::GetCfg if configuration::lengths(data).is_none() => ("DP-23", "gave an identifier that is cut short", "whole identifiers"),
        Service::Acyclic => return acyclic_breach(&request.data, data),
        Service::SlaveDiag => match Diagnosis::decode(data) {
            None => ("DP-3", "gave a diagnosis that is too short", "at least 6 bytes"),
            Some(it) if it.has(MASTERS_BITS) => ("DP-4", "set a bit of status 1 that is the master's", "bits 0, 5 and 7 to be clear"),
            Some(it) if !it.has(ALWAYS_ONE) || it.has(ALWAYS_ZERO) => ("DP-5", "has a fixed bit of status 2 wrong", "bit 2 to be set, and bits 6 and 7 clear"),
            Some(it) if it.blocks().is_err() => ("DP-34", "gave a diagnosis block that does not fit", "blocks that end with the diagnosis"),
            Some(_) => return None,
        },
        _ => return None,
    })
}

/// The answer may come to a later, empty poll, and is then judged without its request.
#[rustfmt::skip]
fn acyclic_breach(request: &[u8], answer: &[u8]) -> Option<Breach> {
    use acyclic::{READ, REFUSED, WRITE};
    Some(match (request, answer) {
        (_, [0xDE | 0xDF, REFUSED, _, _]) => return None,
        (_, [0xDE | 0xDF, ..]) => ("DPV1-6", "refused in the wrong form", "DE or DF, 80, and two codes"),
        ([_, _, _, _, ..], [READ | WRITE, ..]) if answer.get(..3) != request.get(..3) => ("DPV1-4", "answered for another record", "the request's function, slot and index"),
        (_, [READ, _, _, length, data @ ..]) if data.len() != usize::from(*length) => ("DPV1-4", "stated another length than it sent", "the real length"),
        ([READ, _, _, wanted], [READ, _, _, length, ..]) if length > wanted => ("DPV1-4", "sent more than was asked for", "at most the requested length"),
        (_, [WRITE, ..]) if answer.len() != 4 => ("DPV1-4", "answered a write with more or less than its header", "four bytes"),
        _ => return None,
    })
}
