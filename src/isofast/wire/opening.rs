//! The open indication and the open response.

use std::time::Duration;

use super::layout::{Flaw, Layout, Usage};
use super::slot::{Constants, Slot};
use super::spec::{Entries, Name};
use super::terms::{IndicationField, ResultCode};
use super::time_field::TimeField;
use crate::engine::time::Human;
use crate::engine::yaml::Spanned;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Indication {
    pub protocol_version: u32,
    pub open_tmo: Duration,
    pub active_wdt: Duration,
    pub slave_config_signature: u32,
    pub config_parameter_signature: u32,
    /// Of the slave's first data frame, unless the profile numbers it otherwise.
    pub first_sequence_no: u32,
    /// As announced. A test may make it differ from the length of `config`.
    pub config_length: usize,
    pub config: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    pub result: ResultCode,
    /// The indication's `first_sequence_no`.
    pub echo: u32,
    /// Of the master's first data frame, unless the profile numbers it otherwise.
    pub first_sequence_no: u32,
}

/// A value does not fit its field's width, scale or table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the profile's {0}")]
pub struct Unrepresentable(pub String);

impl Unrepresentable {
    pub(super) fn value(field: IndicationField, value: impl std::fmt::Display) -> Unrepresentable {
        Unrepresentable(format!("{field} cannot carry {value}"))
    }
}

#[derive(Debug)]
pub struct IndicationFormat {
    pub length: usize,
    pub version: u32,
    protocol_version: Slot,
    pub open_tmo: TimeField,
    pub active_wdt: TimeField,
    slave_config_signature: Slot,
    config_parameter_signature: Slot,
    first_sequence_no: Slot,
    config_length: Slot,
    constants: Constants,
}

impl IndicationFormat {
    pub fn compile(entries: &Spanned<Entries>, usage: Usage) -> Result<IndicationFormat, Flaw> {
        let fields = [
            Name::ProtocolVersion,
            Name::OpenTmo,
            Name::ActiveWdt,
            Name::SlaveConfigSignature,
            Name::ConfigParameterSignature,
            Name::FirstSequenceNo,
            Name::ConfigLength,
        ];
        let layout = Layout::new("the indication", entries, &fields, usage)?;
        let protocol_version = layout.slot(Name::ProtocolVersion, 1, 32)?;
        let version_parts = layout.entries(Name::ProtocolVersion);
        let version = version_parts.map(|part| part.value.value.unwrap_or(0) << part.from_bit);
        Ok(IndicationFormat {
            length: layout.byte_count(),
            version: version.sum::<u64>() as u32,
            protocol_version,
            open_tmo: TimeField::compile(&layout, Name::OpenTmo, usage)?,
            active_wdt: TimeField::compile(&layout, Name::ActiveWdt, usage)?,
            slave_config_signature: layout.slot(Name::SlaveConfigSignature, 32, 32)?,
            config_parameter_signature: layout.slot(Name::ConfigParameterSignature, 32, 32)?,
            first_sequence_no: layout.slot(Name::FirstSequenceNo, 0, 32)?,
            config_length: layout.slot(Name::ConfigLength, 16, 32)?,
            constants: layout.fixed().for_length(0, Slot::clone),
        })
    }

    pub fn slot(&self, field: IndicationField) -> &Slot {
        match field {
            IndicationField::ProtocolVersion => &self.protocol_version,
            IndicationField::OpenTmo => &self.open_tmo.slot,
            IndicationField::ActiveWdt => &self.active_wdt.slot,
            IndicationField::SlaveConfigSignature => &self.slave_config_signature,
            IndicationField::ConfigParameterSignature => &self.config_parameter_signature,
            IndicationField::FirstSequenceNo => &self.first_sequence_no,
            IndicationField::ConfigLength => &self.config_length,
        }
    }

