//! A complete, checked wire profile.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use super::assumption::Assumption;
use super::codec::FrameCodec;
use super::crc::CrcParameters;
use super::dialect::{Carried, Dialect};
use super::draft::Draft;
use super::frame_format::published_data_limits;
use super::layout::Usage;
use super::message::{HEADER_LEN, MessageCodec};
use super::numbering::Start;
use super::opening_codec::{self, OpeningCodec};
use super::rehearsal::rehearse;
use super::script::{ScriptedFrames, ScriptedOpening};
use super::session::{Codecs, Session};
use super::settings::Settings;
use super::spec::ProfileSpec;
use super::terms::{Format, FrameType, ModuleKind, Purpose, Role};
use crate::engine::yaml::{FileError, Position, Source};

const REFERENCE: &[u8] = include_bytes!("../../../fixtures/profiles/reference.yaml");
/// The data length of the connection on which a script is first tried.
const SAMPLE_DATA: usize = 6;

pub struct Profile {
    draft: Draft,
    source: Source,
    dialect: Arc<Dialect>,
    /// A connection that the profile can serve.
    sample: Settings,
    /// Each connection's codecs are made once, since a script's take many calls to survey.
    codecs: Mutex<HashMap<Settings, Arc<Codecs>>>,
}

impl Profile {
    /// The built-in profile, which is this project's assumption.
    pub fn reference() -> Arc<Profile> {
        static COMPILED: LazyLock<Arc<Profile>> = LazyLock::new(|| Profile::embedded(REFERENCE));
        COMPILED.clone()
    }

    /// A profile that differs from the built-in one wherever a layout can.
    #[cfg(test)]
    pub fn alternative() -> Arc<Profile> {
        static COMPILED: LazyLock<Arc<Profile>> = LazyLock::new(|| Profile::fixture("alternative"));
        COMPILED.clone()
    }

    /// A profile of `fixtures/profiles`.
    #[cfg(test)]
    pub fn fixture(name: &str) -> Arc<Profile> {
        let path = format!("{}/fixtures/profiles/{name}.yaml", env!("CARGO_MANIFEST_DIR"));
        Profile::load(Path::new(&path)).unwrap_or_else(|error| panic!("{error}"))
    }

    fn embedded(text: &[u8]) -> Arc<Profile> {
        let compiled =
            Source::from_bytes("built in", text).and_then(|it| Profile::from_source(&it));
        compiled.unwrap_or_else(|error| panic!("an embedded profile is broken: {error}"))
    }

    pub fn load(path: &Path) -> Result<Arc<Profile>, FileError> {
        Profile::from_source(&Source::read(path)?)
    }

    /// A script is looked for beside the file that `source` is named after.
    pub fn from_source(source: &Source) -> Result<Arc<Profile>, FileError> {
        let draft = Draft::read(source, Usage::Run)?;
        require_parts(&draft, source)?;
        require_assumed_parts(&draft, source)?;
        Profile::complete(draft, source)
    }

    /// A profile for reading a recording that has frames of these `formats`, and never for a run.
    /// A draft may lack the other format, and codes and parts that the recording does not show.
    pub fn from_draft(source: &Source, formats: &[Format]) -> Result<Arc<Profile>, FileError> {
        let mut draft = Draft::read(source, Usage::Follow)?;
        if draft.undetermined.is_empty() {
            return Profile::from_source(source);
        }
        let reference = Draft::from_source(Profile::reference().source())?.formats;
        for (format, stand_in) in Format::ALL.into_iter().zip(reference) {
            let own = &mut draft.formats[format as usize];
            if own.is_none() && !formats.contains(&format) && draft.script.is_none() {
                *own = stand_in;
            }
        }
        require_parts(&draft, source)?;
        Profile::complete(draft, source)
    }

    fn complete(draft: Draft, source: &Source) -> Result<Arc<Profile>, FileError> {
        let mut profile = Profile {
            source: source.clone(),
            dialect: Arc::new(draft.dialect.clone()),
            sample: Settings::sample(Format::Tsp2, SAMPLE_DATA),
            codecs: Mutex::default(),
            draft,
        };
        // A script may know one format only.
        if let Err(first) = profile.try_sample(Format::Tsp2) {
            let knows_it = profile.codec(&profile.sample, Role::Master).has(FrameType::OPENING);
            profile
                .try_sample(Format::Tsp1)
                .map_err(|second| if knows_it { first } else { second })?;
        }
        profile.dialect.check().map_err(|flaw| source.error_at(flaw.at, flaw.cause))?;
        profile.require_first_numbers(source)?;
        Ok(Arc::new(profile))
    }

