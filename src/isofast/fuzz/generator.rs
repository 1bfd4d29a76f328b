//! Seeded cases that know the protocol's states and fields.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::case::{Case, FaultSequence};
use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::wire::{ResultCode, Role};

const MAX_FAULTS: usize = 3;
/// A kind of fault that has not failed yet is looked for this often, before one that has is taken.
const NEW_KIND_TRIES: usize = 50;

/// A fault's description, the requirement that it tests, and its YAML.
struct Injection(&'static str, &'static str, String);

pub struct Generator<'a> {
    bench: &'a Bench,
    random: Rng,
    from_capture: bool,
    /// The kinds of fault that have a finding already.
    pub failed_kinds: BTreeSet<String>,
}

impl<'a> Generator<'a> {
    pub fn new(bench: &'a Bench, seed: u64, from_capture: bool) -> Generator<'a> {
        Generator {
            bench,
            random: Rng::with_seed(seed),
            from_capture,
            failed_kinds: BTreeSet::new(),
        }
    }

    /// Makes the next case. `None` for a bench without an ISOfast connection.
    pub fn case(&mut self) -> Option<Case> {
        let connections: Vec<&Isofast> =
            self.bench.connections().map(|(_, connection)| connection).collect();
        let connection = *self.random.choice(&connections)?;
        let faults = (0..self.random.usize(1..=MAX_FAULTS)).map(|_| {
            let mut candidate = self.any_fault(connection);
            for _ in 0..NEW_KIND_TRIES {
                if self.failed_kinds.contains(&candidate.kind) {
                    candidate = self.any_fault(connection);
                }
            }
            candidate
        });
        Some(Case { connection: connection.id, faults: faults.collect() })
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.random.usize(..options.len())]
    }

    /// An offset that is small, a single bit, or any number.
    fn offset(&mut self) -> i64 {
        match self.random.u8(..3) {
            0 => self.pick(&[1, 1, 2, 3, -1, -2, -3]),
            1 => 1 << self.random.u8(..32),
            _ => self.random.u32(1..).into(),
        }
    }

    fn any_fault(&mut self, connection: &Isofast) -> FaultSequence {
        if self.from_capture {
            let Injection(kind, requirement, operator) = self.operator();
            return FaultSequence {
                kind: format!("a replay with {kind}"),
                requirement,
                lines: vec![operator],
            };
        }
        let stage = self.pick(&["start", "indication", "informed", "response", "last", "accepted"]);
        let in_data = self.random.bool();
        let (place, mut lines) = match in_data {
            true => ("in data", self.reach_data()),
            false => ("while opening", vec![format!("open: {{ until: {stage} }}")]),
        };
        // A slave does not know OpenTMO yet, or has no timer at all, in the first two stages.
        let timer = match (in_data, stage, self.bench.device.role) {
            (true, ..) | (_, "accepted", Role::Master) => Some(("active_wdt", "WDT-3", "WDT-2")),
            (_, "start" | "indication", Role::Slave) => None,
            _ => Some(("open_tmo", "TMO-1", "TMO-2")),
        };
        let (kind, requirement) = match (self.random.u8(..20), timer) {
            (0..=2, _) => return self.opening_fault(connection),
            (3..=5, _) if in_data => {
                let Injection(kind, requirement, message) = self.wrong_message();
                lines.extend([format!("send: {{ message: {message} }}"), "expect_open".into()]);
                (kind.to_owned(), requirement)
            }
            (6..=9, Some((timer, requirement, _))) => {
                let Injection(kind, _, frame) = self.wrong_frame();
                lines.extend([
                    format!("keep_sending: {frame}"),
                    format!("expect_closed: {{ within: {timer} }}"),
                ]);
                (format!("{kind} for longer than its timer"), requirement)
            }
            (10, Some((timer, _, requirement))) => {
                lines.push(format!("expect_open: {{ after: {timer} }}"));
                ("a gap just within its timer".into(), requirement)
            }
            _ => {
                let Injection(kind, requirement, frame) = self.wrong_frame();
                lines.extend([format!("send: {frame}"), "expect_rejected".into()]);
                (kind.to_owned(), requirement)
            }
        };
        FaultSequence { kind: format!("{kind} {place}"), requirement, lines }
    }

