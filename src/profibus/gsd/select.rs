//! From chosen modules and named parameters to the bytes of Set_Prm and Chk_Cfg.

use std::collections::BTreeMap;

use super::statements::number;
use super::{Gsd, Module, Parameter, ParameterBlock, within};
use crate::engine::yaml::{clipped, suggest};
use crate::profibus::wire::configuration;

/// Parameters by name, each with a number or the text of a value.
pub type Settings = BTreeMap<String, String>;

#[derive(Clone, Debug, Default)]
pub struct ModuleChoice {
    pub name: String,
    pub settings: Settings,
}

/// Names in GSD files are padded with spaces, which nobody should have to copy.
fn same_name(a: &str, b: &str) -> bool {
    a.to_lowercase().split_whitespace().eq(b.to_lowercase().split_whitespace())
}

/// The items that `wanted` names. Of several with one name, `name#2` is the second.
fn find<'a, T>(
    what: &str,
    wanted: &str,
    items: &'a [T],
    name: impl Fn(&T) -> &str,
) -> Result<Vec<&'a T>, String> {
    let named = |wanted| items.iter().filter(|it| same_name(name(it), wanted)).collect::<Vec<_>>();
    let mut found = named(wanted);
    if let (true, Some((base, place))) = (found.is_empty(), wanted.rsplit_once('#')) {
        let place = place.parse::<usize>().ok().and_then(|place| place.checked_sub(1));
        found.extend(place.and_then(|place| named(base).get(place).copied()));
    }
    if !found.is_empty() {
        return Ok(found);
    }
    let hint = suggest(wanted, items.iter().map(&name))
        .map_or("`isotest init --gsd` lists them".into(), |it| format!("did you mean `{it}`?"));
    Err(format!("the GSD file has no {what} `{}` here: {hint}", clipped(wanted)))
}

impl Gsd {
    pub fn module(&self, name: &str) -> Result<&Module, String> {
        Ok(find("module", name, &self.modules, |module| &module.name)?[0])
    }

    /// The name by which `module` finds this very module.
    pub fn unique_name(&self, module: &Module) -> String {
        let mut alike = self.modules.iter().filter(|it| same_name(&it.name, &module.name));
        match alike.position(|it| std::ptr::eq(it, module)) {
            Some(place @ 1..) => format!("{}#{}", module.name, place + 1),
            _ => module.name.clone(),
        }
    }

    /// The preset modules that `chosen` leaves out. They stand first.
    pub fn missing_presets(&self, chosen: &[&Module]) -> Vec<&Module> {
        let is_chosen = |module: &Module| chosen.iter().any(|it| same_name(&it.name, &module.name));
        self.modules.iter().filter(|module| module.preset && !is_chosen(module)).collect()
    }

    /// The modules that the file itself settles on: a compact station's, or the slots' defaults.
    pub fn default_modules(&self) -> Vec<&Module> {
        let default = |id| self.modules.iter().find(|module| module.reference == Some(id));
        match self.flag("Modular_Station") {
            true => self.slots.iter().filter_map(|slot| default(slot.default)).collect(),
            false => self.modules.iter().collect(),
        }
    }

    /// The block's parameters, each with its offset.
    pub fn parameters(&self, block: &ParameterBlock) -> Vec<(usize, &Parameter)> {
        let defined = |&(offset, id): &(usize, i64)| Some((offset, self.definitions.get(&id)?));
        block.references.iter().filter_map(defined).filter(|(_, it)| it.size > 0).collect()
    }

    pub fn value_names(&self, parameter: &Parameter) -> &[(i64, String)] {
        parameter.texts.and_then(|id| self.texts.get(&id)).map_or(&[], Vec::as_slice)
    }

    /// The values that a parameter takes, for a person to read.
    pub fn choices(&self, parameter: &Parameter) -> String {
        let named =
            self.value_names(parameter).iter().map(|(value, name)| format!("{value} {name}"));
        let ranges = parameter.allowed.iter().map(|(low, high)| match low == high {
            true => low.to_string(),
            false => format!("{low} to {high}"),
        });
        let named: Vec<String> = named.collect();
        if named.is_empty() { ranges.collect() } else { named }.join(", ")
    }

