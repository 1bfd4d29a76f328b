//! A fuzz case: steps of the suite language, and the file that they make.

use std::fmt::Write;
use std::path::Path;

use crate::engine::yaml::quote;
use crate::isofast::wire::Role;

/// Steps that bring the connection to a state, do one wrong thing, and say what must follow.
#[derive(Clone, Debug)]
pub struct Move {
    /// What kind of wrong thing, and in which state. One finding is enough for each.
    pub kind: String,
    pub requirement: &'static str,
    /// Steps, or for a capture the operators of its replay.
    pub lines: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub connection: u16,
    pub moves: Vec<Move>,
}

impl Case {
    pub fn step_count(&self) -> usize {
        self.moves.iter().map(|one| one.lines.len()).sum()
    }

    /// Every case with one move less, and then every case with one line less.
    pub fn simplifications(&self) -> Vec<Case> {
        let mut simpler = Vec::new();
        for at in (0..self.moves.len()).filter(|_| self.moves.len() > 1) {
            let mut case = self.clone();
            case.moves.remove(at);
            simpler.push(case);
        }
        for (at, one) in self.moves.iter().enumerate().filter(|(_, one)| one.lines.len() > 1) {
            simpler.extend((0..one.lines.len()).map(|line| {
                let mut case = self.clone();
                case.moves[at].lines.remove(line);
                case
            }));
        }
        simpler.retain(Case::sets_its_own_state);
        simpler
    }

    /// A case that leans on what the last one left would not fail in a run of its own.
    fn sets_its_own_state(&self) -> bool {
        let first = &self.moves[0].lines[0];
        ["connect", "open:", "answer:", "{ op:"].iter().any(|step| first.starts_with(step))
    }

    /// A suite that is ready to run.
    pub fn to_yaml(&self, id: &str, device: Role, capture: Option<&Path>, seed: u64) -> String {
        let mut requirements: Vec<&str> =
            self.moves.iter().rev().map(|one| one.requirement).collect();
        requirements.dedup();
        let kinds: Vec<&str> = self.moves.iter().map(|one| one.kind.as_str()).collect();
        let mut text = format!(
            "# Found by `isotest fuzz --seed {seed}`.\nversion: 1\ndevice: {device}\ntests:\n  - id: {id}\n    \
             title: {}\n    requirements: [{}]\n    basis: profile\n    needs: [id == {}]\n    steps:\n",
            quote(&format!("The device withstands {}", kinds.join(", then "))),
            requirements.join(", "),
            self.connection,
        );
        let lines = self.moves.iter().flat_map(|one| &one.lines);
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