    fn reach_data(&mut self) -> Vec<String> {
        let mut lines = vec!["connect".to_owned()];
        if self.random.u8(..5) == 0 {
            let boundary = 1u64 << self.pick(&[8, 16, 24, 31, 32]);
            lines.insert(
                0,
                format!(
                    "open: {{ set: {{ first_sequence_no: {:#x} }} }}",
                    boundary - self.random.u64(1..4)
                ),
            );
        }
        if self.bench.device.allow_outputs && self.random.bool() {
            let (pattern, ok) = (self.random.u8(..), self.random.bool());
            lines.push(format!("offer: {{ data: \"pattern(sent_bytes, {pattern})\", ok: {ok} }}"));
        }
        lines.push(format!("exchange: {{ cycles: {} }}", self.random.u8(1..6)));
        lines
    }

    fn wrong_frame(&mut self) -> Injection {
        let mutate = |fields: String| format!("{{ mutate: {{ {fields} }} }}");
        let (bit, any) = (self.random.u8(..32), self.random.i16(-8..2000));
        match self.random.u8(..14) {
            0 | 1 => Injection("a wrong CRC", "FAULT-1", mutate(format!("flip: crc, bit: {bit}"))),
            2 => {
                let (part, bit) =
                    (self.pick(&["data", "data", "ok", "overhead"]), self.pick(&[0, -1, any]));
                Injection("a flipped bit", "FAULT-1", mutate(format!("flip: {part}, bit: {bit}")))
            }
            3..=5 => Injection(
                "a wrong number",
                "SEQ-1",
                mutate(format!("sequence: sequence + {}", self.offset())),
            ),
            6 | 7 => Injection(
                "a wrong ConnectionId",
                "FAULT-8",
                mutate(format!("connection_id: id ^ {}", 1 << (bit % 11))),
            ),
            8 | 9 => Injection(
                "a wrong type",
                "FAULT-6",
                mutate(format!("type: {} % (1 << type_bits)", self.random.u8(..))),
            ),
            10 => Injection(
                "wrong constant bits",
                "FAULT-7",
                mutate(format!("flip: reserved, bit: {bit}, reseal: true")),
            ),
            11 => Injection(
                "an old frame",
                "FAULT-2",
                format!("{{ frame: {} }}", self.pick(&["last", "older", "old_connection"])),
            ),
            12 => Injection("its own frame", "FAULT-8", "{ frame: echo }".into()),
            _ => Injection(
                "no frame at all",
                "FAULT-7",
                format!("{{ frame: {} }}", self.pick(&["idle", "ones", "random"])),
            ),
        }
    }

    fn wrong_message(&mut self) -> Injection {
        let (bit, short, long) =
            (self.random.u8(..16), self.random.u8(..6), self.random.u16(1..1400));
        match self.random.u8(..6) {
            0 => Injection("a cut header", "TE-3", format!("{{ length: {short} }}")),
            1 => Injection(
                "a short message",
                "TE-3",
                format!("{{ length: message_bytes - {} }}", short + 1),
            ),
            2 => Injection(
                "a long message",
                "TE-3",
                format!("{{ length: message_bytes + {} }}", self.pick(&[1, long])),
            ),
            3 => Injection(
                "a wrong header",
                "TE-3",
                format!("{{ flip: {}, bit: {bit} }}", self.pick(&["version", "id"])),
            ),
            4 => Injection(
                "a wrong fragment byte",
                "TE-3",
                format!(
                    "{{ flip: fragment, module: {}, bit: {bit} }}",
                    self.pick(&["0", "1", "2", "-1"])
                ),
            ),
            _ => Injection("a repeated message number", "SEQ-2", "{ repeat_number: true }".into()),
        }
    }

    fn opening_fault(&mut self, connection: &Isofast) -> FaultSequence {
        let (Injection(kind, requirement, step), then) = match self.bench.device.role {
            Role::Slave => (self.wrong_indication(connection), "expect_closed"),
            Role::Master => {
                (self.wrong_response(), "expect_opening: { not_before: reopen_wait - cycle_time }")
            }
        };
        FaultSequence { kind: kind.into(), requirement, lines: vec![step, then.into()] }
    }

