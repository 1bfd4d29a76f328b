//! The indication and the response of one connection, as a script describes them.

use std::sync::Arc;
use std::time::Duration;

use mlua::{BString, Table};

use super::sandbox::Script;
use crate::engine::yaml::FileError;
use crate::isofast::wire::opening::{Indication, Response};
use crate::isofast::wire::settings::Settings;
use crate::isofast::wire::terms::ResultCode;

#[derive(Clone, Debug)]
pub struct ScriptedOpening {
    pub script: Arc<Script>,
    /// By sender.
    pub contexts: [Table; 2],
    pub settings: Settings,
}

impl ScriptedOpening {
    /// The script's global `protocol_version`, or 1.
    pub fn protocol_version(&self) -> u32 {
        self.script.lua.globals().get("protocol_version").unwrap_or(1)
    }

    pub fn encode_indication(&self, indication: &Indication) -> Result<Vec<u8>, FileError> {
        let table = self.indication_table(indication).and_then(|table| {
            table.set("config", BString::from(&indication.config[..]))?;
            Ok(table)
        });
        self.encode("encode_indication", table, &self.contexts[0])
    }

    pub fn encode_response(&self, response: &Response) -> Result<Vec<u8>, FileError> {
        self.encode("encode_response", self.response_table(response), &self.contexts[1])
    }

    fn encode(
        &self,
        name: &str,
        table: mlua::Result<Table>,
        context: &Table,
    ) -> Result<Vec<u8>, FileError> {
        let table = table.map_err(|error| self.script.explain(name, &error))?;
        self.script.of_value::<BString>(name, table, context, None).map(Vec::from)
    }

    /// `None` while the bytes are too few. A field that the script leaves out is the bench's.
    pub fn split_indication(&self, bytes: &[u8]) -> Result<Option<Indication>, FileError> {
        let settings = &self.settings;
        self.split("split_indication", bytes, &self.contexts[0], |table| {
            let time = |key, bench: Duration| {
                number(table, key, bench.as_millis() as u64).map(Duration::from_millis)
            };
            let word = |key, bench: u32| number(table, key, bench.into()).map(|it| it as u32);
            let config: Vec<u8> =
                table.get::<Option<BString>>("config")?.unwrap_or_default().into();
            Ok(Indication {
                protocol_version: word("protocol_version", self.protocol_version())?,
                open_tmo: time("open_tmo_ms", settings.open_tmo)?,
                active_wdt: time("active_wdt_ms", settings.active_wdt)?,
                slave_config_signature: word(
                    "slave_config_signature",
                    settings.slave_config_signature,
                )?,
                config_parameter_signature: word(
                    "config_parameter_signature",
                    settings.config_parameter_signature,
                )?,
                first_sequence_no: word("first_sequence_no", 0)?,
                config_length: word("config_length", config.len() as u32)? as usize,
                config,
            })
        })
    }

    /// `None` while the bytes are too few.
    pub fn split_response(&self, bytes: &[u8]) -> Result<Option<Response>, FileError> {
        self.split("split_response", bytes, &self.contexts[1], |table| {
            Ok(Response {
                // Cutting a wider code could turn an undefined result into ACCEPTED.
                result: ResultCode(table.get::<i64>("result")?.try_into().unwrap_or(u8::MAX)),
                echo: number(table, "echo", 0)? as u32,
                first_sequence_no: number(table, "first_sequence_no", 0)? as u32,
            })
        })
    }

    fn split<T>(
        &self,
        name: &str,
        bytes: &[u8],
        context: &Table,
        read: impl FnOnce(&Table) -> mlua::Result<T>,
    ) -> Result<Option<T>, FileError> {
        let table: Option<Table> =
            self.script.of_value(name, BString::from(bytes), context, None)?;
        table.as_ref().map(read).transpose().map_err(|error| self.script.explain(name, &error))
    }

    /// What frames see as `context.indication` and `context.response`.
    pub fn table(
        &self,
        indication: Option<&Indication>,
        response: Option<&Response>,
    ) -> Option<Table> {
        let table = || {
            let table = self.script.lua.create_table()?;
            table.set("indication", indication.map(|it| self.indication_table(it)).transpose()?)?;
            table.set("response", response.map(|it| self.response_table(it)).transpose()?)?;
            Ok(Some(table))
        };
        self.script.or_fail(table().map_err(|error| self.script.explain("", &error)))
    }

    fn indication_table(&self, indication: &Indication) -> mlua::Result<Table> {
        self.script.table(&[
            ("protocol_version", indication.protocol_version.into()),
            ("open_tmo_ms", indication.open_tmo.as_millis() as u64),
            ("active_wdt_ms", indication.active_wdt.as_millis() as u64),
            ("slave_config_signature", indication.slave_config_signature.into()),
            ("config_parameter_signature", indication.config_parameter_signature.into()),
            ("first_sequence_no", indication.first_sequence_no.into()),
            ("config_length", indication.config_length as u64),
        ])
    }

    fn response_table(&self, response: &Response) -> mlua::Result<Table> {
        self.script.table(&[
            ("result", response.result.0.into()),
            ("echo", response.echo.into()),
            ("first_sequence_no", response.first_sequence_no.into()),
        ])
    }
}

fn number(table: &Table, key: &str, default: u64) -> mlua::Result<u64> {
    Ok(table.get::<Option<i64>>(key)?.map_or(default, |number| number as u64))
}
