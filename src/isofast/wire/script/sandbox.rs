//! Loads a script, calls it within limits, and says where it went wrong.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use mlua::{
    ChunkMode, FromLuaMulti, Function, HookTriggers, IntoLuaMulti, Lua, LuaOptions, StdLib, Table,
    VmState,
};

use crate::engine::yaml::{FileError, Position, decode_text, unknown};
use crate::isofast::wire::crc::{Crc, CrcParameters};
use crate::isofast::wire::settings::Settings;
use crate::isofast::wire::terms::{FrameType, Role};

const MAX_FILE_KIBIBYTES: usize = 256;
const MAX_MEBIBYTES: usize = 64;
const MAX_INSTRUCTIONS: u32 = 20_000_000;
const INSTRUCTIONS_PER_CHECK: u32 = 10_000;
/// Each has 16 KiB of tables, which the memory limit does not see.
const MAX_CRCS: u32 = 64;
/// The name under which Lua's messages cite the script.
const CHUNK: &str = "script";
/// Each function of a pair needs the other.
const PAIRS: [[&str; 2]; 3] = [
    ["encode", "split"],
    ["encode_indication", "split_indication"],
    ["encode_response", "split_response"],
];
const OPTIONAL: [&str; 4] = ["idle", "piece_size", "next_sequence", "config_signature"];

pub struct Script {
    pub(super) lua: Lua,
    pub(super) encode: Function,
    pub(super) split: Function,
    of_context: Function,
    of_value: Function,
    file: String,
    text: String,
    bytes: Vec<u8>,
    /// How often the instruction hook has run in the current call.
    checks: Arc<AtomicU32>,
    has_failed: AtomicBool,
    failure: Mutex<Option<FileError>>,
}

