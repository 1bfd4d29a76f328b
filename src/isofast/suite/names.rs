//! The names that expressions can use.

use std::time::Duration;

use super::stage::Stage;
use super::tolerance::{Tolerance, reopen_patience};
use crate::engine::suite::Val;
use crate::isofast::bench::{Bench, Isofast, Isote, Rates, Scope, Spc, Variable};
use crate::isofast::wire::{
    Assumption, Field, Format, FrameCodec, FrameType, IndicationField, OpeningCodec, ResultCode,
    Role,
};

pub const MANUAL_ACTIVE_WDT: (Duration, Duration) =
    (Duration::from_millis(1), Duration::from_secs(500));
pub const MANUAL_OPEN_TMO: (Duration, Duration) =
    (Duration::from_secs(2), Duration::from_secs(512));

/// What a test runs on.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub bench: &'a Bench,
    pub isote: &'a Isote,
    pub connection: &'a Isofast,
    pub spc: Option<&'a Spc>,
    pub raw_link: bool,
}

/// A name whose value the bench gives.
pub struct BenchName {
    pub name: &'static str,
    /// What a bench lacks when a need that mentions this name is not met.
    pub hint: &'static str,
    value: fn(&Subject<'_>) -> Val,
}

const fn name(name: &'static str, value: fn(&Subject<'_>) -> Val) -> BenchName {
    BenchName { name, hint: "", value }
}

