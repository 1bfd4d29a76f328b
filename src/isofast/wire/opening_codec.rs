//! The indication and the response of one connection, whether keys or a script describe them.

use std::sync::Arc;

use super::opening::{Indication, IndicationFormat, Response, ResponseFormat, Unrepresentable};
use super::script::ScriptedOpening;
use super::settings::Settings;
use super::terms::{IndicationField, ResultCode};
use crate::engine::time::Human;
use crate::engine::yaml::FileError;

/// Enough for any length that 16 bits can announce.
const LONGEST_CONFIG: usize = 1 << 16;

#[derive(Debug)]
pub(super) enum Source<T> {
    Keys(Arc<T>),
    Script(ScriptedOpening),
}

#[derive(Debug)]
pub struct OpeningCodec {
    indication: Source<IndicationFormat>,
    response: Source<ResponseFormat>,
    settings: Settings,
    version: u32,
    /// Of an indication without a configuration, and of a response that accepts.
    lengths: [usize; 2],
}

impl OpeningCodec {
    pub(super) fn new(
        indication: Source<IndicationFormat>,
        response: Source<ResponseFormat>,
        settings: &Settings,
    ) -> OpeningCodec {
        let version = match &indication {
            Source::Keys(format) => format.version,
            Source::Script(script) => script.protocol_version(),
        };
        let mut codec =
            OpeningCodec { indication, response, settings: *settings, version, lengths: [0; 2] };
        let accepted = Response { result: ResultCode::ACCEPTED, echo: 0, first_sequence_no: 0 };
        let indication_len = match &codec.indication {
            Source::Keys(format) => format.length,
            Source::Script(script) => {
                script.encode_indication(&codec.configured()).map_or(0, |it| it.len())
            }
        };
        codec.lengths = [indication_len, codec.encode_response(&accepted).len()];
        codec
    }

    /// The bench's indication, without a configuration and with 0 for its first number.
    pub fn configured(&self) -> Indication {
        Indication {
            protocol_version: self.version,
            open_tmo: self.settings.open_tmo,
            active_wdt: self.settings.active_wdt,
            slave_config_signature: self.settings.slave_config_signature,
            config_parameter_signature: self.settings.config_parameter_signature,
            ..Indication::default()
        }
    }

    /// The layouts, unless a script makes either.
    pub fn formats(&self) -> Option<(&IndicationFormat, &ResponseFormat)> {
        match (&self.indication, &self.response) {
            (Source::Keys(indication), Source::Keys(response)) => Some((indication, response)),
            _ => None,
        }
    }

    pub fn protocol_version(&self) -> u32 {
        self.version
    }

    /// Without a configuration.
    pub fn indication_len(&self) -> usize {
        self.lengths[0]
    }

    /// Of a response that accepts. Under a script a refusal may be shorter.
    pub fn response_len(&self) -> usize {
        self.lengths[1]
    }

    /// How many bytes must arrive before a field is whole.
    pub fn indication_field_end(&self, field: IndicationField) -> usize {
        match &self.indication {
            Source::Keys(format) => format.slot(field).end(),
            Source::Script(_) => self.indication_len(),
        }
    }

    /// The first number is cut to its field. Any other value that does not fit is an error.
    pub fn encode_indication(&self, indication: &Indication) -> Result<Vec<u8>, Unrepresentable> {
        let script = match &self.indication {
            Source::Keys(format) => return format.encode(indication),
            Source::Script(script) => script,
        };
        let bytes = script.encode_indication(indication).map_err(|error| {
            Unrepresentable(format!("script cannot encode this indication: {}", error.message()))
        })?;
        // A script may cut a value silently, and a test would then send another than it means to.
        let read = self.decode_indication(&bytes);
        let fields = |it: &Indication| {
            use IndicationField::*;
            [
                (ProtocolVersion, it.protocol_version.to_string()),
                (OpenTmo, Human(it.open_tmo).to_string()),
                (ActiveWdt, Human(it.active_wdt).to_string()),
                (SlaveConfigSignature, it.slave_config_signature.to_string()),
                (ConfigParameterSignature, it.config_parameter_signature.to_string()),
                (ConfigLength, it.config_length.to_string()),
            ]
        };
        match fields(indication).into_iter().zip(fields(&read)).find(|(sent, read)| sent != read) {
            Some(((field, value), _)) => Err(Unrepresentable::value(field, value)),
            None => Ok(bytes),
        }
    }

