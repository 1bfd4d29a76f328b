//! The response that a slave must give to an indication, as far as the bench determines it.

use std::time::Duration;

use super::context::{ConnectionConfig, Context};
use super::timer::Timeouts;
use crate::isofast::checker::finding::RestingOn;
use crate::isofast::checker::frames::all_zero;
use crate::isofast::requirements;
use crate::isofast::wire::{Assumption, Indication, IndicationField, Response, ResultCode, Role};

/// What the slave's answers have shown about the signature of its stored configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoredConfig {
    #[default]
    Unknown,
    Is(u32),
    IsNot(u32),
}

/// The results that conform for this indication. The first is the one that the reference profile's
/// table gives.
fn allowed(
    pieces: &[u8],
    sent: &Indication,
    stored: StoredConfig,
    config: &ConnectionConfig,
) -> Vec<ResultCode> {
    let codec = config.opening();
    let [count, due] = piece_counts(pieces, config);
    if sent.protocol_version != codec.protocol_version() {
        let cut_off = pieces.len() < codec.indication_field_end(IndicationField::ProtocolVersion);
        let underflow = cut_off.then_some(ResultCode::OPEN_IND_UNDERFLOW);
        return [ResultCode::PROTO_VERSION_NOT_SUPPORTED].into_iter().chain(underflow).collect();
    }
    if count != due {
        let short = count < due;
        return vec![if short {
            ResultCode::OPEN_IND_UNDERFLOW
        } else {
            ResultCode::OPEN_IND_OVERFLOW
        }];
    }
    if Timeouts::indicated(sent).is_none() {
        return vec![ResultCode::OPEN_IND_ABORT];
    }
    let mut results = for_the_configuration(sent, stored, config);
    // A device may take less than the published range, and the bench need not say how much.
    let may_refuse = |value, configured, range: Option<(Duration, Duration)>| {
        value != configured && range.is_none_or(|(least, most)| !(least..=most).contains(&value))
    };
    let (device, connection) = (&config.bench.device, &config.connection);
    if may_refuse(sent.active_wdt, connection.active_wdt, device.active_wdt_range)
        || may_refuse(sent.open_tmo, connection.open_tmo, device.open_tmo_range)
    {
        results.push(ResultCode::OPEN_IND_ABORT);
    }
    results
}

/// How many pieces an indication came in, and how many it needs.
fn piece_counts(pieces: &[u8], config: &ConnectionConfig) -> [usize; 2] {
    let needed = config.opening().needed_len(pieces);
    let [count, due] = [pieces.len(), needed].map(|bytes| config.pieces(Role::Master, bytes));
    // A script's last piece can be short by less than a piece.
    [count, if pieces.len() < needed { due.max(count + 1) } else { due }]
}

/// The assumption that rules out `result`, where `due` was due. `None` if the manual does.
fn ruled_out_by(
    [result, due]: [ResultCode; 2],
    pieces: &[u8],
    sent: &Indication,
    config: &ConnectionConfig,
) -> Option<Assumption> {
    let [count, needed] = piece_counts(pieces, config);
    let of_configuration = for_the_configuration(sent, StoredConfig::Unknown, config);
    let has_own_cause = match result {
        ResultCode::ACCEPTED => false,
        ResultCode::OPEN_IND_UNDERFLOW => count < needed,
        ResultCode::OPEN_IND_OVERFLOW => count > needed,
        ResultCode::OPEN_IND_ABORT => Timeouts::indicated(sent).is_none(),
        ResultCode::CONFIG_MISSMATCH => {
            sent.slave_config_signature != config.connection.slave_config_signature
        }
        _ => of_configuration.contains(&result),
    };
    let has_stray_length = config.connection.slave_config.is_none()
        && count == config.pieces(Role::Master, config.opening().indication_len());
    match due {
        ResultCode::OPEN_IND_ABORT => Some(Assumption::TimerRangeRefused),
        ResultCode::OPEN_IND_UNDERFLOW if has_stray_length => Some(Assumption::UnusedZero),
        ResultCode::ACCEPTED | ResultCode::CONFIG_DIFFER if of_configuration.contains(&result) => {
            Some(Assumption::StoredConfiguration)
        }
        _ if [result, due].contains(&ResultCode::CONFIG_CORRUPTED) && sent.config_length > 0 => {
            Some(Assumption::ConfigurationSignature)
        }
        _ => has_own_cause.then_some(Assumption::ResultOrder),
    }
}

