//! Builds a `Gsd` from a file's statements.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::WINDOWS_1252;

use super::statements::{Statement, bytes, number, ranges, statements};
use super::{Gsd, Module, Parameter, ParameterBlock, Slot, within};
use crate::engine::yaml::{self, FileError, Position, clipped};
use crate::profibus::wire::configuration;
use crate::profibus::wire::parameters::MAX_USER_BYTES;

const MAX_MEBIBYTES: u64 = 16;
/// Further oddities of one file are not listed.
const MOST_TOLERATED: usize = 200;

impl Gsd {
    pub fn load(path: &Path) -> Result<Gsd, FileError> {
        let (name, mut content) = (path.display().to_string(), Vec::new());
        File::open(path)
            .and_then(|file| file.take((MAX_MEBIBYTES << 20) + 1).read_to_end(&mut content))
            .map_err(|error| FileError::new(&name, format!("cannot read it: {error}")))?;
        if content.len() as u64 > MAX_MEBIBYTES << 20 {
            let message = format!("the file is too large: the limit is {MAX_MEBIBYTES} MiB");
            return Err(FileError::new(&name, message));
        }
        Gsd::parse(&name, &content)
    }

    pub fn parse(name: &str, content: &[u8]) -> Result<Gsd, FileError> {
        // Only names and comments leave ASCII, so a wrong code page loses nothing that is sent.
        let text = yaml::text::decode(content).unwrap_or_else(|_| {
            let text = WINDOWS_1252.decode(content).0;
            text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "")
        });
        let text = text.replace('\u{1a}', "");
        let mut statements = statements(&text);
        let mut reader = Reader { name, text: &text, ..Reader::default() };
        let is_header = |it: &Statement| {
            format!("{}{}", it.keyword, it.value).eq_ignore_ascii_case("#profibus_dp")
        };
        match statements.iter().position(is_header) {
            Some(header) => {
                if header > 0 {
                    reader.tolerate(
                        statements[0].line,
                        "what precedes #Profibus_DP is ignored".into(),
                    );
                }
                statements.drain(..=header);
            }
            None => reader.tolerate(0, "#Profibus_DP is missing".into()),
        }
        for statement in &statements {
            reader.read(statement)?;
        }
        reader.finish()
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Section {
    #[default]
    Station,
    Module,
    Texts(i64),
    Parameter(i64),
}

#[derive(Default)]
struct Reader<'a> {
    name: &'a str,
    text: &'a str,
    gsd: Gsd,
    section: Section,
    /// User_Prm_Data and its length, which the newer Ext_ keywords replace.
    plain_parameters: ParameterBlock,
    /// Each reference to a parameter, with its line.
    references: Vec<(usize, i64)>,
}