impl Script {
    pub fn load(path: &Path) -> Result<Arc<Script>, FileError> {
        let (file, mut bytes) = (path.display().to_string(), Vec::new());
        File::open(path)
            .and_then(|it| it.take((MAX_FILE_KIBIBYTES << 10) as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| FileError::new(&file, format!("cannot read it: {error}")))?;
        if bytes.len() > MAX_FILE_KIBIBYTES << 10 {
            let message = format!("the script is too large: the limit is {MAX_FILE_KIBIBYTES} KiB");
            return Err(FileError::new(&file, message));
        }
        let text = decode_text(&bytes)
            .map_err(|cause| FileError::new(&file, cause.replace("YAML", "Lua")))?;
        let script = Script::new(file.clone(), text, bytes)
            .map_err(|error| FileError::new(&file, error.to_string()))?;
        let chunk = script.lua.load(&script.text).set_name(format!("={CHUNK}"));
        chunk.set_mode(ChunkMode::Text).exec().map_err(|error| script.explain("", &error))?;
        script.check_functions()?;
        Ok(Arc::new(script))
    }

    fn new(file: String, text: String, bytes: Vec<u8>) -> mlua::Result<Script> {
        let libraries = StdLib::STRING | StdLib::TABLE | StdLib::MATH;
        let lua = Lua::new_with(libraries, LuaOptions::default())?;
        let prelude = lua.load(include_str!("prelude.lua")).set_name("=isotest");
        let calls: Table = prelude.call(FrameType::ALL.map(FrameType::name))?;
        lua.globals().set("crc", crc_maker(&lua)?)?;
        // Nearly everything that a call makes is garbage by its end.
        lua.gc_gen(0, 0);
        lua.set_memory_limit(MAX_MEBIBYTES << 20)?;
        let checks = Arc::new(AtomicU32::new(0));
        let counted = checks.clone();
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_hook(triggers, move |_, place| {
            if counted.fetch_add(1, Relaxed) < MAX_INSTRUCTIONS / INSTRUCTIONS_PER_CHECK {
                return Ok(VmState::Continue);
            }
            let line =
                place.current_line().filter(|_| place.source().short_src.as_deref() == Some(CHUNK));
            let cited = line.map(|line| format!("{CHUNK}:{line}: ")).unwrap_or_default();
            Err(mlua::Error::runtime(format!(
                "{cited}one call may take {MAX_INSTRUCTIONS} instructions, and this one takes more"
            )))
        })?;
        Ok(Script {
            encode: calls.get("encode")?,
            split: calls.get("split")?,
            of_context: calls.get("of_context")?,
            of_value: calls.get("of_value")?,
            lua,
            file,
            text,
            bytes,
            checks,
            has_failed: AtomicBool::new(false),
            failure: Mutex::default(),
        })
    }

    fn check_functions(&self) -> Result<(), FileError> {
        for [one, other] in PAIRS.into_iter().flat_map(|[a, b]| [[a, b], [b, a]]) {
            if self.defines(one) && !self.defines(other) {
                return Err(
                    self.error_in(one, format!("`{one}` needs a function `{other}` beside it"))
                );
            }
        }
        let known = [PAIRS.as_flattened(), &OPTIONAL].concat();
        if !known.iter().any(|name| self.defines(name)) {
            let message =
                format!("the script defines none of {} as a global function", known.join(", "));
            return Err(FileError::new(&self.file, message));
        }
        Ok(())
    }

    pub fn source_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn defines(&self, function: &str) -> bool {
        self.lua.globals().get::<Function>(function).is_ok()
    }

    /// The first error in a call whose result was needed. Nothing after it can be trusted.
    pub fn failure(&self) -> Option<FileError> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Forgets the failure, after a trial whose results are not used.
    pub fn take_failure(&self) -> Option<FileError> {
        self.has_failed.store(false, Relaxed);
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// Keeps the error as the script's failure, and goes on with a value that means nothing.
    pub fn or_fail<R: Default>(&self, result: Result<R, FileError>) -> R {
        result.unwrap_or_else(|error| {
            self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            self.has_failed.store(true, Relaxed);
            R::default()
        })
    }

    /// `entry` is the prelude's function that calls the script's function `name`.
    pub(super) fn call<R: FromLuaMulti>(
        &self,
        name: &str,
        entry: &Function,
        arguments: impl IntoLuaMulti,
    ) -> Result<R, FileError> {
        if let Some(failure) = self.has_failed.load(Relaxed).then(|| self.failure()).flatten() {
            return Err(failure);
        }
        self.checks.store(0, Relaxed);
        entry.call(arguments).map_err(|error| {
            let explained = self.explain(name, &error);
            // A caller may pass over an error, but an endless loop must not be run twice.
            if self.checks.load(Relaxed) > MAX_INSTRUCTIONS / INSTRUCTIONS_PER_CHECK {
                self.or_fail::<()>(Err(explained.clone()));
            }
            explained
        })
    }

    pub(super) fn of_context<R: FromLuaMulti>(
        &self,
        name: &str,
        context: &Table,
    ) -> Result<R, FileError> {
        self.call(name, &self.of_context, (name, context))
    }

    pub(super) fn of_value<R: FromLuaMulti>(
        &self,
        name: &str,
        value: impl mlua::IntoLua,
        context: &Table,
        opening: Option<&Table>,
    ) -> Result<R, FileError> {
        self.call(name, &self.of_value, (name, value, context, opening))
    }

    /// The part of a `context` that the bench gives.
    pub fn context(&self, settings: &Settings, sender: Role) -> Table {
        let context = self.table(&[
            ("connection_id", settings.id.into()),
            ("data_bytes", settings.data_len(sender) as u64),
            ("input_bytes", settings.input_bytes as u64),
            ("output_bytes", settings.output_bytes as u64),
            ("active_wdt_ms", settings.active_wdt.as_millis() as u64),
            ("open_tmo_ms", settings.open_tmo.as_millis() as u64),
            ("slave_config_signature", settings.slave_config_signature.into()),
            ("config_parameter_signature", settings.config_parameter_signature.into()),
        ]);
        let named = context.and_then(|context| {
            context.set("sender", sender.to_string())?;
            context.set("format", settings.format.to_string())?;
            Ok(Some(context))
        });
        // Only a script that has used up its memory gets no table, and it is not called again.
        self.or_fail(named.map_err(|error| self.explain("", &error))).unwrap_or(self.lua.globals())
    }

    pub(super) fn table(&self, numbers: &[(&str, u64)]) -> mlua::Result<Table> {
        self.lua.create_table_from(numbers.iter().map(|&(key, number)| (key, number as i64)))
    }

    pub fn next_sequence(&self, number: u32, context: &Table, opening: Option<&Table>) -> u32 {
        self.or_fail(self.of_value::<i64>("next_sequence", number, context, opening)) as u32
    }

    pub fn config_signature(&self, config: &[u8], context: &Table) -> u32 {
        let config = mlua::BString::from(config);
        self.or_fail(self.of_value::<i64>("config_signature", config, context, None)) as u32
    }

    /// An error at the line that Lua names, or else at the function `name`.
    pub(super) fn explain(&self, name: &str, error: &mlua::Error) -> FileError {
        let whole = error.to_string();
        let message = match root_cause(error) {
            mlua::Error::MemoryError(_) => {
                format!("a script may use {MAX_MEBIBYTES} MiB, and this one uses more")
            }
            mlua::Error::RuntimeError(message) | mlua::Error::SyntaxError { message, .. } => {
                message.clone()
            }
            other @ mlua::Error::FromLuaConversionError { .. } => {
                format!("`{name}` returned something of the wrong kind: {other}")
            }
            other => other.to_string(),
        };
        let message = message.split("\nstack traceback").next().unwrap_or_default();
        let prefix = format!("{CHUNK}:");
        let message = message
            .strip_prefix(&prefix)
            .and_then(|it| it.split_once(": "))
            .map_or(message, |it| it.1);
        let cited =
            whole.split(&prefix).skip(1).find_map(|rest| rest.split(':').next()?.parse().ok());
        match cited {
            Some(line) => self.error_at(line, message.to_owned()),
            None => self.error_in(name, message.to_owned()),
        }
    }

    /// An error at the definition of the function `name`.
    pub fn error_in(&self, name: &str, message: String) -> FileError {
        let function = self.lua.globals().get::<Function>(name).ok();
        self.error_at(function.and_then(|it| it.info().line_defined).unwrap_or(0), message)
    }

    fn error_at(&self, line: usize, message: String) -> FileError {
        let text = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let column = 1 + text.chars().take_while(|it| it.is_whitespace()).count();
        FileError::within(&self.file, &self.text, Position { line, column }, message)
    }
}

impl fmt::Debug for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Script").field(&self.file).finish()
    }
}