    /// Missing bytes read as zero, and so does a time code that stands for nothing. The
    /// configuration is cut to its announced length and to what is there.
    pub fn decode_indication(&self, bytes: &[u8]) -> Indication {
        let script = match &self.indication {
            Source::Keys(format) => return format.decode(bytes),
            Source::Script(script) => script,
        };
        let padded = [0, self.indication_len(), self.indication_len() + LONGEST_CONFIG];
        let read = |length| script.split_indication(&pad(bytes, length)).ok().flatten();
        let mut indication = padded.into_iter().find_map(read).unwrap_or_default();
        let there = bytes.len().saturating_sub(self.indication_len());
        indication.config.truncate(indication.config_length.min(there));
        indication
    }

    /// The fields beside the configuration, if these first bytes of an indication hold them all.
    pub fn fields_in(&self, bytes: &[u8]) -> Option<Indication> {
        match &self.indication {
            Source::Keys(format) => Some(format.decode(bytes.get(..format.length)?)),
            Source::Script(script) => script.split_indication(bytes).ok().flatten(),
        }
    }

    /// How long an indication that begins with these bytes must be, as far as they tell.
    pub fn needed_len(&self, bytes: &[u8]) -> usize {
        let script = match &self.indication {
            Source::Keys(format) => return format.announced_len(bytes),
            Source::Script(script) => script,
        };
        let Some(read) = self.fields_in(bytes) else {
            return self.indication_len().max(bytes.len() + 1);
        };
        let config_length = read.config_length.min(LONGEST_CONFIG);
        let config = pad(&read.config, config_length)[..config_length].to_vec();
        let whole = script.encode_indication(&Indication { config, ..read });
        whole.map_or(self.indication_len() + config_length, |whole| whole.len())
    }

    pub fn encode_response(&self, response: &Response) -> Vec<u8> {
        match &self.response {
            Source::Keys(format) => format.encode(response),
            Source::Script(script) => script.script.or_fail(script.encode_response(response)),
        }
    }

    /// What is read from an encoded response. `None` if a script cannot encode it.
    pub fn try_response(&self, response: &Response) -> Option<Response> {
        self.whole_response(&match &self.response {
            Source::Keys(format) => format.encode(response),
            Source::Script(script) => script.encode_response(response).ok()?,
        })
    }

    /// The script's error on a whole indication or response. On a part of one, an error only
    /// means that more bytes are needed.
    pub(super) fn try_script(&self, config: &[u8]) -> Result<(), FileError> {
        if let Source::Script(script) = &self.indication {
            let (config_length, config) = (config.len(), config.to_vec());
            let bytes = script.encode_indication(&Indication {
                config_length,
                config,
                ..self.configured()
            })?;
            script.split_indication(&bytes)?;
        }
        if let Source::Script(script) = &self.response {
            for result in ResultCode::DEFINED {
                let response = Response { result, echo: 0, first_sequence_no: 0 };
                script.split_response(&script.encode_response(&response)?)?;
            }
        }
        Ok(())
    }

    /// Missing bytes read as zero.
    pub fn decode_response(&self, bytes: &[u8]) -> Response {
        let read = self
            .whole_response(bytes)
            .or_else(|| self.whole_response(&pad(bytes, self.response_len())));
        read.unwrap_or(Response {
            result: ResultCode::OPEN_IND_ABORT,
            echo: 0,
            first_sequence_no: 0,
        })
    }

    /// The response, if these first bytes are all of it.
    pub fn whole_response(&self, bytes: &[u8]) -> Option<Response> {
        match &self.response {
            Source::Keys(format) => (bytes.len() >= format.length).then(|| format.decode(bytes)),
            Source::Script(script) => script.split_response(bytes).ok().flatten(),
        }
    }
}

/// At least `length` bytes.
fn pad(bytes: &[u8], length: usize) -> Vec<u8> {
    let mut padded = bytes.to_vec();
    padded.resize(length.max(bytes.len()), 0);
    padded
}
