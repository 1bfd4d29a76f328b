//! What a master's indication must hold, and the first_sequence_no of either side.

use std::collections::VecDeque;
use std::fmt::Display;

use super::context::{ConnectionConfig, Context};
use crate::engine::time::Human;
use crate::isofast::checker::finding::RestingOn;
use crate::isofast::checker::frames::all_zero;
use crate::isofast::wire::{Assumption, Indication, Role};

/// The indication that the bench implies, rounded to the profile's scales and field widths.
fn configured(config: &ConnectionConfig) -> Option<Indication> {
    let codec = config.opening();
    Some(codec.decode_indication(&codec.encode_indication(&codec.configured()).ok()?))
}

/// Checks the fields before the configuration against the bench. `began` is the packet of the
/// OPEN_FIRST.
pub fn check_header(sent: &Indication, began: u64, context: &mut Context<'_>) {
    let config = context.config;
    let Some(due) = configured(config) else { return };
    let has_config = config.connection.slave_config.is_some();
    let mut compare = |requirement, field: &str, due: &dyn Display, sent: &dyn Display| {
        let is_unused = requirement == "OPEN-4";
        if due.to_string() != sent.to_string() {
            let violation =
                context.violation(requirement, format!("opened with the {field} {sent}"));
            let assumption = is_unused.then_some(Assumption::UnusedZero);
            context.report(violation.wanted(due, sent).related(began).resting_on(assumption));
        }
    };
    let hex = |signature: u32| format!("{signature:#010X}");
    compare("OPEN-2", "protocol version", &due.protocol_version, &sent.protocol_version);

    compare("OPEN-2", "OpenTMO", &Human(due.open_tmo), &Human(sent.open_tmo));
    compare("OPEN-2", "ActiveWDT", &Human(due.active_wdt), &Human(sent.active_wdt));
    let signatures = [&due, sent].map(|it| hex(it.slave_config_signature));
    compare("OPEN-6", "SlaveConfigSignature", &signatures[0], &signatures[1]);
    let signatures = [&due, sent].map(|it| hex(it.config_parameter_signature));
    let requirement = if has_config { "OPEN-2" } else { "OPEN-4" };
    compare(requirement, "configuration signature", &signatures[0], &signatures[1]);
    if !has_config {
        compare("OPEN-4", "configuration length", &0, &sent.config_length);
    }
}

/// Checks the number of pieces, their padding and the configuration, once the master has sent them all.
pub fn check_whole(pieces: &[u8], began: u64, context: &mut Context<'_>) {
    let (config, profile) = (context.config, context.config.profile());
    let (codec, has_config) = (config.opening(), config.connection.slave_config.is_some());
    let sent = codec.decode_indication(pieces);
    // Without UseSlaveConfig the announced length is not used (HI 801 465 E, 5.1).
    let length = if has_config { codec.needed_len(pieces) } else { codec.indication_len() };
    let [count, due] = [pieces.len(), length].map(|bytes| config.pieces(Role::Master, bytes));
    let violation = if count > due && !has_config && sent.config_length > 0 {
        (context.violation("OPEN-4", "sent a configuration without UseSlaveConfig"))
            .wanted("none", format!("{} bytes", sent.config_length))
    } else if count != due || pieces.len() < length {
        let action = format!("sent an indication of {length} bytes in {count} pieces");
        context.violation("OPEN-2", action).wanted(due, count)
    } else if let Some(slave_config) = &config.connection.slave_config
        && sent.config_length > 0
        && sent.config[..] != slave_config.bytes[..]
    {
        let describe = |bytes: &[u8]| {
            format!(
                "{} bytes with the signature {:#010X}",
                bytes.len(),
                profile.config_signature(bytes)
            )
        };
        (context.violation("OPEN-4", "sent another configuration than the bench's"))
            .wanted(describe(&slave_config.bytes), describe(&sent.config))
    } else if !all_zero(&pieces[length..]) {
        (context.violation("OPEN-2", "padded its indication with other bytes than zeros"))
            .wanted("zeros", hex::encode(&pieces[length..]))
            .resting_on(Assumption::UnusedZero)
    } else {
        return;
    };
    context.report(violation.related(began));
}

/// The first_sequence_no of a side's last few connections, each with the packet that carried it.
#[derive(Debug, Default)]
pub struct UsedNumbers(VecDeque<(u32, u64)>);

impl UsedNumbers {
    const KEPT: usize = 4;
    /// In a field of fewer bits, chance alone would repeat a number too often.
    const MIN_BITS: u32 = 24;

    pub fn add(&mut self, number: u32, packet: u64) {
        self.0.truncate(Self::KEPT - 1);
        self.0.push_front((number, packet));
    }

    /// Reports a number that is used again, since a recording of the old connection would then be
    /// valid in the new one.
    pub fn check(&self, number: u32, context: &mut Context<'_>) {
        let Some(&(_, earlier)) = self.0.iter().find(|(used, _)| *used == number) else { return };
        if context.config.dialect().first_number_mask(context.side).count_ones() >= Self::MIN_BITS {
            let action =
                format!("chose the first_sequence_no {number} of an earlier connection again");
            let violation = context.violation("SEQ-1", action).also("FAULT-6").related(earlier);
            context.report(
                violation
                    .wanted("a new number for each opening", number)
                    .resting_on(Assumption::FreshFirstNumber),
            );
        }
    }
}
