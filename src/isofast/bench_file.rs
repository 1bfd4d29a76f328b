//! An ISOfast bench as the engine's lab and reports see it.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use crate::engine::bench::{
    BenchFile, BenchSummary, Hooks, ProfileSummary, ProtocolInfo, VariableAccess, VariableInfo,
};
use crate::engine::decoder::Decoder;
use crate::isofast::bench::{Bench, Module, Place, Scope, Variable, reload};
use crate::isofast::ladder::LadderDecoder;
use crate::isofast::requirements;
use crate::isofast::wire::ModuleKind;

pub static INFO: ProtocolInfo = ProtocolInfo {
    name: "isofast",
    title: "ISOfast",
    document: "HI 801 465 E",
    requirements: requirements::ALL,
    variables: Variable::INFOS,
};

/// VALID_DATA (HI 801 465 E, 5.3.2).
const LAST_STATE: u64 = 7;
const OPAQUE_STANDING: &str =
    "No byte layout is assumed: verdicts rest on sizes, timing and device variables.";

impl BenchFile for Bench {
    fn protocol(&self) -> &'static ProtocolInfo {
        &INFO
    }

    fn summary(&self) -> BenchSummary {
        let profile = match self.opaque {
            true => ProfileSummary {
                name: "opaque".into(),
                standing: OPAQUE_STANDING.into(),
                ..ProfileSummary::default()
            },
            false => ProfileSummary {
                name: self.profile.name().into(),
                standing: self.profile.standing().into(),
                is_assumed: self.profile.is_built_in(),
                source: [self.profile.source_bytes(), self.profile.script_bytes()].concat(),
            },
        };
        BenchSummary {
            name: self.name.clone(),
            role: self.device.role.to_string(),
            harness_role: self.device.role.other().to_string(),
            device: self.device.address.to_string(),
            harness: self.harness.address.to_string(),
            cycle_time: self.device.cycle_time,
            watchdogs: self.connections().map(|(_, it)| (it.id, it.active_wdt)).collect(),
            profile,
        }
    }

    fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn to_yaml(&self) -> String {
        Bench::to_yaml(self)
    }

    fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    fn data_len(&self, variable: VariableInfo, id: u16) -> Option<usize> {
        let variable = Variable::of(variable)?;
        let kind =
            if variable.scope() == Scope::Spc { ModuleKind::Spc } else { ModuleKind::Isofast };
        Some(self.module(kind, id)?.1.data_len(variable.data_sender()?))
    }

    fn greatest(&self, variable: VariableInfo) -> u64 {
        if variable == Variable::State.info() { LAST_STATE } else { variable.greatest() }
    }

    fn access(&self, variable: VariableInfo, id: u16) -> VariableAccess {
        let Some(variable) = Variable::of(variable) else { return VariableAccess::Unmapped };
        match (self.variables.place(variable, id), self.variables.modbus) {
            (Some(Place::Modbus(place)), Some(server)) => VariableAccess::Modbus(server, place),
            (Some(_), _) => VariableAccess::Elsewhere,
            (None, _) if variable.is_opt_in() => VariableAccess::Unlisted,
            (None, _) => VariableAccess::Unmapped,
        }
    }

    fn decoder(self: Arc<Self>, relayed: bool) -> Box<dyn Decoder> {
        Box::new(LadderDecoder::new(self, relayed))
    }

    /// Whatever the bench holds that is not on disk where it says is written beside it.
    fn write_into(&self, folder: &Path) -> io::Result<PathBuf> {
        let mut copies = 0;
        let mut provide = |path: &mut PathBuf, bytes: &[u8]| {
            if !holds(path, bytes) {
                copies += 1;
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                *path = folder.join(format!("{copies}-{name}"));
                fs::write(path, bytes)?;
            }
            io::Result::Ok(())
        };
        let mut bench = self.clone();
        // A copy of a profile would not find its script.
        if !bench.profile.is_built_in() && bench.profile.script_bytes().is_empty() {
            let path = bench.profile_path.get_or_insert_with(|| "profile.yaml".into());
            provide(path, bench.profile.source_bytes())?;
        }
        for module in bench.isote.iter_mut().flat_map(|isote| &mut isote.modules) {
            let Module::Isofast(connection) = module else { continue };
            let Some(config) = &mut connection.slave_config else { continue };
            provide(&mut config.file, &config.bytes)?;
            for other in config.refused.iter_mut().chain(&mut config.alternative) {
                provide(&mut other.file, &other.bytes)?;
            }
        }
        let path = std::path::absolute(folder.join("bench.yaml"))?;
        fs::write(&path, bench.to_yaml())?;
        Ok(path)
    }

    fn changes_from(&self, original: &dyn BenchFile) -> Vec<String> {
        let Some(original) = (original as &dyn Any).downcast_ref() else { return Vec::new() };
        let entries = reload::plan(original, self).entries.into_iter();
        (entries.filter(|entry| entry.requirement.is_some()))
            .map(|entry| format!("{}: {} ({})", entry.subject, entry.effect, entry.why))
            .collect()
    }
}

fn holds(path: &Path, bytes: &[u8]) -> bool {
    fs::metadata(path).is_ok_and(|file| file.len() == bytes.len() as u64)
        && fs::read(path).is_ok_and(|content| content == bytes)
}
