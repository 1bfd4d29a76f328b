//! A fuzz case: steps of the suite language, and the file that they make.

use std::fmt::Write;
use std::path::Path;

use crate::engine::yaml::quote;
use crate::isofast::wire::Role;

/// Steps that bring the connection to a state, inject one fault, and say what must follow.
#[derive(Clone, Debug)]
pub struct FaultSequence {
    /// The kind of fault, and the state in which it comes. One finding is enough for each.
    pub kind: String,
    pub requirement: &'static str,
    /// The steps or, for a capture, the operators of its replay.
    pub lines: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub connection: u16,
    pub faults: Vec<FaultSequence>,
}

impl Case {
    pub fn step_count(&self) -> usize {
        self.faults.iter().map(|one| one.lines.len()).sum()
    }

    /// Every case with one fault less, and then every case with one line less.
    pub fn simplifications(&self) -> Vec<Case> {
        let mut simpler = Vec::new();
        for at in (0..self.faults.len()).filter(|_| self.faults.len() > 1) {
            let mut case = self.clone();
            case.faults.remove(at);
            simpler.push(case);
        }
        for (at, one) in self.faults.iter().enumerate().filter(|(_, one)| one.lines.len() > 1) {
            simpler.extend((0..one.lines.len()).map(|line| {
                let mut case = self.clone();
                case.faults[at].lines.remove(line);
                case
            }));
        }
        simpler.retain(Case::sets_its_own_state);
        simpler
    }

    /// Whether the case opens its own connection. One that relies on the state that the last case
    /// left would not fail in a run of its own.
    fn sets_its_own_state(&self) -> bool {
        let first = &self.faults[0].lines[0];
        ["connect", "open:", "answer:", "{ op:"].iter().any(|step| first.starts_with(step))
    }

    /// Writes the case as a suite that is ready to run.
    pub fn to_yaml(&self, id: &str, device: Role, capture: Option<&Path>, seed: u64) -> String {
        let mut requirements: Vec<&str> =
            self.faults.iter().rev().map(|one| one.requirement).collect();
        requirements.dedup();
        let kinds: Vec<&str> = self.faults.iter().map(|one| one.kind.as_str()).collect();
        let mut text = format!(
            "# Found by `isotest fuzz --seed {seed}`.\nversion: 1\ndevice: {device}\ntests:\n  - id: {id}\n    \
             title: {}\n    requirements: [{}]\n    basis: profile\n    needs: [id == {}]\n    steps:\n",
            quote(&format!("The device withstands {}", kinds.join(", then "))),
            requirements.join(", "),
            self.connection,
        );
        let lines = self.faults.iter().flat_map(|one| &one.lines);
        let _ = match capture {
            None => lines.into_iter().try_for_each(|line| writeln!(text, "      - {line}")),
            Some(path) => {
                let operators: String =
                    lines.map(|line| format!("            - {line}\n")).collect();
                let path = quote(&path.to_string_lossy());
                write!(
                    text,
                    "      - replay:\n          capture: {path}\n          mutate:\n{operators}      - connect\n"
                )
            }
        };
        text
    }
}