/// The results that conform for a well-formed indication, given its signatures and configuration.
fn for_the_configuration(
    sent: &Indication,
    stored: StoredConfig,
    config: &ConnectionConfig,
) -> Vec<ResultCode> {
    let (came, signature) = (sent.config_length > 0, sent.config_parameter_signature);
    let mismatch = sent.slave_config_signature != config.connection.slave_config_signature;
    let Some(slave_config) = &config.connection.slave_config else {
        return vec![match (came, mismatch) {
            (true, _) => ResultCode::CONFIG_NOT_SUPPORTED,
            (false, true) => ResultCode::CONFIG_MISSMATCH,
            (false, false) => ResultCode::ACCEPTED,
        }];
    };
    if mismatch {
        return vec![ResultCode::CONFIG_MISSMATCH, ResultCode::CONFIG_DIFFER];
    }
    if !came {
        return match stored {
            StoredConfig::Is(known) if known == signature => vec![ResultCode::ACCEPTED],
            StoredConfig::Is(_) => vec![ResultCode::CONFIG_DIFFER],
            StoredConfig::IsNot(known) if known == signature => vec![ResultCode::CONFIG_DIFFER],
            _ => vec![ResultCode::ACCEPTED, ResultCode::CONFIG_DIFFER],
        };
    }
    let is = |bytes: &[u8]| sent.config == bytes;
    if config.profile().config_signature(&sent.config) != signature {
        vec![ResultCode::CONFIG_CORRUPTED]
    } else if slave_config.refused.as_ref().is_some_and(|file| is(&file.bytes)) {
        vec![ResultCode::CONFIG_CANNOT_HANDLE]
    } else if is(&slave_config.bytes)
        || slave_config.alternative.as_ref().is_some_and(|file| is(&file.bytes))
    {
        vec![ResultCode::ACCEPTED]
    } else {
        vec![ResultCode::ACCEPTED, ResultCode::CONFIG_CANNOT_HANDLE]
    }
}

pub fn requirement_of(result: ResultCode) -> Option<&'static str> {
    requirements::find(&format!("RESULT-{:02X}", result.0)).map(|requirement| requirement.id)
}

/// Checks the padding and the result code, which do not depend on the indication. `pieces` hold the
/// whole response.
pub fn check_form(response: &Response, pieces: &[u8], context: &mut Context<'_>) {
    let padding = pieces.get(context.config.opening().response_len()..).unwrap_or_default();
    if !all_zero(padding) {
        let violation =
            context.violation("OPEN-2", "padded its response with other bytes than zeros");
        context.report(
            violation.wanted("zeros", hex::encode(padding)).resting_on(Assumption::UnusedZero),
        );
    }
    if response.result.symbol().is_none() {
        let violation = context.violation("OPEN-2", "answered with an undefined result");
        context.report(violation.wanted("one of the published results", response.result));
    }
}

/// Checks the result and the echo against the indication in `pieces`. Returns what the slave is
/// then known to have stored.
pub fn check_answer(
    response: &Response,
    pieces: &[u8],
    stored: StoredConfig,
    packets: [u64; 2],
    context: &mut Context<'_>,
) -> StoredConfig {
    let (config, codec, result) = (context.config, context.config.opening(), response.result);
    let [began, answered] = packets;
    let sent = codec.decode_indication(pieces);

    let allowed = allowed(pieces, &sent, stored, config);
    let conforms = allowed.contains(&result);
    if !conforms {
        let due: Vec<String> = allowed.iter().map(ResultCode::to_string).collect();
        let due = due.join(" or ");
        let action = format!("answered {result} where {due} was due");
        let mismatch = allowed[0] == ResultCode::CONFIG_MISSMATCH;
        let violation = (context.violation(requirement_of(allowed[0]).unwrap_or("OPEN-2"), action))
            .also(requirement_of(result).filter(|_| result != ResultCode::ACCEPTED))
            .also((mismatch && result == ResultCode::ACCEPTED).then_some("OPEN-6"))
            .resting_on(ruled_out_by([result, allowed[0]], pieces, &sent, config));
        context.report(violation.wanted(due, result).related(began).related(answered));
    }

    let arrived = pieces.len() >= codec.indication_field_end(IndicationField::FirstSequenceNo);
    let echo = if arrived { config.dialect().echo(sent.first_sequence_no) } else { 0 };
    let may_be_zero = allowed[0] == ResultCode::OPEN_IND_UNDERFLOW
        || allowed[0] == ResultCode::PROTO_VERSION_NOT_SUPPORTED;
    if response.echo != echo && !(may_be_zero && response.echo == 0) {
        let violation =
            context.violation("OPEN-2", "echoed another first_sequence_no than it was sent");
        let assumption = if result == ResultCode::ACCEPTED {
            Assumption::Echo
        } else {
            Assumption::EchoInRefusal
        };
        context.report(violation.wanted(echo, response.echo).related(began).resting_on(assumption));
    }

    let is_own = sent.slave_config_signature == config.connection.slave_config_signature;
    match (result, stored) {
        _ if !conforms => StoredConfig::Unknown,
        (ResultCode::ACCEPTED, _) => StoredConfig::Is(sent.config_parameter_signature),
        (ResultCode::CONFIG_DIFFER, StoredConfig::Unknown) if is_own => {
            StoredConfig::IsNot(sent.config_parameter_signature)
        }
        _ => stored,
    }
}
