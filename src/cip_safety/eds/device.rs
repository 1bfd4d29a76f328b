//! Reads a device out of the entries of an EDS file.

use std::cell::Cell;
use std::time::Duration;

use encoding_rs::WINDOWS_1252;

use super::syntax::{self, Entry, Problem, Sections};
use crate::cip_safety::wire::{Format, Identity, Key, MAX_DATA_LEN, Priority, Role, path};
use crate::engine::yaml::{FileError, Position, clipped, parse_integer, text};

const MANAGER: &str = "Connection Manager";
/// The real-time formats of a connection's parameter word.
const RUN_IDLE_HEADER: u32 = 4;
const SAFETY_FORMAT: u32 = 5;
const LONGEST_ASSEMBLY: usize = 65_535;
/// Bounds the work on assemblies that contain themselves, or each other many times over.
const MOST_MEMBERS: usize = 200_000;
const DEEPEST_NESTING: usize = 16;

#[derive(Debug)]
pub struct Eds {
    pub identity: Identity,
    pub safety_format: Format,
    pub connections: Vec<Connection>,
    /// What is odd, but leaves the file usable.
    pub warnings: Vec<FileError>,
}

#[derive(Debug, PartialEq)]
pub struct Connection {
    pub number: u16,
    pub name: String,
    /// Who sends the data, on a safety connection.
    pub safety_producer: Option<Role>,
    /// Why the harness cannot open it, if so.
    pub untestable: Option<&'static str>,
    pub path: Vec<u8>,
    pub rpi: Option<Duration>,
    pub priority: Priority,
    pub output_bytes: usize,
    pub input_bytes: usize,
    pub output_header: bool,
    pub input_header: bool,
    /// The configuration assembly with its default values.
    pub configuration: Vec<u8>,
}

impl Eds {
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Eds, FileError> {
        // Vendors write names and help in any code page, and nothing that matters depends on it.
        let in_code_page = || {
            Some(WINDOWS_1252.decode(bytes).0.replace("\r\n", "\n"))
                .filter(|text| !text.contains('\0'))
        };
        let text = &text::decode(bytes)
            .ok()
            .or_else(in_code_page)
            .ok_or_else(|| FileError::new(name, "this is not a text file"))?;
        let locate = |(at, message)| FileError::within(name, text, at, message);
        let sections = syntax::parse(text).map_err(locate)?;
        let reader = Reader { sections: &sections, members_left: Cell::new(MOST_MEMBERS) };
        let entries = sections.numbered(MANAGER, "Connection");
        let connections = entries.iter().map(|(number, entry)| reader.connection(*number, entry));
        let connections = connections.collect::<Result<Vec<_>, _>>().map_err(locate)?;
        let mut warnings: Vec<Problem> = sections
            .repeated
            .iter()
            .map(|entry| (entry.at, format!("`{}` is given twice, and the last counts", entry.key)))
            .collect();
        if connections.is_empty() {
            warnings.push((Position::default(), "it describes no connection".into()));
        }
        // SafetyFormat has a bit for each format that the device takes, and is absent for base only.
        let formats = sections.get(MANAGER, "SafetyFormat").map(|entry| reader.number(entry, 0));
        let extended =
            formats.transpose().map_err(locate)?.flatten().is_some_and(|bits| bits & 2 != 0);
        Ok(Eds {
            identity: reader.identity().map_err(locate)?,
            safety_format: if extended { Format::Extended } else { Format::Base },
            connections,
            warnings: warnings.into_iter().map(locate).collect(),
        })
    }
}

struct Reader<'a> {
    sections: &'a Sections,
    members_left: Cell<usize>,
}