fn root_cause(error: &mlua::Error) -> &mlua::Error {
    match error {
        mlua::Error::CallbackError { cause, .. } => root_cause(cause),
        other => other,
    }
}

/// `crc { width = 32, polynomial = ... }` makes a function of some bytes and an optional `init`.
fn crc_maker(lua: &Lua) -> mlua::Result<Function> {
    let made = AtomicU32::new(0);
    lua.create_function(move |lua, keys: Table| {
        if made.fetch_add(1, Relaxed) >= MAX_CRCS {
            let message =
                format!("a script may make {MAX_CRCS} CRCs: call `crc` once, outside any function");
            return Err(mlua::Error::runtime(message));
        }
        let known = ["width", "polynomial", "init", "reflect_in", "reflect_out", "xor_out"];
        for pair in keys.pairs::<String, mlua::Value>() {
            let (key, _) = pair?;
            if !known.contains(&key.as_str()) {
                return Err(mlua::Error::runtime(unknown("key", &key, &known)));
            }
        }
        let number = |key| keys.get::<Option<i64>>(key).map(|it| it.unwrap_or(0) as u64);
        let parameters = CrcParameters {
            width: number("width")?.try_into().unwrap_or(u32::MAX),
            polynomial: number("polynomial")?,
            init: number("init")?,
            reflect_in: keys.get("reflect_in")?,
            reflect_out: keys.get("reflect_out")?,
            xor_out: number("xor_out")?,
        };
        parameters.check().map_err(mlua::Error::runtime)?;
        let crc = Crc::new(parameters);
        lua.create_function(move |_, (bytes, init): (mlua::String, Option<i64>)| {
            let start = crc.start(init.map_or(0, |init| init as u64 ^ parameters.init));
            Ok(crc.finish(crc.update(start, &bytes.as_bytes())) as i64)
        })
    })
}
