//! A Wireshark plugin: the fixed program in `plugin.lua`, and a table of the bench's layout.

mod literal;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::isofast::bench::{Bench, Isofast, Isote, Module};
use crate::isofast::wire::{
    ByteOrder, CrcInput, CrcParameters, Field, FixedByte, FrameType, HeaderField, IndicationField,
    Profile, ResultCode, Role, Session, Slot, TimeField, Unsent, UnsentValues, reflect,
};

const PROGRAM: &str = include_str!("plugin.lua");
const PLACEHOLDER: &str = "{} --[[ the bench ]]";

pub fn plugin(bench: &Bench) -> String {
    let flows = bench.isote.iter().flat_map(|isote| Role::ALL.map(|by| flow(bench, isote, by)));
    let ports = bench.isote.iter().flat_map(|isote| [isote.device.port(), isote.harness.port()]);
    let table = json!({
        "profile": bench.profile.name(),
        "standing": bench.profile.standing(),
        "ports": ports.collect::<BTreeSet<_>>(),
        "results": ResultCode::DEFINED.map(|it| json!({ "code": it.0, "name": it.to_string() })),
        "opening": opening(&bench.profile),
        "flows": flows.collect::<Vec<_>>(),
    });
    PROGRAM.replacen(PLACEHOLDER, &literal::literal(&table, 0), 1)
}

fn flow(bench: &Bench, isote: &Isote, sender: Role) -> Value {
    let codec = isote.codec(&bench.profile, sender);
    let [from, to] = [sender, sender.other()].map(|side| isote.address_of(side, bench.device.role));
    let modules = isote.modules.iter().enumerate().map(|(position, module)| {
        let range = codec.frame_range(position);
        let (name, frame) = match module {
            Module::Isofast(it) => (&it.name, frame(it, &it.session(&bench.profile), sender)),
            Module::Spc(it) => (&it.name, Value::Null),
        };
        json!({
            "id": module.id(),
            "name": name,
            "offset": range.start,
            "length": range.len(),
            "fragment": codec.expected_fragment_byte(position),
            "frame": frame,
        })
    });
    json!({
        "id": isote.id,
        "sender": sender,
        "from": { "port": from.port() },
        "to": { "ip": to.ip(), "port": to.port() },
        "length": codec.message_len(),
        "id_slot": slot(codec.slot(HeaderField::Id)),
        "number_slot": slot(codec.slot(HeaderField::Number)),
        "constants": constants(codec.constants()),
        "modules": modules.collect::<Vec<_>>(),
    })
}

fn frame(connection: &Isofast, session: &Session, sender: Role) -> Value {
    let codec = session.codec(sender);
    let unsent = (codec.sequence_bits()..32).filter(|bit| codec.sequence_mask() >> bit & 1 == 1);
    let layout = codec.layout();
    let codes = layout.map(|layout| {
        let all = FrameType::ALL
            .into_iter()
            .flat_map(|kind| [false, true].map(|last| layout.codes.code(kind, last)));
        let named =
            |code| Some(json!({ "code": code, "name": layout.codes.kind(code, sender)?.name() }));
        all.flatten().filter_map(named).collect::<Vec<_>>()
    });
    // The plugin computes one CRC, of a frame that stands alone.
    let checked =
        layout.filter(|it| it.crcs.len() == 1 && !session.needs_history()).and_then(|layout| {
            let only = &layout.crcs[0];
            Some(crc(
                only.with_fixed_seed(&layout.values)?,
                &only.inputs,
                &layout.values,
                codec.bits(Field::Crc),
            ))
        });
    let crc_bytes: BTreeSet<[usize; 1]> =
        codec.bits(Field::Crc).iter().map(|bit| [bit / 8]).collect();
    let sent = |field| layout.map_or(json!([]), |_| slot(codec.slot(field)));
    json!({
        "format": connection.format,
        "watchdog": connection.active_wdt.as_secs_f64(),
        "id_slot": sent(Field::ConnectionId),
        "type_slot": sent(Field::Type),
        "ok_slot": sent(Field::Ok),
        "sequence_slot": sent(Field::Sequence),
        "constants": constants(codec.constants()),
        "codes": codes,
        "idle": codec.idle(),
        "idle_code": layout.and_then(|it| it.codes.idle),
        "data": { "offset": codec.data_range().start, "length": codec.data_range().len() },
        "unsent_bits": unsent.filter(|_| checked.is_some()).collect::<Vec<_>>(),
        "proves_frame": codec.crc_proves_frame(),
        "recovers_number": codec.recovery_is_exact(),
        "crc_bytes": crc_bytes,
        "crc": checked,
    })
}