fn has_prefix(text: &str, prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

fn problem(entry: &Entry, message: impl std::fmt::Display) -> Problem {
    (entry.at, format!("{}: {message}", clipped(&entry.key)))
}

impl Reader<'_> {
    fn identity(&self) -> Result<Identity, Problem> {
        let entry = |key: &str| {
            let found = self.sections.get("Device", key);
            found.ok_or((Position::default(), format!("[Device] has no {key}")))
        };
        let number = |key: &str, most: u32| {
            let entry = entry(key)?;
            let value = self.number(entry, 0)?.filter(|&value| value <= most);
            value.ok_or_else(|| problem(entry, format!("expected a number up to {most}")))
        };
        let key = Key {
            vendor: number("VendCode", 0xFFFF)? as u16,
            device_type: number("ProdType", 0xFFFF)? as u16,
            product_code: number("ProdCode", 0xFFFF)? as u16,
            major_revision: number("MajRev", 127)? as u8,
            minor_revision: number("MinRev", 255)? as u8,
        };
        Ok(Identity { key, serial: 0, name: entry("ProdName")?.field(0).unwrap_or("").to_owned() })
    }

    fn referred(&self, from: &Entry, name: &str) -> Result<&Entry, Problem> {
        let section = if has_prefix(name, "Assem") { "Assembly" } else { "Params" };
        let found = self.sections.get(section, name);
        found.ok_or_else(|| problem(from, format!("[{section}] has no `{}`", clipped(name))))
    }

    /// A field that holds a number, or names the parameter whose default is meant.
    fn number(&self, entry: &Entry, index: usize) -> Result<Option<u32>, Problem> {
        let (entry, text) = match entry.field(index) {
            Some(name) if has_prefix(name, "Param") => {
                let parameter = self.referred(entry, name)?;
                (parameter, parameter.field(11))
            }
            text => (entry, text),
        };
        let parse = |text| {
            let number = parse_integer(text).and_then(|number| u32::try_from(number).ok());
            number.ok_or_else(|| {
                problem(entry, format!("`{}` is not a whole number of 32 bits", clipped(text)))
            })
        };
        text.map(parse).transpose()
    }

    /// The bits of a parameter's or an assembly's default value, the lowest first.
    fn default_bits(&self, from: &Entry, name: &str, depth: usize) -> Result<Vec<bool>, Problem> {
        if let Some(constant) = parse_integer(name) {
            return Ok((0..64).map(|bit| constant >> bit & 1 == 1).collect());
        }
        let entry = self.referred(from, name)?;
        if has_prefix(name, "Param") {
            let text = entry.field(11).unwrap_or("0");
            let value = match entry.field(4).and_then(parse_integer) {
                Some(0xCA) => text.parse::<f32>().map_or(0, |real| real.to_bits().into()),
                Some(0xCB) => text.parse::<f64>().map_or(0, |real| real.to_bits().into()),
                _ => parse_integer(text).unwrap_or(0),
            };
            let bytes = entry.field(5).and_then(parse_integer).unwrap_or(8).clamp(0, 16);
            return Ok((0..8 * bytes).map(|bit| value >> bit & 1 == 1).collect());
        }
        let mut bits = Vec::new();
        for index in (6..entry.fields.len()).step_by(2) {
            let mut member = match entry.field(index + 1) {
                _ if depth == DEEPEST_NESTING => {
                    return Err(problem(entry, "assemblies contain each other"));
                }
                Some(name) if is_local_reference(name) => {
                    self.default_bits(entry, name, depth + 1)?
                }
                _ => Vec::new(),
            };
            let size = self.number(entry, index)?.map_or(member.len(), |size| size as usize);
            let left = self.members_left.get().checked_sub(1 + size / 64);
            self.members_left.set(
                left.filter(|_| bits.len() + size <= 8 * LONGEST_ASSEMBLY)
                    .ok_or_else(|| problem(entry, "the assembly is too large"))?,
            );
            member.resize(size, false);
            bits.extend(member);
        }
        if let Some(bytes) = self.number(entry, 2)? {
            bits.resize(8 * (bytes as usize).min(LONGEST_ASSEMBLY), false);
        }
        Ok(bits)
    }

    /// The default contents of the block whose size and format stand at `index` and after it.
    fn block(&self, entry: &Entry, index: usize) -> Result<Vec<u8>, Problem> {
        let format = entry.field(index + 1);
        let bits =
            format.map(|name| self.default_bits(entry, name, 0)).transpose()?.unwrap_or_default();
        let mut bytes = pack(&bits);
        match self.number(entry, index)?.map(|size| size as usize) {
            Some(size) if size > LONGEST_ASSEMBLY => {
                return Err(problem(entry, format!("{size} bytes are too many")));
            }
            Some(size) => bytes.resize(size, 0),
            None => {}
        }
        Ok(bytes)
    }

    /// A path is bytes in hex, among which `[Param7]` stands for that parameter's default.
    fn path(&self, entry: &Entry) -> Result<Option<Vec<u8>>, Problem> {
        let mut path = Vec::new();
        for word in entry.field(14).unwrap_or("").replace(['[', ']'], " ").split_whitespace() {
            if has_prefix(word, "Param") {
                path.extend(pack(&self.default_bits(entry, word, 0)?));
            } else if let Ok(bytes) = hex::decode(word) {
                path.extend(bytes);
            } else if word.len() > 2 && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            {
                // A keyword such as SYMBOL_ANSI or SLOT, which only a project can fill in.
                return Ok(None);
            } else {
                return Err(problem(
                    entry,
                    format!("`{}` in the path is not a byte in hex", clipped(word)),
                ));
            }
        }
        path::segments(&path)
            .ok_or_else(|| problem(entry, "the path is not a row of whole segments"))?;
        Ok(Some(path).filter(|path| !path.is_empty()))
    }

    fn connection(&self, number: u16, entry: &Entry) -> Result<Connection, Problem> {
        let (Some(transport), Some(parameters)) = (self.number(entry, 0)?, self.number(entry, 1)?)
        else {
            return Err(problem(
                entry,
                "the first two fields must give the transport and the parameters",
            ));
        };
        let bit = |word: u32, index: u32| word >> index & 1 == 1;
        let (o_t_format, t_o_format) = (parameters >> 8 & 7, parameters >> 12 & 7);
        let is_safety = o_t_format == SAFETY_FORMAT || t_o_format == SAFETY_FORMAT;
        let producer = if bit(transport, 31) { Role::Originator } else { Role::Target };
        let carries = |sender| !is_safety || sender == producer;
        let output_bytes = if carries(Role::Originator) { self.block(entry, 3)?.len() } else { 0 };
        let input_bytes = if carries(Role::Target) { self.block(entry, 6)?.len() } else { 0 };
        if is_safety && !(1..=MAX_DATA_LEN).contains(&(output_bytes + input_bytes)) {
            let found = output_bytes + input_bytes;
            return Err(problem(
                entry,
                format!("a safety connection carries 1 to {MAX_DATA_LEN} bytes, not {found}"),
            ));
        }
        let path = self.path(entry)?;
        let untestable = match () {
            () if path.is_none() => Some("its path depends on the project"),
            () if !is_safety && !bit(transport, 1) => Some("it is not of class 1"),
            () if transport >> 24 & 0xF == 1 => Some("it only listens to another connection"),
            () if !bit(parameters, 18) || !bit(parameters, 22) => Some("it is not point to point"),
            () if output_bytes.max(input_bytes) > 505 => Some("it needs Large_Forward_Open"),
            () => None,
        };
        let rpis = [(Role::Originator, 2), (Role::Target, 5)]
            .into_iter()
            .filter(|(sender, _)| carries(*sender));
        let rpis =
            rpis.map(|(_, index)| self.number(entry, index)).collect::<Result<Vec<_>, _>>()?;
        let priorities = [(26, Priority::Scheduled), (25, Priority::High), (24, Priority::Low)];
        Ok(Connection {
            number,
            name: entry.field(12).unwrap_or("").to_owned(),
            safety_producer: is_safety.then_some(producer),
            untestable,
            path: path.unwrap_or_default(),
            rpi: rpis
                .into_iter()
                .max()
                .flatten()
                .filter(|rpi| *rpi > 0)
                .map(|rpi| Duration::from_micros(rpi.into())),
            priority: priorities
                .iter()
                .find(|(index, _)| bit(parameters, *index))
                .map_or(Priority::High, |found| found.1),
            output_bytes,
            input_bytes,
            output_header: o_t_format == RUN_IDLE_HEADER,
            input_header: t_o_format == RUN_IDLE_HEADER,
            configuration: [self.block(entry, 8)?, self.block(entry, 10)?].concat(),
        })
    }
}

/// Members may also be paths, or belong to a module in a rack. Those count as zeros.
fn is_local_reference(name: &str) -> bool {
    let numbered =
        |prefix: &str| has_prefix(name, prefix) && name[prefix.len()..].parse::<u32>().is_ok();
    numbered("Param") || numbered("Assem") || !name.contains(' ') && parse_integer(name).is_some()
}

fn pack(bits: &[bool]) -> Vec<u8> {
    let byte = |bits: &[bool]| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
    bits.chunks(8).map(byte).collect()
}