    fn try_sample(&mut self, format: Format) -> Result<(), FileError> {
        self.sample = Settings::sample(format, SAMPLE_DATA);
        let has_signature = self.draft.config_signature.is_some()
            || self.draft.script_for("config_signature").is_some();
        let carried = Carried::of(&self.opening(&self.sample), has_signature);
        self.dialect = Arc::new(Dialect { carried, ..self.draft.dialect.clone() });
        self.codecs = Mutex::default();
        let outcome = self.try_connection(&self.sample, &[1, 2, 3]);
        self.draft.script.as_ref().and_then(|script| script.take_failure());
        outcome
    }

    fn require_first_numbers(&self, source: &Source) -> Result<(), FileError> {
        let keys = ["outputs_start_at", "inputs_start_at"];
        for (key, start) in keys.into_iter().zip(self.dialect.numbering.starts) {
            if let Start::ChosenBy(side) = start
                && self.dialect.first_number_mask(side) == 0
            {
                let part = if side == Role::Master { "indication" } else { "response" };
                let cause = format!(
                    "the {part} has no `first_sequence_no`: add one, or set `sequence.{key}` to `continued` or a number"
                );
                return Err(source.error_at(source.locate(part), cause));
            }
        }
        Ok(())
    }

    /// Plays a whole connection through the script, if there is one, to find its mistakes early.
    pub fn try_connection(&self, settings: &Settings, config: &[u8]) -> Result<(), FileError> {
        let Some(script) = &self.draft.script else { return Ok(()) };
        let session = self.session(settings);
        script.failure().map_or_else(|| session.opening().try_script(config), Err)?;
        self.config_signature(config);
        let mistake =
            [&[], config].into_iter().try_for_each(|config| rehearse(session.clone(), config));
        match (script.take_failure(), mistake) {
            (Some(failure), _) => Err(failure),
            (None, mistake) => {
                mistake.map_err(|(function, cause)| script.error_in(function, cause))
            }
        }
    }

    /// The error with which the script broke off a call. No frame since can be trusted.
    pub fn script_failure(&self) -> Option<FileError> {
        self.draft.script.as_ref()?.failure()
    }

    pub fn json_schema() -> schemars::Schema {
        schemars::schema_for!(ProfileSpec)
    }

    pub fn name(&self) -> &str {
        &self.draft.name
    }

    /// Also true of an unchanged copy.
    pub fn is_built_in(&self) -> bool {
        self.source.bytes() == REFERENCE
    }

