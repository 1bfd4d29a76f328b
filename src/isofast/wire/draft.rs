//! A profile file of which parts may still be open.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use super::codec::FrameCodec;
use super::coverage::compile_crc;
use super::crc::Crc;
use super::dialect::{Carried, Dialect};
use super::frame_format::FrameFormat;
use super::layout::{Flaw, Usage, flaw};
use super::message::{MessageCodec, MessageFormat};
use super::numbering::Numbering;
use super::opening::{IndicationFormat, ResponseFormat};
use super::placed::{Placed, Positions};
use super::script::Script;
use super::settings::Settings;
use super::spec::{ProfileSpec, ResponseStart};
use super::terms::{Format, ModuleKind, Role};
use crate::engine::yaml::{FileError, Source};

/// The version of the file format.
pub const VERSION: u32 = 1;

/// Enough to hold against a recording, but never to run: only a `Profile` drives a device.
#[derive(Debug)]
pub struct Draft {
    pub name: String,
    pub undetermined: Vec<String>,
    pub indication: Option<Arc<IndicationFormat>>,
    pub response: Option<Arc<ResponseFormat>>,
    pub config_signature: Option<Crc>,
    pub(super) standing: Option<String>,
    pub(super) message: MessageFormat,
    /// TSP1, then TSP2.
    pub(super) formats: [Option<FrameFormat>; 2],
    pub(super) script: Option<Arc<Script>>,
    pub(super) dialect: Dialect,
    /// By format and length of the data.
    positions: Mutex<HashMap<(Format, usize), Arc<Positions>>>,
}

impl Draft {
    pub fn from_source(source: &Source) -> Result<Draft, FileError> {
        Draft::read(source, Usage::Draft)
    }

    pub(super) fn read(source: &Source, usage: Usage) -> Result<Draft, FileError> {
        source.require_version("profile", VERSION)?;
        let mut spec: ProfileSpec = source.parse()?;
        let script = spec.script.as_ref().map(|name| {
            let folder = Path::new(source.name()).parent().unwrap_or(Path::new(""));
            let paths = [name.value.clone(), name.replace('\\', "/")].map(|it| folder.join(it));
            let missing = format!(
                "there is no script {}: write a path from this file's folder",
                paths[0].display()
            );
            Script::load(
                paths
                    .iter()
                    .find(|path| path.exists())
                    .ok_or_else(|| source.error_at(name.at, missing))?,
            )
        });
        if spec.opening.response_starts == ResponseStart::WithLastPiece {
            let formats = [&mut spec.tsp1, &mut spec.tsp2].into_iter().flatten();
            for types in formats.flat_map(|it| &mut it.value.types).chain(&mut spec.types) {
                types.value.open_poll = types.open_poll.or(types.open_next);
            }
        }
        let compiled = Draft::compile(&spec, script.transpose()?, usage);
        compiled.map_err(|flaw| source.error_at(flaw.at, flaw.cause))
    }

    fn compile(
        spec: &ProfileSpec,
        script: Option<Arc<Script>>,
        usage: Usage,
    ) -> Result<Draft, Flaw> {
        if let Some(first) = spec.undetermined.first() {
            let cause = "this profile is a draft, and cannot be run: settle each point under `undetermined`, then delete that list";
            usage.require(usage == Usage::Follow, first.at, cause)?;
        }
        if spec.name.trim().is_empty() || spec.name.contains(char::is_control) {
            return flaw(spec.name.at, "a profile's name is one line of text");
        }
        let defines = |function| script.as_ref().is_some_and(|it| it.defines(function));
        let doubled = [
            ("tsp1", spec.tsp1.as_ref().map(|it| it.at), "encode"),
            ("tsp2", spec.tsp2.as_ref().map(|it| it.at), "encode"),
            ("types", spec.types.as_ref().map(|it| it.at), "encode"),
            ("indication", spec.indication.as_ref().map(|it| it.at), "encode_indication"),
            ("response", spec.response.as_ref().map(|it| it.at), "encode_response"),
            (
                "config_signature",
                spec.config_signature.as_ref().map(|it| it.at),
                "config_signature",
            ),
        ];
        for (key, at, function) in doubled {
            if let Some(at) = at.filter(|_| defines(function)) {
                return flaw(
                    at,
                    format!(
                        "the script's `{function}` takes the place of `{key}`: delete one of them"
                    ),
                );
            }
        }
        if let Some(function) =
            ["idle", "piece_size"].into_iter().find(|it| defines(it) && !defines("encode"))
        {
            let at = spec.script.as_ref().map_or(spec.name.at, |it| it.at);
            return flaw(at, format!("the script's `{function}` is used only with its `encode`"));
        }
        let format = |format, frame: &Option<_>| {
            let compile = |it| FrameFormat::compile(format, it, spec.types.as_ref(), usage);
            frame.as_ref().map(compile).transpose()
        };
        let formats = [format(Format::Tsp1, &spec.tsp1)?, format(Format::Tsp2, &spec.tsp2)?];
        let indication = spec.indication.as_ref().map(|it| IndicationFormat::compile(it, usage));
        let response = spec.response.as_ref().map(|it| ResponseFormat::compile(it, usage));
        let config_signature = spec.config_signature.as_ref().map(|it| compile_crc(it, 32));
        Ok(Draft {
            positions: Mutex::default(),
            name: spec.name.value.clone(),
            standing: spec.standing.as_ref().map(|text| text.trim().to_owned()),
            undetermined: spec.undetermined.iter().map(|it| it.value.clone()).collect(),
            message: MessageFormat::compile(&spec.message, usage)?,
            indication: indication.transpose()?.map(Arc::new),
            response: response.transpose()?.map(Arc::new),
            config_signature: config_signature.transpose()?,
            dialect: Dialect {
                opening: spec.opening,
                numbering: Numbering::compile(&spec.sequence, defines("next_sequence"))?,
                idle: spec.idle,
                stated: spec.assumptions.clone(),
                carried: Carried::default(),
                has_reset_frame: defines("idle")
                    || formats.iter().flatten().any(|it| it.codes.idle.is_some()),
            },
            formats,
            script,
        })
    }

    /// The script, if it has this function.
    pub(super) fn script_for(&self, function: &str) -> Option<&Arc<Script>> {
        self.script.as_ref().filter(|script| script.defines(function))
    }

    /// Whether a frame of this format can be verified only after the frames before it.
    pub fn depends_on_earlier_frames(&self, format: Format) -> bool {
        self.formats[format as usize].as_ref().is_none_or(FrameFormat::needs_history)
            || !self.dialect.numbering.counts_plainly()
    }

    /// The frames of one connection and direction, if the draft has a layout for them.
    pub fn codec(&self, settings: &Settings, sender: Role) -> Option<FrameCodec> {
        let format = self.formats[settings.format as usize].as_ref()?;
        let data_len = settings.data_len(sender);
        let positions = (self.positions.lock().unwrap_or_else(PoisonError::into_inner))
            .entry((settings.format, data_len))
            .or_insert_with(|| Arc::new(Positions::new(format, data_len)))
            .clone();
        let placed = Placed::new(positions, settings, sender);
        Some(FrameCodec::from_keys(format, placed, self.dialect.idle_rule()))
    }

    pub fn message_codec(&self, isote_id: u16, frames: &[(ModuleKind, usize)]) -> MessageCodec {
        MessageCodec::new(&self.message, isote_id, frames)
    }
}
