//! Telegrams in words, for `decode` and for the ladder diagrams of a report.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::decoder::{DecodedFrame, DecodedPacket, Decoder, FrameStatus, RecordedPacket};
use crate::profibus::bench::Bench;
use crate::profibus::devices::is1::{self, Alarms};
use crate::profibus::wire::{
    Diagnosis, Frame, Parameters, Piece, Service, Telegram, acyclic, command, configuration, fc,
    set_bits, spaced,
};

/// One piece in words.
pub struct Line {
    /// The sender and the receiver. Those of SC are taken from its request.
    pub stations: Option<(u8, u8)>,
    /// The service that it asks for or answers, or else what it is.
    pub name: &'static str,
    /// The function with FCB and FCV, or the answer's status.
    pub control: String,
    pub details: String,
    pub status: FrameStatus,
}

/// Remembers what later telegrams need for their meaning.
#[derive(Default)]
pub struct Listing {
    request: Option<Frame>,
    /// The identifiers of the slaves that are known to be an IS1.
    is1_stations: BTreeMap<u8, Vec<u8>>,
}

impl Listing {
    pub fn new(bench: Option<&Arc<Bench>>) -> Listing {
        let is1 = bench.filter(|bench| bench.slave.is1.is_some());
        let known = is1.map(|bench| (bench.slave_station(), bench.slave.configuration.clone()));
        Listing { request: None, is1_stations: known.into_iter().collect() }
    }

    pub fn describe(&mut self, piece: &Piece) -> Line {
        let line = |stations, name, control: &str, status| Line {
            stations,
            name,
            control: control.into(),
            details: String::new(),
            status,
        };
        let asked = self.request.as_ref().map(|it| (it.service(), (it.to, it.from)));
        let cyclic = |service| {
            if service == Service::DataExchange { FrameStatus::Data } else { FrameStatus::Other }
        };
        let frame = match &piece.telegram {
            Ok(Telegram::Frame(frame)) => frame,
            Ok(Telegram::Token { to, from }) => {
                return line(Some((*from, *to)), "Token", "", FrameStatus::Idle);
            }
            Ok(Telegram::ShortConfirmation) => {
                let service = asked.map_or(Service::Other, |(service, _)| service);
                return line(
                    asked.map(|(_, stations)| stations),
                    service.name(),
                    "SC",
                    cyclic(service),
                );
            }
            Err(damage) => {
                let details = format!("{damage}: {}", spaced(&piece.bytes));
                return Line {
                    details,
                    ..line(None, "Damaged", "", FrameStatus::Bad(damage.to_string()))
                };
            }
        };
        let code = frame.code_name().map_or(format!("FC {:02X}", frame.control), str::to_owned);
        let service = match asked {
            Some((service, _)) if !frame.is_request() && frame.data.is_empty() => service,
            _ => frame.service(),
        };
        let repeats = frame.fcv() && self.request.as_ref() == Some(frame);
        let (control, status) = match (frame.is_request(), frame.fcv()) {
            (true, true) => (format!("{code} FCB {}", u8::from(frame.fcb())), cyclic(service)),
            (true, false) if frame.fcb() => (format!("{code} first"), cyclic(service)),
            _ => (code, if frame.is_reply_data() { cyclic(service) } else { FrameStatus::Other }),
        };
        self.request = frame.is_request().then(|| frame.clone());
        let status = if repeats { FrameStatus::Repeat } else { status };
        Line {
            details: self.details(service, frame),
            ..line(Some((frame.from, frame.to)), service.name(), &control, status)
        }
    }

    fn details(&mut self, service: Service, frame: &Frame) -> String {
        let data = &frame.data;
        let decoded = match (service, frame.is_request(), &data[..]) {
            (Service::FdlStatus, false, _) => {
                let kinds = ["slave", "master, not ready", "master, ready", "master in the ring"];
                Some(kinds[usize::from((frame.control & fc::STATION_TYPE) >> 4)].into())
            }
            (Service::Other, ..) => frame.dsap.map(|sap| format!("SAP {sap} {}", spaced(data))),
            (_, _, []) => None,
            (Service::Acyclic, ..) => Some(acyclic::describe(data)),
            (Service::SetPrm, true, _) => Parameters::decode(data).map(|it| it.to_string()),
            (Service::SlaveDiag, false, _) => Diagnosis::decode(data).map(|diagnosis| {
                if diagnosis.ident != is1::IDENT {
                    return diagnosis.to_string();
                }
                self.is1_stations.entry(frame.from).or_default();
                let alarms = Alarms::decode(&diagnosis).map(|it| format!("; {}", it.describe()));
                format!("{diagnosis}{}", alarms.unwrap_or_default())
            }),
            (Service::ChkCfg | Service::GetCfg, ..) => {
                configuration::lengths(data).map(|lengths| {
                    self.is1_stations.entry(frame.to).and_modify(|known| known.clone_from(data));
                    format!(
                        "{} ({} bytes in, {} out)",
                        spaced(data),
                        lengths.inputs,
                        lengths.outputs
                    )
                })
            }
            (Service::GlobalControl, true, &[bits, mask]) => {
                let operate = if bits & command::CLEAR == 0 { &["Operate"][..] } else { &[] };
                let names = [operate, &set_bits(bits, command::NAMES)].concat();
                Some(format!("{}, groups {mask:02X}", names.join(" ")))
            }
            (Service::SetSlaveAdd, true, &[station, high, low, locked, ..]) => {
                let lock = if locked == 0 { "" } else { ", for good" };
                Some(format!("to station {station}, ident {high:02X}{low:02X}{lock}"))
            }
            (Service::DataExchange | Service::RdInp, false, _) => {
                self.is1_stations.get(&frame.from).map(|known| {
                    let faults = is1::analog_faults(known, data).into_iter();
                    let faults = faults.map(|(slot, channel, name)| {
                        format!("; slot {slot} channel {channel}: {}", name.unwrap_or("fault"))
                    });
                    spaced(data) + &faults.collect::<String>()
                })
            }
            _ => None,
        };
        decoded.unwrap_or_else(|| spaced(data))
    }
}

impl Decoder for Listing {
    fn decode(&mut self, packet: &RecordedPacket<'_>, with_fields: bool) -> DecodedPacket {
        let Line { stations, name, control, details, status } =
            self.describe(&Piece::new(packet.time, packet.frame.to_vec()));
        let stations = stations.map(|(from, to)| format!("{from} to {to}")).unwrap_or_default();
        let is_cyclic = matches!(status, FrameStatus::Data | FrameStatus::Repeat);
        let note =
            Some(details.clone()).filter(|it| !it.is_empty() && status == FrameStatus::Other);
        let answer = control
            .split(' ')
            .next()
            .filter(|code| code.len() <= 3 && (!is_cyclic || *code == "DH"));
        let name = format!("{name} {}", answer.unwrap_or_default()).trim_end().to_owned();
        let fields = [
            ("stations", stations),
            ("control", control),
            ("data", details),
            ("bytes", spaced(packet.frame)),
        ];
        let fields =
            fields.into_iter().filter(|(_, value)| with_fields && !value.is_empty()).collect();
        let frame = DecodedFrame { name, status, note, fields, ..DecodedFrame::default() };
        DecodedPacket {
            from_left: packet.outbound,
            frames: vec![frame],
            ..DecodedPacket::default()
        }
    }
}
