//! The fields that an operator can name, and the values that they take.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::engine::time::parse_duration;
use crate::engine::yaml::{parse_bool, parse_integer, unknown};
use crate::isofast::wire::{
    Field, FrameCodec, FrameType, HeaderField, IndicationField, Profile, ResultCode, Role,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Target {
    Header(HeaderField),
    /// The byte before a module's frame.
    Fragment,
    Frame(Field),
    /// `first_sequence_no` is the response's where the slave sends.
    Indication(IndicationField),
    Result,
    Echo,
}

impl Target {
    fn all() -> impl Iterator<Item = Target> {
        let header = HeaderField::ALL.map(Target::Header).into_iter().chain([Target::Fragment]);
        let opening = IndicationField::ALL.map(Target::Indication).into_iter();
        header.chain(Field::ALL.map(Target::Frame)).chain(opening).chain([Self::Result, Self::Echo])
    }

    pub fn is_in_opening(self) -> bool {
        matches!(self, Target::Indication(_) | Target::Result | Target::Echo)
    }

    pub fn is_sent_by(self, sender: Role) -> bool {
        match self {
            Target::Indication(IndicationField::FirstSequenceNo) => true,
            Target::Indication(_) => sender == Role::Master,
            Target::Result | Target::Echo => sender == Role::Slave,
            _ => true,
        }
    }

    /// Reads a value as people write it for this field. Times come out in milliseconds.
    pub fn number(self, text: &str, codec: Option<&FrameCodec>) -> Result<u64, String> {
        let integer = parse_integer(text).and_then(|number| u64::try_from(number).ok());
        match (self, integer) {
            (Target::Indication(IndicationField::OpenTmo | IndicationField::ActiveWdt), _) => {
                Ok(parse_duration(text)?.as_millis() as u64)
            }
            (Target::Result, _) => Ok(text.parse::<ResultCode>()?.0.into()),
            (_, Some(number)) => Ok(number),
            (Target::Frame(Field::Type), _) => {
                let kind = text.parse::<FrameType>()?;
                Ok(codec.map_or(0, |codec| codec.type_code(kind)))
            }
            _ => parse_bool(text)
                .map(u64::from)
                .ok_or_else(|| format!("`{}` is not a number", text.escape_debug())),
        }
    }

    /// An indication or a response that holds `value` in this field.
    pub fn in_opening(
        self,
        profile: &Profile,
        sender: Role,
        value: u64,
    ) -> Result<Vec<u8>, String> {
        let codec = profile.any_opening();
        let narrow = u32::try_from(value).map_err(|_| format!("{value} does not fit {self}"))?;
        if sender == Role::Slave {
            let mut response = codec.decode_response(&[]);
            match self {
                Target::Result => response.result = ResultCode(narrow as u8),
                Target::Echo => response.echo = narrow,
                _ => response.first_sequence_no = narrow,
            }
            return Ok(codec.encode_response(&response));
        }
        let mut sent = codec.configured();
        use IndicationField::*;
        match self {
            Target::Indication(ProtocolVersion) => sent.protocol_version = narrow,
            Target::Indication(OpenTmo) => sent.open_tmo = Duration::from_millis(value),
            Target::Indication(ActiveWdt) => sent.active_wdt = Duration::from_millis(value),
            Target::Indication(SlaveConfigSignature) => sent.slave_config_signature = narrow,
            Target::Indication(ConfigParameterSignature) => {
                sent.config_parameter_signature = narrow
            }
            Target::Indication(ConfigLength) => sent.config_length = narrow as usize,
            _ => sent.first_sequence_no = narrow,
        }
        codec.encode_indication(&sent).map_err(|error| error.to_string())
    }

    /// Its bits in an indication or a response: those that change what is read from it.
    pub fn opening_bits(self, profile: &Profile, sender: Role) -> Vec<usize> {
        let codec = profile.any_opening();
        let read = |bytes: &[u8]| -> u128 {
            let (sent, response) = (codec.decode_indication(bytes), codec.decode_response(bytes));
            use IndicationField::*;
            match self {
                Target::Result => response.result.0.into(),
                Target::Echo => response.echo.into(),
                _ if sender == Role::Slave => response.first_sequence_no.into(),
                Target::Indication(ProtocolVersion) => sent.protocol_version.into(),
                Target::Indication(OpenTmo) => sent.open_tmo.as_nanos(),
                Target::Indication(ActiveWdt) => sent.active_wdt.as_nanos(),
                Target::Indication(SlaveConfigSignature) => sent.slave_config_signature.into(),
                Target::Indication(ConfigParameterSignature) => {
                    sent.config_parameter_signature.into()
                }
                Target::Indication(ConfigLength) => sent.config_length as u128,
                _ => sent.first_sequence_no.into(),
            }
        };
        let neutral = Target::Indication(IndicationField::FirstSequenceNo);
        let base = neutral.in_opening(profile, sender, 0).unwrap_or_default();
        let matters = |bit: &usize| {
            let mut changed = base.clone();
            changed[bit / 8] ^= 0x80 >> (bit % 8);
            read(&changed) != read(&base)
        };
        (0..base.len() * 8).rev().filter(matters).collect()
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Target::Header(field) => write!(f, "isote_{field}"),
            Target::Fragment => f.write_str("fragment"),
            Target::Frame(field) => field.fmt(f),
            Target::Indication(field) => field.fmt(f),
            Target::Result => f.write_str("result"),
            Target::Echo => f.write_str("echo"),
        }
    }
}

impl TryFrom<String> for Target {
    type Error = String;

    fn try_from(text: String) -> Result<Target, String> {
        Target::all().find(|it| it.to_string().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            let names: Vec<String> = Target::all().map(|it| it.to_string()).collect();
            unknown("field", &text, &names.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }
}

impl JsonSchema for Target {
    fn schema_name() -> Cow<'static, str> {
        "MutatedField".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "enum": Target::all().map(|it| it.to_string()).collect::<Vec<_>>() })
    }
}
