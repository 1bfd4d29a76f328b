//! One line of the doctor's report.

use std::fmt;

use anstyle::AnsiColor;

use crate::engine::yaml::printable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    Ok,
    /// Tests run, but some may be skipped or inconclusive.
    Warning,
    /// Tests cannot run, or would blame the device for it.
    Problem,
}

#[derive(Debug)]
pub struct Finding {
    pub level: Level,
    topic: &'static str,
    text: String,
    fix: Option<String>,
}

impl Finding {
    pub fn ok(topic: &'static str, text: impl Into<String>) -> Finding {
        Finding { level: Level::Ok, topic, text: text.into(), fix: None }
    }

    pub fn warning(
        topic: &'static str,
        text: impl Into<String>,
        fix: impl Into<String>,
    ) -> Finding {
        Finding { level: Level::Warning, topic, text: text.into(), fix: Some(fix.into()) }
    }

    pub fn problem(
        topic: &'static str,
        text: impl Into<String>,
        fix: impl Into<String>,
    ) -> Finding {
        Finding { level: Level::Problem, ..Finding::warning(topic, text, fix) }
    }

    /// A problem from a link's or the lab's message, which ends in its own fix.
    pub fn from_message(topic: &'static str, message: &str) -> Finding {
        match message.rsplit_once(": ") {
            Some((text, fix)) if !message.contains('\n') => Finding::problem(topic, text, fix),
            _ => Finding { level: Level::Problem, ..Finding::ok(topic, message) },
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (label, colour) = match self.level {
            Level::Ok => ("ok", AnsiColor::Green),
            Level::Warning => ("warning", AnsiColor::Yellow),
            Level::Problem => ("problem", AnsiColor::Red),
        };
        let fix = self.fix.as_ref().map(|fix| format!("\nfix: {fix}")).unwrap_or_default();
        let body = printable(&format!("{}{fix}", self.text)).replace('\n', &format!("\n{:20}", ""));
        let style = colour.on_default().bold();
        write!(f, "{style}{label:<9}{style:#}{:<11}{body}", self.topic)
    }
}