/// Old Lua has no 64-bit integers, so the register is a list of bytes, aligned to the left.
fn crc(
    parameters: CrcParameters,
    inputs: &[CrcInput],
    values: &UnsentValues,
    mut wire_bits: Vec<usize>,
) -> Value {
    let CrcParameters { width, polynomial, init, reflect_in, reflect_out, xor_out } = parameters;
    let register =
        |value: u64| (value << (64 - width)).to_be_bytes()[..width.div_ceil(8) as usize].to_vec();
    if !reflect_out {
        wire_bits.reverse();
    }
    let inputs = inputs.iter().map(|input| match *input {
        CrcInput::Bytes(ref run) => {
            json!({ "first": run.start, "last": run.end - 1, "mask": 0xFF })
        }
        CrcInput::Masked { byte, mask, flip } => {
            json!({ "first": byte, "last": byte, "mask": mask, "flip": flip })
        }
        CrcInput::Number { number, from_bit, length, order, .. } => {
            let mut shifts: Vec<u32> = (0..length as u32).map(|byte| from_bit + 8 * byte).collect();
            if order == ByteOrder::Big {
                shifts.reverse();
            }
            match number {
                Unsent::Sequence => json!({ "number": "sequence", "shifts": shifts }),
                Unsent::ConnectionId => json!({ "number": "id", "shifts": shifts }),
                fixed => {
                    let value = values.value(fixed);
                    let bytes = shifts.iter().map(|by| value.checked_shr(*by).unwrap_or(0) as u8);
                    json!({ "bytes": bytes.collect::<Vec<_>>() })
                }
            }
        }
    });
    json!({
        "polynomial": register(polynomial),
        "init": register(init),
        "xor_out": register(if reflect_out { reflect(xor_out, width) } else { xor_out }),
        "reflect_in": reflect_in,
        "wire_bits": wire_bits,
        "inputs": inputs.collect::<Vec<_>>(),
    })
}

fn opening(profile: &Profile) -> Value {
    let codec = profile.any_opening();
    let Some((indication, response)) = codec.formats() else { return Value::Null };
    let number = |field| slot(indication.slot(field));
    let time = |field: &TimeField| {
        let table = field
            .table
            .iter()
            .map(|(code, it)| json!({ "code": code, "seconds": it.as_secs_f64() }));
        json!({
            "slot": slot(&field.slot),
            "nanoseconds": field.unit.map_or(0, crate::engine::time::nanos),
            "table": table.collect::<Vec<_>>(),
        })
    };
    json!({
        "indication": {
            "protocol_version": number(IndicationField::ProtocolVersion),
            "open_tmo": time(&indication.open_tmo),
            "active_wdt": time(&indication.active_wdt),
            "slave_config_signature": number(IndicationField::SlaveConfigSignature),
            "config_parameter_signature": number(IndicationField::ConfigParameterSignature),
            "first_sequence_no": number(IndicationField::FirstSequenceNo),
            "config_length": number(IndicationField::ConfigLength),
            "length": indication.length,
        },
        "response": {
            "result": slot(&response.result),
            "echo": slot(&response.echo),
            "first_sequence_no": slot(&response.first_sequence_no),
            "length": response.length,
        },
    })
}

fn slot(slot: &Slot) -> Value {
    slot.pieces().iter().map(|piece| json!([piece.byte, piece.shift, piece.width])).collect()
}

fn constants(bytes: &[FixedByte]) -> Value {
    bytes.iter().map(|fixed| json!([fixed.byte, fixed.mask, fixed.value])).collect()
}