const fn need(name: &'static str, hint: &'static str, value: fn(&Subject<'_>) -> Val) -> BenchName {
    BenchName { name, hint, value }
}

const WDT_RANGE: &str = "the value lies outside `device.active_wdt_range`";
const TMO_RANGE: &str = "the value lies outside `device.open_tmo_range`";

#[rustfmt::skip]
pub static FROM_BENCH: &[BenchName] = &[
    name("shortest_wdt", |s| s.beside().map(|c| c.active_wdt).min().unwrap_or_default().into()),
    name("longest_wdt", |s| s.beside().map(|c| c.active_wdt).max().unwrap_or_default().into()),
    name("id", |s| s.connection.id.into()),
    name("index", |s| s.connection.index.into()),
    name("tsp2", |s| (s.connection.format == Format::Tsp2).into()),
    name("master", |s| (s.device() == Role::Master).into()),
    name("slave", |s| (s.device() == Role::Slave).into()),
    name("input_bytes", |s| s.connection.input_bytes.into()),
    name("output_bytes", |s| s.connection.output_bytes.into()),
    name("sent_bytes", |s| s.connection.data_len(s.device().other()).into()),
    name("received_bytes", |s| s.connection.data_len(s.device()).into()),
    name("active_wdt", |s| s.connection.active_wdt.into()),
    name("open_tmo", |s| s.connection.open_tmo.into()),
    name("reopen_wait", |s| s.connection.reopen_wait().into()),
    name("reopen_patience", |s| reopen_patience(s.bench, s.connection).into()),
    name("slave_config_signature", |s| s.connection.slave_config_signature.into()),
    name("config_signature", |s| s.connection.slave_config.as_ref().map_or(0, |c| c.signature).into()),
    name("config", |s| Val::Bytes(s.connection.slave_config.as_ref().map_or(Vec::new(), |c| c.bytes.to_vec()))),
    name("config_length", |s| s.connection.slave_config.as_ref().map_or(0, |c| c.bytes.len()).into()),
    name("protocol_version", |s| s.opening().protocol_version().into()),
    name("cycle_time", |s| s.tolerance().cycle.into()),
    name("answer_time", |s| s.tolerance().answer().into()),
    name("round_trip", |s| s.tolerance().round_trip().into()),
    name("isote_id", |s| s.isote.id.into()),
    name("period", |s| s.tolerance().device_period.into()),
    name("rate", |s| s.rates().rate.into()),
    name("sending_period", |s| s.tolerance().harness_period.into()),
    name("sequence_bits", |s| s.codec().sequence_bits().into()),
    name("safe_outputs_stated", |s| s.connection.safe_outputs().is_some().into()),
    name("stated_safe_outputs", |s| Val::Bytes(s.connection.safe_outputs().unwrap_or_default().to_vec())),
    name("opens_quickest", |s| s.bench.connections().all(|(_, other)| s.opening_pieces(s.connection) <= s.opening_pieces(other)).into()),
    name("message_bytes", |s| s.isote.codec(&s.bench.profile, s.device().other()).message_len().into()),
    name("last_message_number", |s| s.isote.codec(&s.bench.profile, s.device().other()).number_mask().into()),
    name("overhead_bits", |s| (8 * s.connection.format.overhead() - s.codec().bits(Field::Ok).len()).into()),
    name("payload_bits", |s| (8 * s.codec().data_len() + s.codec().bits(Field::Ok).len()).into()),
    name("type_bits", |s| s.codec().slot(Field::Type).width().into()),
    name("piece_bytes", |s| s.piece_len().into()),
    name("crc_bits", |s| s.codec().bits(Field::Crc).len().into()),
    name("spc_id", |s| s.spc.map_or(0, |spc| spc.id).into()),
    name("spc_sent_bytes", |s| s.spc.map_or(0, |spc| s.by_direction(spc).0).into()),
    name("spc_received_bytes", |s| s.spc.map_or(0, |spc| s.by_direction(spc).1).into()),
    name("neighbour_id", |s| s.neighbours().next().unwrap_or(0).into()),
    name("unused_id", |s| unused(s.bench.connections().map(|(_, c)| c.id)).into()),
    name("unused_spc_id", |s| unused(s.bench.spcs().map(|(_, spc)| spc.id)).into()),
    name("unused_isote_id", |s| unused(s.bench.isote.iter().map(|isote| isote.id)).into()),
    name("unused_index", |s| s.isote.modules.iter().map(|m| m.index().saturating_add(1)).max().unwrap_or(0).into()),
    need("production_rate", "it takes another `production_rate`", |s| s.rates().production_rate.into()),
    need("resends", "it takes `resends` above 0", |s| s.rates().resends.into()),
    need("modules", "add a second module to an IsoTE connection", |s| s.isote.modules.len().into()),
    need("isotes", "add a second IsoTE connection", |s| s.bench.isote.len().into()),
    need("reserved_bits", "the frame format has no constant bits", |s| s.codec().bits(Field::Reserved).len().into()),
    need("indication_pieces", "it takes a connection whose indication needs more pieces", |s| s.opening().indication_len().div_ceil(s.piece_len()).into()),
    need("pieces_to_open_tmo", "it takes a connection whose first piece ends before OpenTMO", |s| s.opening().indication_field_end(IndicationField::OpenTmo).div_ceil(s.piece_len()).into()),
    need("resend_bytes", "it takes a bench whose resent messages add up to more than 8000 bytes", |s| s.bench.isote.iter().filter(|i| i.rates(s.device()).resends > 0).map(|i| i.codec(&s.bench.profile, s.device()).message_len()).sum::<usize>().into()),
    need("allow_outputs", "set `device.allow_outputs: true` if nothing is wired to the device", |s| s.bench.device.allow_outputs.into()),
    need("neighbour", "add a second ISOfast connection", |s| s.neighbours().next().is_some().into()),
    need("spc", "add an SPC that carries no mapped variables", |s| s.spc.is_some().into()),
    need("configurable", "it takes a connection with `slave_config`", |s| s.connection.slave_config.is_some().into()),
    need("unconfigurable", "it takes a connection without `slave_config`", |s| s.connection.slave_config.is_none().into()),
    need("refused_config", "add `slave_config.refused`, a configuration that the application turns down", |s| s.connection.slave_config.as_ref().is_some_and(|c| c.refused.is_some()).into()),
    need("alternative_config", "add `slave_config.alternative`, a second configuration that the slave takes", |s| s.connection.slave_config.as_ref().is_some_and(|c| c.alternative.is_some()).into()),
    need("spare_address", "add `harness.spare_address`, a second address that the harness may take", |s| s.bench.harness.spare_address.is_some().into()),
    need("raw_link", "set `harness.interface`, because a UDP socket cannot do this", |s| s.raw_link.into()),
    need("least_wdt", "ActiveWDT leaves no room at this ProductionRate and cycle_time", |s| s.tolerance().least_wdt().into()),
    need("min_active_wdt", WDT_RANGE, |s| s.bench.device.active_wdt_range.unwrap_or(MANUAL_ACTIVE_WDT).0.into()),
    need("max_active_wdt", WDT_RANGE, |s| s.bench.device.active_wdt_range.unwrap_or(MANUAL_ACTIVE_WDT).1.into()),
    need("min_open_tmo", TMO_RANGE, |s| s.bench.device.open_tmo_range.unwrap_or(MANUAL_OPEN_TMO).0.into()),
    need("max_open_tmo", TMO_RANGE, |s| s.bench.device.open_tmo_range.unwrap_or(MANUAL_OPEN_TMO).1.into()),
];

/// Names whose values change while a test runs, each with a value of its kind.
#[rustfmt::skip]
pub const LIVE: &[(&str, Val)] = {
    const COUNT: Val = Val::Int(1);
    const TIME: Val = Val::Time(1);
    const FLAG: Val = Val::Bool(true);
    &[
        ("in_data", FLAG), ("opening", FLAG), ("standing", FLAG), ("message_number", COUNT), ("sequence", COUNT), ("device_sequence", COUNT),
        ("openings", COUNT), ("connects", COUNT), ("closes", COUNT), ("injected", COUNT),
        ("worst_response", TIME), ("median_response", TIME), ("result", COUNT),
        ("frame.type", Val::Text(String::new())), ("frame.ok", FLAG), ("frame.data", Val::Bytes(Vec::new())),
        ("spc.data", Val::Bytes(Vec::new())), ("since_valid_frame", TIME), ("next_frame.crc", COUNT), ("last_frame.crc", COUNT),
        ("indication.protocol_version", COUNT), ("indication.open_tmo", TIME), ("indication.active_wdt", TIME),
        ("indication.slave_config_signature", COUNT), ("indication.config_parameter_signature", COUNT),
        ("indication.first_sequence_no", COUNT), ("indication.config_length", COUNT),
        ("indication.config", Val::Bytes(Vec::new())), ("indication.extra_pieces", COUNT),
        ("right_echo", COUNT), ("response.echo", COUNT), ("response.first_sequence_no", COUNT),
        ("device_messages", COUNT), ("harness_new_messages", COUNT),
        ("replay.differences", COUNT), ("replay.injected", COUNT), ("replay.data_frames", COUNT),
        ("observed.new_messages", COUNT), ("observed.mean_gap", TIME), ("observed.median_gap", TIME), ("observed.most_resends", COUNT),
        ("observed.resend_gap", TIME), ("observed.resend_burst", COUNT), ("observed.malformed", COUNT),
        ("observed.ip_extras", COUNT), ("observed.stale", COUNT),
    ]
};

/// The master's states and the values of ISOfast-Control.
#[rustfmt::skip]
const NUMBERS: &[(&str, i64)] = &[
    ("IDLE", 0), ("OPEN_IND_FRAG", 1), ("OPEN_RESP_FRAG", 2), ("CLOSING_OPEN", 3),
    ("WAIT_FOR_REOPEN", 4), ("CLOSING_DATA", 5), ("SAFE_DATA", 6), ("VALID_DATA", 7),
    ("AUTOCONNECT", 0x00), ("TOGGLE_0", 0x10), ("TOGGLE_1", 0x11), ("DISABLED", 0x80),
];

#[rustfmt::skip]
const RESULTS: &[(&str, ResultCode)] = &[
    ("OPEN_IND_ABORT", ResultCode::OPEN_IND_ABORT), ("OPEN_IND_UNDERFLOW", ResultCode::OPEN_IND_UNDERFLOW),
    ("OPEN_IND_OVERFLOW", ResultCode::OPEN_IND_OVERFLOW), ("CONFIG_MISSMATCH", ResultCode::CONFIG_MISSMATCH),
    ("CONFIG_MISMATCH", ResultCode::CONFIG_MISSMATCH), ("CONFIG_NOT_SUPPORTED", ResultCode::CONFIG_NOT_SUPPORTED),
    ("CONFIG_DIFFER", ResultCode::CONFIG_DIFFER), ("CONFIG_CORRUPTED", ResultCode::CONFIG_CORRUPTED),
    ("CONFIG_CANNOT_HANDLE", ResultCode::CONFIG_CANNOT_HANDLE),
    ("PROTO_VERSION_NOT_SUPPORTED", ResultCode::PROTO_VERSION_NOT_SUPPORTED),
    ("EMPTY", ResultCode::EMPTY), ("ACCEPTED", ResultCode::ACCEPTED),
];

pub fn result_value(result: ResultCode) -> Val {
    let symbol = RESULTS.iter().find(|(_, code)| *code == result);
    symbol.map_or(Val::Int(result.0.into()), |(name, _)| Val::Symbol(name, result.0.into()))
}

pub fn state_value(state: u64) -> Val {
    let symbol = NUMBERS[..8].get(state as usize);
    symbol.map_or(state.into(), |&(name, number)| Val::Symbol(name, number))
}

/// The value of a result, state, control mode, frame type or stage.
fn symbol(word: &str) -> Option<Val> {
    let is_word = |name: &str| name.eq_ignore_ascii_case(word);
    let result =
        || RESULTS.iter().find(|(name, _)| is_word(name)).map(|(_, code)| result_value(*code));
    let number =
        || NUMBERS.iter().find(|(name, _)| is_word(name)).map(|&(name, n)| Val::Symbol(name, n));
    let kind = || word.parse::<FrameType>().ok().map(|kind| Val::Text(kind.to_string()));
    let stage =
        || Stage::NAMES.iter().find(|(name, _)| is_word(name)).map(|_| Val::Text(word.into()));
    result().or_else(number).or_else(kind).or_else(stage)
}

/// The names that the bench gives, and the symbols.
pub fn built_in() -> Vec<String> {
    let bench = FROM_BENCH.iter().map(|entry| entry.name);
    let symbols =
        NUMBERS.iter().map(|(name, _)| *name).chain(RESULTS.iter().map(|(name, _)| *name));
    let stages = Stage::NAMES.iter().map(|(name, _)| *name);
    let kinds = FrameType::ALL.iter().map(FrameType::to_string);
    bench
        .chain(symbols)
        .chain(stages)
        .map(str::to_owned)
        .chain(kinds)
        .chain(Assumption::ALL.map(holds_name))
        .collect()
}

/// The name that is true where the profile makes this assumption: `holds.idle_ignored`.
fn holds_name(assumption: Assumption) -> String {
    format!("holds.{}", assumption.name().replace('-', "_"))
}

pub fn assumption_in(word: &str) -> Option<Assumption> {
    word.strip_prefix("holds.")?.replace('_', "-").parse().ok()
}

/// Ids from 1000 up are unlikely to belong to a device elsewhere in a small lab.
fn unused(taken: impl Iterator<Item = u16>) -> u16 {
    let taken: Vec<u16> = taken.collect();
    (1001..).find(|id| !taken.contains(id)).unwrap_or_default()
}

impl<'a> Subject<'a> {
    /// The connection with this id. Its SPC is the one asked for, or the first free one beside it.
    pub fn find(
        bench: &'a Bench,
        id: u16,
        spc: Option<u16>,
        raw_link: bool,
    ) -> Option<Subject<'a>> {
        let (isote, connection) =
            bench.connections().find(|(_, connection)| connection.id == id)?;
        let spc = match spc {
            Some(wanted) => bench.spcs().map(|(_, spc)| spc).find(|spc| spc.id == wanted),
            None => isote.modules.iter().filter_map(|m| m.as_spc()).find(|spc| is_free(bench, spc)),
        };
        Some(Subject { bench, isote, connection, spc, raw_link })
    }

    pub fn value(&self, word: &str) -> Option<Val> {
        let entry = FROM_BENCH.iter().find(|entry| entry.name == word);
        let holds = || Some(self.bench.profile.assumes(assumption_in(word)?, self.device()).into());
        entry.map(|entry| (entry.value)(self)).or_else(holds).or_else(|| symbol(word))
    }

    /// The id that a request for this variable carries.
    pub fn id_for(&self, variable: Variable) -> u16 {
        match variable.scope() {
            Scope::Spc => self.spc.map_or(0, |spc| spc.id),
            Scope::Isote => self.isote.id,
            _ => self.connection.id,
        }
    }

    fn device(&self) -> Role {
        self.bench.device.role
    }

    fn rates(&self) -> Rates {
        self.isote.rates(self.device())
    }

    /// The pieces that a plain opening of a connection takes, both ways.
    fn opening_pieces(&self, connection: &Isofast) -> usize {
        let (profile, opening) = (&self.bench.profile, connection.opening(&self.bench.profile));
        let pieces =
            |sender, bytes: usize| bytes.div_ceil(connection.codec(profile, sender).piece_len());
        pieces(Role::Master, opening.indication_len()) + pieces(Role::Slave, opening.response_len())
    }

    fn tolerance(&self) -> Tolerance {
        Tolerance::of(self.bench, self.isote)
    }

    fn codec(&self) -> FrameCodec {
        self.connection.codec(&self.bench.profile, self.device().other())
    }

    fn opening(&self) -> OpeningCodec {
        self.connection.opening(&self.bench.profile)
    }

    /// The size of a piece of the indication.
    fn piece_len(&self) -> usize {
        self.connection.codec(&self.bench.profile, Role::Master).piece_len()
    }

    /// The connections in the same message, this one included.
    fn beside(&self) -> impl Iterator<Item = &Isofast> {
        self.isote.modules.iter().filter_map(|module| module.as_isofast())
    }

    /// Those in the same message come first.
    fn neighbours(&self) -> impl Iterator<Item = u16> {
        let all = self.bench.connections().map(|(_, connection)| connection);
        self.beside()
            .chain(all)
            .map(|connection| connection.id)
            .filter(|id| *id != self.connection.id)
    }

    /// What the harness sends, and what it receives.
    fn by_direction(&self, spc: &Spc) -> (usize, usize) {
        match self.device() {
            Role::Slave => (spc.output_bytes, spc.input_bytes),
            Role::Master => (spc.input_bytes, spc.output_bytes),
        }
    }
}

/// Whether tests may fill this SPC, because no variable travels in it.
pub fn is_free(bench: &Bench, spc: &Spc) -> bool {
    let connections = bench.connections().map(|(_, connection)| connection.id);
    let mut ids = connections.chain(bench.isote.iter().map(|isote| isote.id));
    !ids.any(|id| {
        let mut places =
            Variable::ALL.iter().filter_map(|variable| bench.variables.in_spc(*variable, id));
        places.any(|place| place.spc == spc.id)
    })
}