    fn wrong_indication(&mut self, connection: &Isofast) -> Injection {
        let open = |fields: String, result: &str| format!("open: {{ {fields}, result: {result} }}");
        let set = |field: String, result: &str| open(format!("set: {{ {field} }}"), result);
        let (mask, far, few) =
            (1u32 << self.random.u8(..32), self.random.u32(34..500), self.random.u8(1..4));
        match (self.random.u8(..8), connection.slave_config.is_some()) {
            (0, _) => Injection(
                "another protocol version",
                "RESULT-09",
                set(
                    format!("protocol_version: protocol_version ^ {}", 1 << (far % 8)),
                    "PROTO_VERSION_NOT_SUPPORTED",
                ),
            ),
            (1, _) => Injection(
                "a short indication",
                "RESULT-02",
                open(format!("extra_pieces: -{few}"), "OPEN_IND_UNDERFLOW"),
            ),
            (2, _) => Injection(
                "a long indication",
                "RESULT-03",
                open(format!("extra_pieces: {few}"), "OPEN_IND_OVERFLOW"),
            ),
            (3, _) => Injection(
                "an OpenTMO out of range",
                "RESULT-00",
                set(format!("open_tmo: {}s", self.pick(&[0, 1, 33, far, 513])), "OPEN_IND_ABORT"),
            ),
            (4, _) => Injection(
                "an ActiveWDT out of range",
                "RESULT-00",
                set(
                    format!("active_wdt: {}ms", self.pick(&[0, 500_001, 500_000 + far])),
                    "OPEN_IND_ABORT",
                ),
            ),
            (5, configurable) => {
                let result = if configurable {
                    "[CONFIG_MISSMATCH, CONFIG_DIFFER]"
                } else {
                    "CONFIG_MISSMATCH"
                };
                Injection(
                    "another signature",
                    "RESULT-04",
                    set(
                        format!("slave_config_signature: slave_config_signature ^ {mask:#x}"),
                        result,
                    ),
                )
            }
            (6, true) => Injection(
                "another configuration",
                "RESULT-06",
                set(
                    format!("config_parameter_signature: config_signature ^ {mask:#x}"),
                    "CONFIG_DIFFER",
                ),
            ),
            (_, true) => Injection(
                "a damaged configuration",
                "RESULT-07",
                open(
                    format!("config: {}", self.pick(&["corrupted_first", "corrupted_last"])),
                    "CONFIG_CORRUPTED",
                ),
            ),
            (_, false) => Injection(
                "an unwanted configuration",
                "RESULT-05",
                set(format!("config: \"pattern({few}, 1)\""), "CONFIG_NOT_SUPPORTED"),
            ),
        }
    }

    fn wrong_response(&mut self) -> Injection {
        let (symbol, any) = (self.pick(&ResultCode::DEFINED), ResultCode(self.random.u8(..)));
        match self.pick(&[symbol, symbol, any]) {
            // ACCEPTED opens the connection, and CONFIG_DIFFER may bring a second attempt at once.
            ResultCode::ACCEPTED | ResultCode::CONFIG_DIFFER => {
                let mask = 1u32 << self.random.u8(..32);
                Injection(
                    "a wrong echo",
                    "OPEN-5",
                    format!(
                        "answer: {{ set: {{ echo: indication.first_sequence_no ^ {mask:#x} }} }}"
                    ),
                )
            }
            result => Injection("a refusal", "OPEN-5", format!("answer: {{ result: {result} }}")),
        }
    }

    fn operator(&mut self) -> Injection {
        let (field, offset) =
            (self.pick(&["crc", "data", "ok", "type", "connection_id"]), self.offset());
        let (kind, requirement, op) = match self.random.u8(..10) {
            0 | 1 => ("flipped bits", "FAULT-1", format!("flip, field: {field}")),
            2 | 3 => (
                "wrong numbers",
                "SEQ-1",
                format!("set, field: sequence, add: {offset}, repair_crc: true"),
            ),
            4 => (
                "wrong ConnectionIds",
                "FAULT-8",
                "flip, field: connection_id, repair_crc: true".into(),
            ),
            5 => ("echoes", "FAULT-8", "echo".into()),
            6 => (
                "cut messages",
                "TE-3",
                format!("{}, count: {}", self.pick(&["truncate", "extend"]), self.random.u8(1..5)),
            ),
            7 => ("lost messages", "FAULT-4", "drop".into()),
            8 => ("reordered messages", "FAULT-3", self.pick(&["reorder", "duplicate"]).into()),
            _ => {
                ("delayed messages", "FAULT-5", format!("delay, by: {}ms", self.random.u16(1..400)))
            }
        };
        // The fault lasts for many messages, so that a device which samples sees it and a timer can
        // expire.
        let first = self.random.u16(..1500);
        Injection(
            kind,
            requirement,
            format!("{{ op: {op}, from: {first}ms, limit: {} }}", self.pick(&[1, 6, 12, 100])),
        )
    }
}
