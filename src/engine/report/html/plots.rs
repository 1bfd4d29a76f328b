//! The run's timing at a glance: response times, and how close the watchdogs came.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::timeline::{Timeline, alike, percent};
use crate::engine::report::record::Responses;
use crate::engine::report::results::Results;
use crate::engine::time::Human;

const MOST_COLUMNS: usize = 150;
const MOST_ROWS: usize = 12;

#[derive(Serialize)]
pub struct Plots<'a> {
    responses: Option<ResponsePlot<'a>>,
    /// The tightest first, as are the timers.
    watchdogs: Vec<Watchdog>,
    watchdog_count: usize,
    timers: Vec<Timeline<'a>>,
    timer_count: usize,
}

/// Positions are percentages, from the left and from the top.
#[derive(Serialize)]
struct ResponsePlot<'a> {
    answers: usize,
    grid: Vec<(f64, String)>,
    columns: Vec<Column<'a>>,
}

#[derive(Serialize)]
struct Column<'a> {
    /// The test with the slowest answer in this column.
    test: &'a str,
    x: f64,
    min: f64,
    median: f64,
    max: f64,
    text: String,
}

#[derive(Serialize)]
struct Watchdog {
    connection: u16,
    limit: String,
    typical: String,
    slowest: String,
    margin: String,
    typical_share: f64,
    slowest_share: f64,
}

impl<'a> Plots<'a> {
    pub fn of(results: &'a Results) -> Plots<'a> {
        let mut watchdogs = watchdogs(results);
        let measured = (results.tests.iter().flat_map(|test| &test.result.measurements))
            .filter(|m| !m.stimulus && m.allowed.min.or(m.allowed.max).is_some());
        let mut timers: Vec<_> = alike(measured).into_iter().map(Timeline::of).collect();
        timers.sort_by(|a, b| a.slack.total_cmp(&b.slack));
        let (watchdog_count, timer_count) = (watchdogs.len(), timers.len());
        watchdogs.truncate(MOST_ROWS);
        timers.truncate(MOST_ROWS);
        Plots {
            responses: ResponsePlot::of(results),
            watchdogs,
            watchdog_count,
            timers,
            timer_count,
        }
    }
}

/// Sums up at least one entry. The median is that of their medians.
fn together(all: impl Iterator<Item = Responses>) -> Responses {
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|responses| responses.median);
    all.iter().fold(Responses { count: 0, ..all[all.len() / 2] }, |sum, next| Responses {
        count: sum.count.saturating_add(next.count),
        min: sum.min.min(next.min),
        max: sum.max.max(next.max),
        ..sum
    })
}

impl<'a> ResponsePlot<'a> {
    fn of(results: &'a Results) -> Option<ResponsePlot<'a>> {
        let samples: Vec<_> = (results.tests.iter())
            .flat_map(|test| test.responses.iter().map(|responses| (test.id(), *responses)))
            .collect();
        let slowest = samples.iter().map(|(_, responses)| responses.max).max()?;
        let step = grid_step(slowest);
        let steps = slowest.div_duration_f64(step).floor() as u32 + 1;
        let y = |time: Duration| {
            let top = step.as_secs_f64() * f64::from(steps);
            percent(top - time.as_secs_f64(), top)
        };
        let chunks = samples.chunks(samples.len().div_ceil(MOST_COLUMNS));
        let count = chunks.len() as f64;
        let column = |(place, chunk): (usize, &[(&'a str, Responses)])| {
            let Responses { min, median, max, .. } = together(chunk.iter().map(|sample| sample.1));
            Column {
                test: chunk.iter().find(|(_, responses)| responses.max == max).map_or("", |s| s.0),
                x: percent(place as f64 + 0.5, count),
                min: y(min),
                median: y(median),
                max: y(max),
                text: format!("{} to {}, median {}", Human(min), Human(max), Human(median)),
            }
        };
        Some(ResponsePlot {
            answers: together(samples.iter().map(|sample| sample.1)).count,
            grid: (0..=steps).map(|n| (y(step * n), Human(step * n).to_string())).collect(),
            columns: chunks.enumerate().map(column).collect(),
        })
    }
}

/// The least of 1, 2, 5, 10, ... microseconds that needs no more than five grid lines.
fn grid_step(highest: Duration) -> Duration {
    let steps = (0..18).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    steps.map(Duration::from_micros).find(|step| *step * 5 > highest).unwrap_or(highest)
}

fn watchdogs(results: &Results) -> Vec<Watchdog> {
    let mut by_connection: BTreeMap<(u16, Duration), Vec<Responses>> = BTreeMap::new();
    for test in &results.tests {
        let configured = results.parts.get(test.part).map_or(&[][..], |p| &p.bench.connections);
        for responses in &test.responses {
            if let Some(own) = configured.iter().find(|c| c.id == responses.connection) {
                by_connection.entry((own.id, own.active_wdt)).or_default().push(*responses);
            }
        }
    }
    let row = |((connection, active_wdt), all): ((u16, Duration), Vec<Responses>)| {
        let Responses { median, max, .. } = together(all.into_iter());
        let share = |time: Duration| percent(time.as_secs_f64(), active_wdt.as_secs_f64());
        Watchdog {
            connection,
            limit: Human(active_wdt).to_string(),
            typical: Human(median).to_string(),
            slowest: Human(max).to_string(),
            margin: Human(active_wdt.saturating_sub(max)).to_string(),
            typical_share: share(median),
            slowest_share: share(max),
        }
    };
    let mut rows: Vec<_> = by_connection.into_iter().map(row).collect();
    rows.sort_by(|a, b| b.slowest_share.total_cmp(&a.slowest_share));
    rows
}