    pub fn encode(&self, indication: &Indication) -> Result<Vec<u8>, Unrepresentable> {
        let mut bytes = vec![0; self.length];
        self.constants.write(&mut bytes);
        for field in IndicationField::ALL {
            let slot = self.slot(field);
            let number = |value: u64| match value <= slot.max() {
                true => Ok(value),
                false => Err(value.to_string()),
            };
            let time = |scale: &TimeField, it| scale.code(it).ok_or_else(|| Human(it).to_string());
            let code = match field {
                IndicationField::ProtocolVersion => number(indication.protocol_version.into()),
                IndicationField::OpenTmo => time(&self.open_tmo, indication.open_tmo),
                IndicationField::ActiveWdt => time(&self.active_wdt, indication.active_wdt),
                IndicationField::SlaveConfigSignature => {
                    number(indication.slave_config_signature.into())
                }
                IndicationField::ConfigParameterSignature => {
                    number(indication.config_parameter_signature.into())
                }
                IndicationField::FirstSequenceNo => Ok(indication.first_sequence_no.into()),
                IndicationField::ConfigLength => number(indication.config_length as u64),
            };
            slot.set(&mut bytes, code.map_err(|value| Unrepresentable::value(field, value))?);
        }
        bytes.extend(&indication.config);
        Ok(bytes)
    }

    /// The length that the first bytes of an indication announce for all of it.
    pub fn announced_len(&self, bytes: &[u8]) -> usize {
        self.length + self.config_length.get(bytes) as usize
    }

    pub fn decode(&self, bytes: &[u8]) -> Indication {
        let config_length = self.config_length.get(bytes) as usize;
        let rest = bytes.get(self.length..).unwrap_or_default();
        Indication {
            protocol_version: self.protocol_version.get(bytes) as u32,
            open_tmo: self.open_tmo.time(self.open_tmo.slot.get(bytes)),
            active_wdt: self.active_wdt.time(self.active_wdt.slot.get(bytes)),
            slave_config_signature: self.slave_config_signature.get(bytes) as u32,
            config_parameter_signature: self.config_parameter_signature.get(bytes) as u32,
            first_sequence_no: self.first_sequence_no.get(bytes) as u32,
            config_length,
            config: rest[..config_length.min(rest.len())].to_vec(),
        }
    }
}

#[derive(Debug)]
pub struct ResponseFormat {
    pub length: usize,
    pub result: Slot,
    pub echo: Slot,
    pub first_sequence_no: Slot,
    constants: Constants,
}

impl ResponseFormat {
    pub fn compile(entries: &Spanned<Entries>, usage: Usage) -> Result<ResponseFormat, Flaw> {
        let fields = [Name::Result, Name::Echo, Name::FirstSequenceNo];
        let layout = Layout::new("the response", entries, &fields, usage)?;
        Ok(ResponseFormat {
            length: layout.byte_count(),
            result: layout.slot(Name::Result, 8, 32)?,
            echo: layout.slot(Name::Echo, 0, 32)?,
            first_sequence_no: layout.slot(Name::FirstSequenceNo, 0, 32)?,
            constants: layout.fixed().for_length(0, Slot::clone),
        })
    }

    pub fn encode(&self, response: &Response) -> Vec<u8> {
        let mut bytes = vec![0; self.length];
        self.constants.write(&mut bytes);
        self.result.set(&mut bytes, response.result.0.into());
        self.echo.set(&mut bytes, response.echo.into());
        self.first_sequence_no.set(&mut bytes, response.first_sequence_no.into());
        bytes
    }

    pub fn decode(&self, bytes: &[u8]) -> Response {
        Response {
            // Cutting a wider code could turn an undefined result into ACCEPTED.
            result: ResultCode(u8::try_from(self.result.get(bytes)).unwrap_or(u8::MAX)),
            echo: self.echo.get(bytes) as u32,
            first_sequence_no: self.first_sequence_no.get(bytes) as u32,
        }
    }
}
