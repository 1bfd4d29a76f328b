//! A profile file of which parts may still be open.

use super::coverage::compile_crc;
use super::crc::Crc;
use super::frame_format::FrameFormat;
use super::layout::{Flaw, Purpose, flaw};
use super::message::MessageFormat;
use super::opening::{IndicationFormat, ResponseFormat};
use super::spec::ProfileSpec;
use super::{Format, FrameCodec, MessageCodec, ModuleKind};
use crate::engine::yaml::{FileError, Source};

/// The version of the file format.
pub const VERSION: u32 = 1;

/// Enough to hold against a recording, but never to run: only a `Profile` drives a device.
#[derive(Debug)]
pub struct Draft {
    pub name: String,
    pub undetermined: Vec<String>,
    pub indication: Option<IndicationFormat>,
    pub response: Option<ResponseFormat>,
    pub config_signature: Option<Crc>,
    pub(super) standing: Option<String>,
    pub(super) message: MessageFormat,
    /// TSP1, then TSP2.
    pub(super) formats: [Option<FrameFormat>; 2],
}

impl Draft {
    pub fn from_source(source: &Source) -> Result<Draft, FileError> {
        Draft::read(source, Purpose::Draft)
    }

    pub(super) fn read(source: &Source, purpose: Purpose) -> Result<Draft, FileError> {
        source.require_version("profile", VERSION)?;
        let spec: ProfileSpec = source.parse()?;
        Draft::compile(&spec, purpose).map_err(|flaw| source.error_at(flaw.at, flaw.cause))
    }

    fn compile(spec: &ProfileSpec, purpose: Purpose) -> Result<Draft, Flaw> {
        if let Some(first) = spec.undetermined.first() {
            let cause = "this profile is a draft, and cannot be run: settle each point under `undetermined`, then delete that list";
            purpose.require(false, first.at, cause)?;
        }
        if spec.name.trim().is_empty() || spec.name.contains(char::is_control) {
            return flaw(spec.name.at, "a profile's name is one line of text");
        }
        let format = |format, frame: &Option<_>| {
            let compile = |it| FrameFormat::compile(format, it, spec.types.as_ref(), purpose);
            frame.as_ref().map(compile).transpose()
        };
        let indication = spec.indication.as_ref().map(|it| IndicationFormat::compile(it, purpose));
        let response = spec.response.as_ref().map(|it| ResponseFormat::compile(it, purpose));
        let config_signature = spec.config_signature.as_ref().map(|it| compile_crc(it, 32));
        Ok(Draft {
            name: spec.name.value.clone(),
            standing: spec.standing.as_ref().map(|text| text.trim().to_owned()),
            undetermined: spec.undetermined.iter().map(|it| it.value.clone()).collect(),
            message: MessageFormat::compile(&spec.message, purpose)?,
            formats: [format(Format::Tsp1, &spec.tsp1)?, format(Format::Tsp2, &spec.tsp2)?],
            indication: indication.transpose()?,
            response: response.transpose()?,
            config_signature: config_signature.transpose()?,
        })
    }

    pub fn frame_codec(&self, format: Format, data_len: usize) -> Option<FrameCodec> {
        self.formats[format as usize].as_ref().map(|format| FrameCodec::new(format, data_len))
    }

    pub fn message_codec(&self, isote_id: u16, frames: &[(ModuleKind, usize)]) -> MessageCodec {
        MessageCodec::new(&self.message, isote_id, frames)
    }
}
