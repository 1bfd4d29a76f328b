//! GSD files, in which a vendor describes a DP station.
//!
//! Real files bend the format, so the reader takes what it can and lists what it tolerated.

mod read;
mod select;
mod statements;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use select::{ModuleChoice, Settings};

use super::wire::Rate;
use crate::engine::yaml::FileError;

#[derive(Default)]
pub struct Gsd {
    pub ident: u16,
    /// The station's keywords in lower case, with their values as text.
    keywords: BTreeMap<String, String>,
    /// The station's own user parameters, which precede the modules'.
    pub station: ParameterBlock,
    pub modules: Vec<Module>,
    pub slots: Vec<Slot>,
    /// ExtUserPrmData, by reference number.
    definitions: BTreeMap<i64, Parameter>,
    /// PrmText, by reference number: the names of a parameter's values.
    texts: BTreeMap<i64, Vec<(i64, String)>>,
    pub tolerated: Vec<FileError>,
}

#[derive(Default)]
pub struct Module {
    pub name: String,
    pub identifiers: Vec<u8>,
    /// The number by which slots name it.
    pub reference: Option<i64>,
    /// Every configuration has it.
    pub preset: bool,
    pub parameters: ParameterBlock,
    /// The F-parameters of a PROFIsafe module, which follow its other parameters.
    pub safety_parameters: ParameterBlock,
}

#[derive(Default)]
pub struct ParameterBlock {
    length: Option<usize>,
    /// Bytes, with their offset.
    constants: Vec<(usize, Vec<u8>)>,
    /// The reference numbers of parameters, with their offset.
    references: Vec<(usize, i64)>,
}

pub struct Slot {
    name: String,
    default: i64,
    allowed: Vec<(i64, i64)>,
}

#[derive(Default)]
pub struct Parameter {
    pub name: String,
    /// Its bytes, of which it takes `bits` bits from `first_bit` up.
    size: usize,
    first_bit: u32,
    bits: u32,
    pub default: i64,
    allowed: Vec<(i64, i64)>,
    texts: Option<i64>,
}

impl Gsd {
    pub fn text(&self, keyword: &str) -> &str {
        self.keywords.get(&keyword.to_lowercase()).map_or("", String::as_str)
    }

    pub fn number(&self, keyword: &str) -> Option<u32> {
        statements::number(self.text(keyword))?.try_into().ok()
    }

    pub fn flag(&self, keyword: &str) -> bool {
        self.number(keyword).is_some_and(|value| value != 0)
    }

    pub fn supports(&self, rate: Rate) -> bool {
        self.flag(&format!("{}_supp", rate.name))
    }

    pub fn max_tsdr(&self, rate: Rate) -> Option<u32> {
        self.number(&format!("MaxTsdr_{}", rate.name)).filter(|&bits| bits > 0)
    }
}

fn within(ranges: &[(i64, i64)], value: i64) -> bool {
    ranges.is_empty() || ranges.iter().any(|&(low, high)| (low..=high).contains(&value))
}