    fn value(&self, parameter: &Parameter, text: &str) -> Result<i64, String> {
        let named = self.value_names(parameter).iter().find(|(_, name)| same_name(name, text));
        let value = named.map(|(value, _)| *value).or(number(text));
        value.filter(|&value| within(&parameter.allowed, value)).ok_or_else(|| {
            let (name, choices) = (&parameter.name, self.choices(parameter));
            format!("`{}` is no value of `{name}`: it takes {choices}", clipped(text))
        })
    }

    /// The user bytes of the station or of one module, whose blocks follow each other.
    pub fn user_bytes(
        &self,
        blocks: &[&ParameterBlock],
        settings: &Settings,
    ) -> Result<Vec<u8>, String> {
        let (mut bytes, mut parameters) = (Vec::new(), Vec::new());
        for block in blocks {
            let (start, own) = (bytes.len(), self.parameters(block));
            let ends = block.constants.iter().map(|(offset, constant)| offset + constant.len());
            let end =
                ends.chain(own.iter().map(|(offset, it)| offset + it.size)).max().unwrap_or(0);
            bytes.resize(start + end, 0);
            for (offset, constant) in &block.constants {
                bytes[start + offset..][..constant.len()].copy_from_slice(constant);
            }
            let length = block.length.unwrap_or(end);
            bytes.resize(start + length, 0);
            let inside = own.into_iter().filter(|(offset, it)| offset + it.size <= length);
            parameters.extend(inside.map(|(offset, parameter)| (start + offset, parameter)));
        }
        for (offset, parameter) in &parameters {
            parameter.store(&mut bytes[*offset..], parameter.default);
        }
        for (name, text) in settings {
            for (offset, parameter) in find("parameter", name, &parameters, |it| &it.1.name)? {
                parameter.store(&mut bytes[*offset..], self.value(parameter, text)?);
            }
        }
        Ok(bytes)
    }

    /// The first of the file's limits that these modules and their user bytes break.
    pub fn broken_limit(&self, modules: &[&Module], user_bytes: usize) -> Option<String> {
        let identifiers: Vec<u8> = modules.iter().flat_map(|it| it.identifiers.clone()).collect();
        let lengths = configuration::lengths(&identifiers).unwrap_or_default();
        let counted = modules.iter().filter(|module| !module.preset).count();
        let amounts = [
            ("Max_Module", counted, "modules"),
            ("Max_Input_Len", lengths.inputs, "input bytes"),
            ("Max_Output_Len", lengths.outputs, "output bytes"),
            ("Max_Data_Len", lengths.inputs + lengths.outputs, "bytes of process data"),
            ("Max_User_Prm_Data_Len", user_bytes, "user parameter bytes"),
        ];
        amounts.into_iter().find_map(|(keyword, amount, what)| {
            let limit = self.number(keyword).filter(|&limit| amount > limit as usize)?;
            Some(format!("{amount} {what} are more than the GSD file's {keyword} of {limit}"))
        })
    }

    /// Names the first module that the file does not allow in its slot.
    pub fn misplaced(&self, modules: &[&Module]) -> Option<String> {
        let slotted = |module: &&&Module| {
            !module.preset || self.slots.iter().any(|slot| module.reference == Some(slot.default))
        };
        let misplaced = self.slots.iter().zip(modules.iter().filter(slotted)).find(|(slot, it)| {
            it.reference.is_some_and(|id| id != slot.default && !within(&slot.allowed, id))
        });
        misplaced.map(|(slot, module)| {
            format!("the GSD file does not allow `{}` in the slot `{}`", module.name, slot.name)
        })
    }
}

impl Parameter {
    fn store(&self, bytes: &mut [u8], value: i64) {
        let mask = ((1i64 << self.bits) - 1) << self.first_bit;
        for (place, byte) in bytes[..self.size].iter_mut().rev().enumerate() {
            let part = |number: i64| (number >> (8 * place)) as u8;
            *byte = *byte & !part(mask) | part(value << self.first_bit & mask);
        }
    }
}