impl Reader<'_> {
    fn error(&self, line: usize, message: String) -> FileError {
        FileError::within(self.name, self.text, Position { line, column: 1 }, message)
    }

    fn tolerate(&mut self, line: usize, message: String) {
        if self.gsd.tolerated.len() < MOST_TOLERATED {
            self.gsd.tolerated.push(self.error(line, message));
        }
    }

    fn read(&mut self, statement: &Statement) -> Result<(), FileError> {
        let Statement { line, keyword, .. } = statement;
        let understood = match keyword.trim_start_matches("f_") {
            "module" => self.start_module(statement),
            "user_prm_data"
            | "user_prm_data_len"
            | "ext_module_prm_data_len"
            | "ext_user_prm_data_const"
            | "ext_user_prm_data_ref" => self.add_to_block(statement),
            _ => {
                if self.read_description(statement).is_none() {
                    self.tolerate(*line, "this line cannot be read, and is ignored".into());
                }
                return Ok(());
            }
        };
        // These statements decide bytes that are sent, so none of them may be passed over.
        understood.ok_or_else(|| {
            let value = clipped(&statement.value);
            self.error(*line, format!("cannot read `{value}`: expected numbers from 0 to 255"))
        })
    }

    fn start_module(&mut self, statement: &Statement) -> Option<()> {
        if self.section == Section::Module {
            self.tolerate(statement.line, "the module before this one has no EndModule".into());
        }
        let (_, name, identifiers) = statement.around_quotes()?;
        let identifiers = bytes(identifiers.trim_start().trim_start_matches('='))?;
        if identifiers.is_empty() || configuration::lengths(&identifiers).is_none() {
            self.tolerate(statement.line, "this module's identifier is cut short".into());
        }
        self.gsd.modules.push(Module { name: name.into(), identifiers, ..Module::default() });
        self.section = Section::Module;
        Some(())
    }

    fn add_to_block(&mut self, statement: &Statement) -> Option<()> {
        let Statement { line, keyword, argument, value } = statement;
        let block = match self.gsd.modules.last_mut().filter(|_| self.section == Section::Module) {
            _ if keyword.starts_with("user_") => &mut self.plain_parameters,
            Some(module) if keyword.starts_with("f_") => &mut module.safety_parameters,
            Some(module) => &mut module.parameters,
            None => &mut self.gsd.station,
        };
        let size = |text| u8::try_from(number(text)?).ok().map(usize::from);
        let offset = if argument.is_empty() { 0 } else { size(argument)? };
        if keyword.ends_with("_len") {
            block.length = Some(size(value)?);
        } else if keyword.ends_with("_ref") {
            block.references.push((offset, number(value)?));
            self.references.push((*line, number(value)?));
        } else {
            block.constants.push((offset, bytes(value)?));
        }
        Some(())
    }

    fn read_description(&mut self, statement: &Statement) -> Option<()> {
        let Statement { keyword, argument, value, .. } = statement;
        match (keyword.as_str(), self.section) {
            ("endmodule" | "endprmtext" | "endextuserprmdata", _) => {
                self.section = Section::Station
            }
            ("prmtext", _) => self.section = Section::Texts(number(value)?),
            ("text", Section::Texts(id)) => {
                self.gsd.texts.entry(id).or_default().push((number(argument)?, statement.text()));
            }
            ("extuserprmdata", _) => {
                let (id, name, _) = statement.around_quotes()?;
                let (id, parameter) =
                    (number(id)?, Parameter { name: name.into(), ..Parameter::default() });
                if self.gsd.definitions.insert(id, parameter).is_some() {
                    self.tolerate(statement.line, format!("parameter {id} is defined again"));
                }
                self.section = Section::Parameter(id);
            }
            ("prm_text_ref", Section::Parameter(id)) => {
                self.gsd.definitions.get_mut(&id)?.texts = Some(number(value)?);
            }
            (kind, Section::Parameter(id))
                if kind.starts_with("bit") || kind.contains("signed") =>
            {
                let parameter = self.gsd.definitions.get_mut(&id)?;
                read_type(parameter, statement)?;
                if !within(&parameter.allowed, parameter.default) {
                    self.tolerate(statement.line, "the default is no allowed value".into());
                }
            }
            ("slot", _) => {
                let (_, name, rest) = statement.around_quotes()?;
                let (default, allowed) = default_and_ranges(rest)?;
                self.gsd.slots.push(Slot { name: name.into(), default, allowed });
            }
            ("preset", Section::Module) => {
                self.gsd.modules.last_mut()?.preset = number(value)? != 0
            }
            (reference, Section::Module) if value.is_empty() && number(reference).is_some() => {
                self.gsd.modules.last_mut()?.reference = number(reference);
            }
            _ if !keyword.chars().all(|c| c.is_ascii_alphanumeric() || "_.".contains(c)) => {
                return None;
            }
            ("ident_number", _) => {
                self.gsd
                    .keywords
                    .insert(keyword.clone(), u16::try_from(number(value)?).ok()?.to_string());
            }
            _ => drop(self.gsd.keywords.entry(keyword.clone()).or_insert_with(|| statement.text())),
        }
        Some(())
    }

    fn finish(mut self) -> Result<Gsd, FileError> {
        let Some(ident) = self.gsd.number("Ident_Number") else {
            return Err(self.error(0, "this is no GSD file: it has no valid Ident_Number".into()));
        };
        self.gsd.ident = ident as u16;
        if self.section == Section::Module {
            self.tolerate(0, "the last module has no EndModule: is the file cut off?".into());
        }
        for (line, id) in std::mem::take(&mut self.references) {
            if self.gsd.definitions.get(&id).is_none_or(|parameter| parameter.size == 0) {
                self.tolerate(line, format!("parameter {id} is not defined, so it cannot be set"));
            }
        }
        let ParameterBlock { length, constants, .. } = std::mem::take(&mut self.plain_parameters);
        let given = constants.first().map_or(0, |(_, bytes)| bytes.len());
        if let Some(length) = length.filter(|&length| given != 0 && given != length) {
            self.tolerate(
                0,
                format!("User_Prm_Data has {given} bytes, and its length says {length}"),
            );
        }
        let station = &mut self.gsd.station;
        if station.constants.is_empty() {
            station.constants = constants;
            station.length = length.filter(|_| station.references.is_empty());
        }
        if self.gsd.number("Max_User_Prm_Data_Len") > Some(MAX_USER_BYTES as u32) {
            self.tolerate(0, format!("Max_User_Prm_Data_Len is above DP's {MAX_USER_BYTES}"));
        }
        Ok(self.gsd)
    }
}

/// Reads `Bit(3) 0 0-1`, `BitArea(0-2) 1 1,2,4` or `Unsigned16 5 0-100`.
fn read_type(parameter: &mut Parameter, statement: &Statement) -> Option<()> {
    let (size, first, last) = match statement.keyword.trim_start_matches("un") {
        "signed8" => (1, 0, 7),
        "signed16" => (2, 0, 15),
        "signed32" => (4, 0, 31),
        _ => match *ranges(&statement.argument)? {
            [(first @ 0..8, last @ 0..8)] => (1, first.min(last) as u32, first.max(last) as u32),
            _ => return None,
        },
    };
    (parameter.default, parameter.allowed) = default_and_ranges(&statement.value)?;
    (parameter.size, parameter.first_bit, parameter.bits) = (size, first, last - first + 1);
    Some(())
}

fn default_and_ranges(text: &str) -> Option<(i64, Vec<(i64, i64)>)> {
    let text = text.trim();
    let (default, allowed) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    Some((number(default.trim_end_matches(','))?, ranges(allowed)?))
}
