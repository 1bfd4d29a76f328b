//! OpenTMO and ActiveWDT on the wire: a count of units, a table of codes, or both.

use std::time::Duration;

use super::layout::{Flaw, Layout, Usage, flaw};
use super::slot::Slot;
use super::spec::Name;
use crate::engine::time::Human;

#[derive(Debug)]
pub struct TimeField {
    pub slot: Slot,
    pub unit: Option<Duration>,
    pub table: Vec<(u64, Duration)>,
}

impl TimeField {
    pub fn compile(layout: &Layout<'_>, name: Name, usage: Usage) -> Result<TimeField, Flaw> {
        let at = layout.position(name);
        let rows = layout.entries(name).flat_map(|entry| &entry.table);
        let field = TimeField {
            slot: layout.slot(name, 1, 64)?,
            unit: layout.entries(name).find_map(|entry| entry.unit).map(|unit| unit.0),
            table: rows.map(|row| (row.code, row.value.0)).collect(),
        };
        if field.unit == Some(Duration::ZERO) {
            return flaw(at, "a `unit` must be above zero");
        }
        if field.table.len() > 1024 {
            return flaw(at, "a `table` has at most 1024 rows");
        }
        for (index, (code, _)) in field.table.iter().enumerate() {
            if *code > field.slot.max() {
                return flaw(at, format!("code {code} does not fit into `{name}`"));
            }
            if field.table[..index].iter().any(|(earlier, _)| earlier == code) {
                return flaw(at, format!("code {code} is in the table twice"));
            }
        }
        let has_scale = field.unit.is_some() || !field.table.is_empty();
        usage.require(has_scale, at, format!("`{name}` needs a `unit` or a `table`"))?;
        if let Some(missed) = field.published_time_missed(name) {
            let cause = format!("`{name}` cannot carry {}, which HIMA allows", Human(missed));
            usage.require(usage == Usage::Follow, at, cause)?;
        }
        Ok(field)
    }

    /// The ranges are those of HI 801 465 E, 5.1.
    fn published_time_missed(&self, name: Name) -> Option<Duration> {
        // A unit carries a range if it carries both ends, unless the table took a code between.
        let displaced = self.table.iter().filter_map(|(code, _)| self.scaled(*code));
        let mut times: Vec<Duration> = match name {
            Name::OpenTmo => (2..=32).chain([512]).map(Duration::from_secs).collect(),
            _ => (1..=1025).chain([500_000]).map(Duration::from_millis).collect(),
        };
        if name == Name::ActiveWdt {
            let range = Duration::from_millis(1)..=Duration::from_secs(500);
            times.extend(
                displaced.filter(|it| range.contains(it) && it.as_nanos() % 1_000_000 == 0),
            );
        }
        times.into_iter().find(|time| self.code(*time).is_none())
    }

    fn scaled(&self, code: u64) -> Option<Duration> {
        let nanos = self.unit?.as_nanos().saturating_mul(code.into());
        Some(Duration::from_nanos(nanos.min(i64::MAX as u128) as u64))
    }

    pub fn code(&self, time: Duration) -> Option<u64> {
        let listed = self.table.iter().find(|(_, value)| *value == time).map(|(code, _)| *code);
        listed.or_else(|| {
            let code = u64::try_from(time.as_nanos() / self.unit?.as_nanos()).ok()?;
            (code <= self.slot.max() && self.time(code) == time).then_some(code)
        })
    }

    /// Zero for a code that stands for nothing.
    pub fn time(&self, code: u64) -> Duration {
        let listed = self.table.iter().find(|(known, _)| *known == code).map(|(_, time)| *time);
        listed.or_else(|| self.scaled(code)).unwrap_or_default()
    }
}
