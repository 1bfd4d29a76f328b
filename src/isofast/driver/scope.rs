//! The values of names while a test runs.

use super::connection::Connection;
use super::observation::median;
use super::script::Script;
use crate::engine::suite::Val;
use crate::isofast::suite::names::{Subject, result_value};
use crate::isofast::wire::{Field, ModuleKind};

impl Script<'_> {
    /// Looks at the connection under test in the configuration in force.
    pub fn subject<R>(&self, look: impl FnOnce(&Subject<'_>) -> Option<R>) -> Option<R> {
        let bench = self.session.state.borrow().bench.clone();
        look(&Subject::find(&bench, self.id, self.detail.spc, self.detail.raw_link)?)
    }

    pub fn live(&self, name: &str) -> Option<Val> {
        let state = self.session.state.borrow();
        let connection = state.connections.get(&self.id)?;
        let carrier = |kind, id| {
            state.channels.iter().find_map(|channel| Some((channel, channel.slot(kind, id)?)))
        };
        let (counts, before) = (connection.counts, self.own.counts_at_start);
        Some(match name {
            "in_data" => connection.in_data().into(),
            "standing" => connection.is_live().into(),
            "opening" => connection.is_opening().into(),
            "message_number" => carrier(ModuleKind::Isofast, self.id)?.0.number.into(),
            "sequence" => connection.due().sequence.into(),
            "device_sequence" => connection.device_sequence.into(),
            "openings" => counts.openings.saturating_sub(before.openings).into(),
            "connects" => counts.connects.saturating_sub(before.connects).into(),
            "closes" => counts.closes.saturating_sub(before.closes).into(),
            "injected" => {
                connection.injected.as_ref().map_or(0, |injected| injected.messages).into()
            }
            "worst_response" => {
                connection.responses.iter().copied().max().unwrap_or_default().into()
            }
            "median_response" => median(&connection.responses).into(),
            "right_echo" => connection.right_echo()?.into(),
            "result" => result_value(connection.handshake.response.as_ref()?.result),
            "device_messages" => carrier(ModuleKind::Isofast, self.id)?.0.messages_heard.into(),
            "harness_new_messages" => {
                carrier(ModuleKind::Isofast, self.id)?.0.new_messages_sent.into()
            }
            "since_valid_frame" => state.now.since(connection.fed.stamp.time).into(),
            "last_frame.crc" => connection.sending.get(&connection.current, Field::Crc).into(),
            "next_frame.crc" => {
                let mut frame = connection.current.clone();
                connection.encode_due(&mut frame);
                connection.sending.get(&frame, Field::Crc).into()
            }
            "spc.data" => {
                let (channel, slot) = carrier(ModuleKind::Spc, self.detail.spc?)?;
                Val::Bytes(channel.heard[slot.heard.clone()].to_vec())
            }
            _ => match name.split_once('.')? {
                ("frame", field) => frame(connection, field)?,
                ("indication", field) => indication(connection, field)?,
                ("response", "echo") => connection.handshake.response.as_ref()?.echo.into(),
                ("response", "first_sequence_no") => {
                    connection.handshake.response.as_ref()?.first_sequence_no.into()
                }
                ("observed", field) => self.own.observed.as_ref()?.value(field)?,
                _ => return None,
            },
        })
    }
}

/// A field of the device's last valid frame.
fn frame(connection: &Connection, field: &str) -> Option<Val> {
    let (codec, bytes) = (&connection.receiving, &connection.taken);
    Some(match field {
        "type" => Val::Text(codec.kind(bytes)?.to_string()),
        "ok" => codec.ok(bytes).into(),
        "data" => Val::Bytes(codec.data(bytes).to_vec()),
        _ => return None,
    })
}

fn indication(connection: &Connection, field: &str) -> Option<Val> {
    let indication = connection.handshake.indication.as_ref()?;
    Some(match field {
        "protocol_version" => indication.protocol_version.into(),
        "open_tmo" => indication.open_tmo.into(),
        "active_wdt" => indication.active_wdt.into(),
        "slave_config_signature" => indication.slave_config_signature.into(),
        "config_parameter_signature" => indication.config_parameter_signature.into(),
        "first_sequence_no" => indication.first_sequence_no.into(),
        "config_length" => indication.config_length.into(),
        "config" => Val::Bytes(indication.config.clone()),
        "extra_pieces" => Val::Int(connection.handshake.extra_pieces),
        _ => return None,
    })
}
