//! A complete, checked wire profile.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use super::crc::{Crc, CrcParameters};
use super::draft::Draft;
use super::frame_format::FrameFormat;
use super::layout::Purpose;
use super::message::{HEADER_LEN, MessageFormat};
use super::opening::{IndicationFormat, ResponseFormat};
use super::spec::ProfileSpec;
use super::{
    Format, FrameCodec, Indication, IndicationField, MessageCodec, ModuleKind, Response,
    Unrepresentable,
};
use crate::engine::yaml::{FileError, Position, Source};

const REFERENCE: &[u8] = include_bytes!("../../../fixtures/profiles/reference.yaml");

pub struct Profile {
    name: String,
    standing: String,
    source: Vec<u8>,
    message: MessageFormat,
    /// TSP1, then TSP2.
    formats: [FrameFormat; 2],
    indication: IndicationFormat,
    response: ResponseFormat,
    config_signature: Crc,
}

impl Profile {
    /// The built-in profile, which is this project's assumption.
    pub fn reference() -> Arc<Profile> {
        static COMPILED: LazyLock<Arc<Profile>> = LazyLock::new(|| Profile::embedded(REFERENCE));
        COMPILED.clone()
    }

    /// A profile that differs from the built-in one wherever it can.
    #[cfg(test)]
    pub fn alternative() -> Arc<Profile> {
        const TEXT: &[u8] = include_bytes!("../../../fixtures/profiles/alternative.yaml");
        static COMPILED: LazyLock<Arc<Profile>> = LazyLock::new(|| Profile::embedded(TEXT));
        COMPILED.clone()
    }

    fn embedded(text: &[u8]) -> Arc<Profile> {
        let compiled =
            Source::from_bytes("built in", text).and_then(|it| Profile::from_source(&it));
        compiled.unwrap_or_else(|error| panic!("an embedded profile is broken: {error}"))
    }

    pub fn load(path: &Path) -> Result<Arc<Profile>, FileError> {
        Profile::from_source(&Source::read(path)?)
    }

    pub fn from_source(source: &Source) -> Result<Arc<Profile>, FileError> {
        let draft = Draft::read(source, Purpose::Run)?;
        let missing = |key: &str| {
            let top = Position { line: 1, column: 1 };
            source.error_at(top, format!("this profile has no `{key}`, so it cannot be run"))
        };
        let [tsp1, tsp2] = draft.formats;
        let unvouched =
            "This layout comes from a profile file that does not say how it was checked.";
        Ok(Arc::new(Profile {
            name: draft.name,
            standing: draft.standing.unwrap_or_else(|| unvouched.to_owned()),
            source: source.bytes().to_vec(),
            message: draft.message,
            formats: [tsp1.ok_or_else(|| missing("tsp1"))?, tsp2.ok_or_else(|| missing("tsp2"))?],
            indication: draft.indication.ok_or_else(|| missing("indication"))?,
            response: draft.response.ok_or_else(|| missing("response"))?,
            config_signature: draft.config_signature.ok_or_else(|| missing("config_signature"))?,
        }))
    }

    pub fn json_schema() -> schemars::Schema {
        schemars::schema_for!(ProfileSpec)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Also true of an unchanged copy.
    pub fn is_built_in(&self) -> bool {
        self.source == REFERENCE
    }

    /// One sentence on how far the layout can be trusted.
    pub fn standing(&self) -> &str {
        &self.standing
    }

    pub fn source_bytes(&self) -> &[u8] {
        &self.source
    }

    /// The larger reading of the published data size.
    pub fn max_data(&self, format: Format) -> usize {
        self.formats[format as usize].max_data
    }

    /// The smaller reading of the published data size.
    pub fn safe_max_data(&self, format: Format) -> usize {
        self.formats[format as usize].safe_max_data
    }

    pub fn frame_codec(&self, format: Format, data_len: usize) -> FrameCodec {
        FrameCodec::new(&self.formats[format as usize], data_len)
    }

    /// `frames` gives each module's kind and whole frame length, in Index order.
    pub fn message_codec(&self, isote_id: u16, frames: &[(ModuleKind, usize)]) -> MessageCodec {
        MessageCodec::new(&self.message, isote_id, frames)
    }

    /// The id that a message claims, unchecked.
    pub fn peek_isote_id(&self, payload: &[u8]) -> Option<u16> {
        (payload.len() >= HEADER_LEN).then(|| self.message.id.get(payload) as u16)
    }

    pub fn opening_formats(&self) -> (&IndicationFormat, &ResponseFormat) {
        (&self.indication, &self.response)
    }

    pub fn protocol_version(&self) -> u32 {
        self.indication.version
    }

    /// Without a configuration.
    pub fn indication_len(&self) -> usize {
        self.indication.length
    }

    pub fn response_len(&self) -> usize {
        self.response.length
    }

    pub fn encode_indication(&self, indication: &Indication) -> Result<Vec<u8>, Unrepresentable> {
        self.indication.encode(indication)
    }

    /// Missing bytes read as zero, and so does a time code that stands for nothing. The
    /// configuration is cut to its announced length and to what is there.
    pub fn decode_indication(&self, bytes: &[u8]) -> Indication {
        self.indication.decode(bytes)
    }

    /// How many bytes must arrive before a field is whole.
    pub fn indication_field_end(&self, field: IndicationField) -> usize {
        self.indication.slot(field).end()
    }

    pub fn encode_response(&self, response: &Response) -> Vec<u8> {
        self.response.encode(response)
    }

    /// Missing bytes read as zero.
    pub fn decode_response(&self, bytes: &[u8]) -> Response {
        self.response.decode(bytes)
    }

    pub fn config_signature_crc(&self) -> CrcParameters {
        self.config_signature.parameters()
    }

    pub fn config_signature(&self, config: &[u8]) -> u32 {
        self.config_signature.checksum(config) as u32
    }
}

impl fmt::Debug for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Profile").field(&self.name).finish()
    }
}
