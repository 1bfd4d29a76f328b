//! The part of a protocol's bench that the lab and the reports use.

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::hooks::Hooks;
use super::modbus::{Modbus, ModbusPlace};
use super::variable::VariableInfo;
use crate::engine::capture::LinkType;
use crate::engine::decoder::Decoder;
use crate::engine::requirement::{self, Requirement};

/// The facts about a protocol that do not depend on a bench.
#[derive(Debug, PartialEq)]
pub struct ProtocolInfo {
    /// The value of `protocol` in files, and of `--protocol`.
    pub name: &'static str,
    /// The name in sentences, such as `PROFIBUS DP`.
    pub title: &'static str,
    /// The document that the requirements' chapters belong to. Empty if each names its own.
    pub document: &'static str,
    pub requirements: &'static [Requirement],
    pub variables: &'static [VariableInfo],
}

impl ProtocolInfo {
    /// The protocol of a file that names none, as no file of version 1 did.
    pub const DEFAULT_NAME: &str = "isofast";

    pub fn requirement(&self, id: &str) -> Option<&'static Requirement> {
        requirement::find(self.requirements, id)
    }

    /// Where a requirement stands, such as `HI 801 465 E, 5.1`.
    pub fn source_of(&self, requirement: &Requirement) -> String {
        match self.document {
            "" => requirement.chapter.to_owned(),
            document => format!("{document}, {}", requirement.chapter),
        }
    }
}

/// What a report says about the bench.
#[derive(Clone, Debug, Default)]
pub struct BenchSummary {
    pub name: String,
    /// The device's role, and the role that the harness plays against it.
    pub role: String,
    pub harness_role: String,
    /// The addresses of the two.
    pub device: String,
    pub harness: String,
    pub cycle_time: Duration,
    /// Each connection's id and watchdog time.
    pub watchdogs: Vec<(u16, Duration)>,
    pub profile: ProfileSummary,
}

/// The wire format that the verdicts rest on.
#[derive(Clone, Debug, Default)]
pub struct ProfileSummary {
    pub name: String,
    /// What a reader must know before trusting a verdict, in whole sentences.
    pub standing: String,
    /// The format is this project's own assumption.
    pub is_assumed: bool,
    /// The file that describes it, if there is one.
    pub source: Vec<u8>,
}

/// How the lab reaches a variable.
#[derive(Clone, Copy, Debug)]
pub enum VariableAccess {
    /// The bench gives it no place, so a hook may serve it.
    Unmapped,
    /// Hooks need not know it, so it is asked for only where the bench lists it.
    Unlisted,
    Modbus(Modbus, ModbusPlace),
    /// The bench gives it a place that the lab cannot reach except through a hook.
    Elsewhere,
}

pub trait BenchFile: Any + Debug + Send + Sync {
    fn protocol(&self) -> &'static ProtocolInfo;

    fn summary(&self) -> BenchSummary;

    /// The absolute path of the file, unless the bench is built in.
    fn path(&self) -> Option<&Path>;

    /// The bench as a file, for a report on one that has none.
    fn to_yaml(&self) -> String;

    fn hooks(&self) -> &Hooks;

    /// The bytes that a data variable has, so that a hook's wrong answer is not blamed on the device.
    fn data_len(&self, variable: VariableInfo, id: u16) -> Option<usize>;

    /// The greatest number that the variable can hold, for the same reason.
    fn greatest(&self, variable: VariableInfo) -> u64 {
        variable.greatest()
    }

    fn access(&self, _variable: VariableInfo, _id: u16) -> VariableAccess {
        VariableAccess::Unmapped
    }

    /// The link type of the frames in its recordings.
    fn link_type(&self) -> LinkType {
        LinkType::ETHERNET
    }

    /// Reads recordings for ladder diagrams. A relay's hold each packet as it came and as it left.
    fn decoder(self: Arc<Self>, relayed: bool) -> Box<dyn Decoder>;

    /// Writes the bench, and the files that it needs, for a `reload` hook. Returns its path.
    fn write_into(&self, folder: &Path) -> io::Result<PathBuf> {
        let path = std::path::absolute(folder.join("bench.yaml"))?;
        std::fs::write(&path, self.to_yaml()).map(|()| path)
    }

    /// What a reload from `original` to this bench changes, a line each, for an operator.
    fn changes_from(&self, _original: &dyn BenchFile) -> Vec<String> {
        Vec::new()
    }
}

impl dyn BenchFile {
    /// The folder that hooks run in.
    pub fn folder(&self) -> Option<&Path> {
        self.path()?.parent()
    }

    /// The protocol's own type behind a bench that went through the engine.
    pub fn downcast<B: BenchFile>(self: Arc<Self>) -> Option<Arc<B>> {
        (self as Arc<dyn Any + Send + Sync>).downcast().ok()
    }
}
