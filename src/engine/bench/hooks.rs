//! The lab's own commands, as the bench file gives them.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::engine::yaml::Span;

/// Shell commands, run in the bench file's folder.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct Hooks {
    /// Puts the device back to this file's configuration, freshly started.
    pub reset: Option<Hook>,
    /// Loads ISOTEST_CONFIG, or the project named ISOTEST_VARIANT. `prompt` asks an operator.
    pub reload: Option<Hook>,
    /// Prints the value of ISOTEST_VARIABLE for ISOTEST_ID.
    pub read: Option<Hook>,
    /// Sets ISOTEST_VARIABLE for ISOTEST_ID to ISOTEST_VALUE.
    pub write: Option<Hook>,
    /// Prints the version under test.
    pub firmware: Option<Hook>,
}

impl Hooks {
    /// The hooks that are set, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &Hook)> {
        let Hooks { reset, reload, read, write, firmware } = self;
        [
            ("reset", reset),
            ("reload", reload),
            ("read", read),
            ("write", write),
            ("firmware", firmware),
        ]
        .into_iter()
        .filter_map(|(name, hook)| Some((name, hook.as_ref()?)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hook {
    pub command: String,
    pub timeout: Option<Span>,
}

impl Hook {
    /// An operator does it by hand.
    pub fn is_prompt(&self) -> bool {
        self.command.trim().eq_ignore_ascii_case("prompt")
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Key {
    Command,
    Timeout,
}

impl<'de> Deserialize<'de> for Hook {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Hook, D::Error> {
        from.deserialize_any(CommandOrMap)
    }
}

struct CommandOrMap;

impl<'de> Visitor<'de> for CommandOrMap {
    type Value = Hook;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a shell command, or a map with `command` and `timeout`")
    }

    fn visit_str<E: Error>(self, command: &str) -> Result<Hook, E> {
        Ok(Hook { command: command.to_owned(), timeout: None })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Hook, A::Error> {
        let (mut command, mut timeout) = (None, None);
        while let Some(key) = map.next_key()? {
            match key {
                Key::Command => command = Some(map.next_value()?),
                Key::Timeout => timeout = map.next_value()?,
            }
        }
        Ok(Hook { command: command.ok_or_else(|| A::Error::missing_field("command"))?, timeout })
    }
}

impl JsonSchema for Hook {
    fn schema_name() -> Cow<'static, str> {
        "Hook".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": ["string", "object"],
            "properties": {
                "command": { "type": "string" },
                "timeout": generator.subschema_for::<Span>()
            },
            "required": ["command"]
        })
    }
}
