//! The requirements that tests and findings refer to.

/// One published rule, in this project's words.
#[derive(Debug, PartialEq, Eq)]
pub struct Requirement {
    pub id: &'static str,
    pub chapter: &'static str,
    pub text: &'static str,
    /// The command that checks it, where no device is involved.
    pub checked_offline_by: Option<&'static str>,
}

pub const fn rule(id: &'static str, chapter: &'static str, text: &'static str) -> Requirement {
    Requirement { id, chapter, text, checked_offline_by: None }
}

/// Marks a rule that `command` checks without a device.
pub const fn offline(command: &'static str, rule: Requirement) -> Requirement {
    Requirement { checked_offline_by: Some(command), ..rule }
}

/// Looks a requirement up by id, in any letter case.
pub fn find(table: &'static [Requirement], id: &str) -> Option<&'static Requirement> {
    table.iter().find(|requirement| requirement.id.eq_ignore_ascii_case(id))
}