    /// One sentence on how far the layout can be trusted.
    pub fn standing(&self) -> &str {
        let unvouched =
            "This layout comes from a profile file that does not say how it was checked.";
        self.draft.standing.as_deref().unwrap_or(unvouched)
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    pub fn source_bytes(&self) -> &[u8] {
        self.source.bytes()
    }

    /// Empty without a script.
    pub fn script_bytes(&self) -> &[u8] {
        self.draft.script.as_ref().map_or(&[], |script| script.source_bytes())
    }

    pub fn dialect(&self) -> &Dialect {
        &self.dialect
    }

    /// Whether tests and rules may rely on `assumption` when they judge a device in this role.
    pub fn assumes(&self, assumption: Assumption, device: Role) -> bool {
        self.dialect.assumes(assumption, device)
    }

    /// The larger reading of the published data size.
    pub fn max_data(&self, format: Format) -> usize {
        let keys = self.draft.formats[format as usize].as_ref();
        keys.map_or(published_data_limits(format).0, |it| it.max_data)
    }

    /// The smaller reading of the published data size.
    pub fn safe_max_data(&self, format: Format) -> usize {
        let keys = self.draft.formats[format as usize].as_ref();
        keys.map_or(published_data_limits(format).1, |it| it.safe_max_data)
    }

    /// The frames of one connection and direction.
    pub fn codec(&self, settings: &Settings, sender: Role) -> FrameCodec {
        self.codecs(settings).frames[sender as usize].clone()
    }

    /// The same where neither the connection nor the sender is known.
    pub fn frame_codec(&self, format: Format, data_len: usize) -> FrameCodec {
        self.codec(&Settings::sample(format, data_len), Role::Master)
    }

    /// A connection that has not yet been opened.
    pub fn session(&self, settings: &Settings) -> Session {
        Session::new(self.codecs(settings))
    }

    fn codecs(&self, settings: &Settings) -> Arc<Codecs> {
        let mut known = self.codecs.lock().unwrap_or_else(PoisonError::into_inner);
        known.entry(*settings).or_insert_with(|| self.make_codecs(settings)).clone()
    }

    fn make_codecs(&self, settings: &Settings) -> Arc<Codecs> {
        let script = self.scripted_opening(settings);
        let frames = Role::ALL.map(|sender| {
            let scripted = || {
                let ScriptedOpening { script, contexts, .. } = script.as_ref()?;
                let frames = ScriptedFrames::new(
                    script,
                    contexts[sender as usize].clone(),
                    settings,
                    sender,
                );
                Some(FrameCodec::from_script(frames, self.dialect.idle_rule()))
            };
            self.draft
                .codec(settings, sender)
                .or_else(scripted)
                .expect("a profile has layouts or a script")
        });
        let (opening, dialect) = (self.opening(settings), self.dialect.clone());
        Arc::new(Codecs { id: settings.id, frames, opening, dialect, script })
    }

    fn scripted_opening(&self, settings: &Settings) -> Option<ScriptedOpening> {
        let script = self.draft.script.clone()?;
        let contexts = Role::ALL.map(|sender| script.context(settings, sender));
        Some(ScriptedOpening { script, contexts, settings: *settings })
    }

    /// The indication and the response of one connection.
    pub fn opening(&self, settings: &Settings) -> OpeningCodec {
        fn source<T>(
            keys: &Option<Arc<T>>,
            script: &Option<ScriptedOpening>,
        ) -> opening_codec::Source<T> {
            let scripted = || script.clone().map(opening_codec::Source::Script);
            keys.clone()
                .map(opening_codec::Source::Keys)
                .or_else(scripted)
                .expect("a profile has layouts or a script")
        }
        let script = self.scripted_opening(settings);
        OpeningCodec::new(
            source(&self.draft.indication, &script),
            source(&self.draft.response, &script),
            settings,
        )
    }

    /// The same where the connection is not known.
    pub fn any_opening(&self) -> OpeningCodec {
        self.opening(&self.sample)
    }

    /// `frames` gives each module's kind and whole frame length, in Index order.
    pub fn message_codec(&self, isote_id: u16, frames: &[(ModuleKind, usize)]) -> MessageCodec {
        self.draft.message_codec(isote_id, frames)
    }

    /// The id that a message claims, unchecked.
    pub fn peek_isote_id(&self, payload: &[u8]) -> Option<u16> {
        (payload.len() >= HEADER_LEN).then(|| self.draft.message.id.get(payload) as u16)
    }

    pub fn config_signature_crc(&self) -> Option<CrcParameters> {
        self.draft.config_signature.as_ref().map(|crc| crc.parameters())
    }

    /// Zero if the profile does not say how it is made.
    pub fn config_signature(&self, config: &[u8]) -> u32 {
        let scripted = || {
            let script = self.draft.script_for("config_signature")?;
            Some(script.config_signature(config, &script.context(&self.sample, Role::Master)))
        };
        let keyed = self.draft.config_signature.as_ref().map(|crc| crc.checksum(config) as u32);
        keyed.or_else(scripted).unwrap_or(0)
    }
}

fn require_parts(draft: &Draft, source: &Source) -> Result<(), FileError> {
    let parts = [
        ("tsp1", draft.formats[0].is_some(), "encode"),
        ("tsp2", draft.formats[1].is_some(), "encode"),
        ("indication", draft.indication.is_some(), "encode_indication"),
        ("response", draft.response.is_some(), "encode_response"),
    ];
    let top = Position { line: 1, column: 1 };
    if let Some((key, _, function)) =
        parts.into_iter().find(|it| !it.1 && draft.script_for(it.2).is_none())
    {
        let cause = format!(
            "this profile has no `{key}`, and no script with `{function}`, so it cannot be run"
        );
        return Err(source.error_at(top, cause));
    }
    Ok(())
}

/// A part that is missing by mistake must not silently switch tests off.
fn require_assumed_parts(draft: &Draft, source: &Source) -> Result<(), FileError> {
    let top = Position { line: 1, column: 1 };
    let denies =
        |assumption| draft.dialect.stated.get(&assumption).is_some_and(|holds| !holds.value);
    let unless = |assumption: Assumption| {
        format!("add it, or write `assumptions: {{ {assumption}: false }}`")
    };
    let has_signature =
        draft.config_signature.is_some() || draft.script_for("config_signature").is_some();
    if !has_signature && !denies(Assumption::ConfigurationSignature) {
        let cause = format!(
            "this profile has no `config_signature`: {}",
            unless(Assumption::ConfigurationSignature)
        );
        return Err(source.error_at(top, cause));
    }
    for (sender, assumption) in
        Role::ALL.into_iter().zip([Assumption::CloseFrame, Assumption::CloseAnswered])
    {
        let kind = FrameType::of(sender, Purpose::Closing);
        let is_missing =
            draft.formats.iter().flatten().any(|it| it.codes.code(kind, false).is_none());
        if is_missing && draft.dialect.assumes(assumption, sender) {
            let cause = format!("`types` has no code for {kind}: {}", unless(assumption));
            return Err(source.error_at(source.locate("types"), cause));
        }
    }
    Ok(())
}

impl fmt::Debug for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Profile").field(&self.name()).finish()
    }
}
