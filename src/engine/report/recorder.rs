//! Turns a run's events into its folder and its console output.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::captures::Captures;
use super::changes::Comparison;
use super::console::Console;
use super::file_names::RESULTS;
use super::folder::Folder;
use super::hash::sha256;
use super::known::KnownFailures;
use super::ladder::{Ladders, Tracer};
use super::part::{Part, Seed};
use super::publish::publish;
use super::record::{Conclusion, Segment, TestRecord};
use super::results::{Results, UNFINISHED, VERSION};
use super::rotation::Rotation;
use crate::engine::outcome::{Cancel, Event, Recording, RunEnd, RunStart, TestResult};
use crate::engine::text;

const MOST_WARNINGS: usize = 200;
/// `results.json` rests this many times as long as it took to write, which bounds its cost.
const REST_FACTOR: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Options {
    pub baseline: Option<Results>,
    pub known_failures: Option<KnownFailures>,
    /// The bytes that the segments of long captures may take.
    pub capture_budget: u64,
}

/// How a run ended.
#[derive(Debug)]
pub struct Ending {
    pub conclusion: Conclusion,
    /// The first thing that could not be written.
    pub write_error: Option<io::Error>,
}

pub struct Recorder {
    folder: Folder,
    console: Console,
    options: Options,
    cancel: Cancel,
    results: Results,
    captures: Captures,
    tracer: Tracer,
    rotation: Rotation,
    reserve: Option<File>,
    unsaved: bool,
    next_save: Instant,
    end: Option<RunEnd>,
    write_error: Option<io::Error>,
}

impl Recorder {
    pub fn new(folder: Folder, console: Console, options: Options, cancel: Cancel) -> Recorder {
        let results = Results {
            version: VERSION,
            tool_version: env!("CARGO_PKG_VERSION").into(),
            stopped: Some(UNFINISHED.into()),
            ..Results::default()
        };
        Recorder {
            rotation: Rotation::new(options.capture_budget),
            folder,
            console,
            options,
            cancel,
            results,
            captures: Captures::default(),
            tracer: Tracer::default(),
            reserve: None,
            unsaved: false,
            next_save: Instant::now(),
            end: None,
            write_error: None,
        }
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            Event::RunStarted(start) => self.run_started(&start),
            Event::Firmware(version) => {
                self.console.firmware(version.trim());
                if let Some(part) = self.results.parts.last_mut() {
                    part.firmware = Some(version.trim().to_owned()).filter(|v| !v.is_empty());
                }
            }
            Event::TestsStarted(ids) => return self.console.tests_started(&ids),
            Event::Activity(what) => return self.console.activity(&what),
            Event::Segment { test, recording } => self.segment(test, &recording),
            Event::TestFinished { result, recording } => self.test_finished(*result, &recording),
            Event::Warning(message) => self.warn(message),
            Event::RunFinished(end) => self.end = Some(end),
        }
        self.unsaved = self.has_begun();
    }

    /// Saves if that is due, and says how soon to call again.
    pub fn save_if_due(&mut self) -> Duration {
        if self.unsaved && Instant::now() >= self.next_save {
            self.save();
        }
        self.console.tick();
        match self.unsaved {
            true => self.next_save.saturating_duration_since(Instant::now()),
            false => Duration::MAX,
        }
    }

    fn has_begun(&self) -> bool {
        !self.results.parts.is_empty()
    }

    /// A test reaches the console only after the disk, so what was shown survives a kill.
    pub fn save(&mut self) {
        if !self.has_begun() {
            return;
        }
        let began = Instant::now();
        match &self.options.known_failures {
            Some(known) => known.mark(&mut self.results),
            None => self.results.find_causes(),
        }
        let written = self.folder.write(RESULTS, |to| self.results.write(to));
        self.next_save = Instant::now() + (began.elapsed() * REST_FACTOR).min(LONGEST_REST);
        self.unsaved = false;
        self.check(written);
        self.console.catch_up(&self.results);
    }

    /// A run whose evidence cannot be kept is not worth going on with.
    fn check<T>(&mut self, written: io::Result<T>) -> Option<T> {
        written
            .map_err(|error| {
                self.cancel.request();
                self.write_error.get_or_insert(error);
            })
            .ok()
    }

    fn run_started(&mut self, start: &RunStart) {
        self.save();
        if !self.has_begun() {
            let cleared = self.folder.clear();
            self.check(cleared);
            self.reserve = self.folder.reserve_space();
            self.describe_profile(start);
        }
        let origin = match &start.simulated {
            Some(device) => format!("SYNTHETIC: no real device took part ({device}). "),
            None => String::new(),
        };
        self.captures.label = format!(
            "{origin}Bench {}, profile {}, seed {}. Outbound packets are the harness's.",
            start.bench.summary().name,
            self.results.profile,
            start.seed
        );
        self.results.parts.push(Part::of(start));
        self.results.not_run.extend(start.planned.iter().map(|test| test.id.clone()));
        self.tracer.planned.extend(start.planned.iter().map(|test| test.id.clone()));
        self.console.run_started(&self.results, start.planned.len());
    }

    fn describe_profile(&mut self, start: &RunStart) {
        let (results, profile) = (&mut self.results, start.bench.summary().profile);
        results.seed = Seed(start.seed);
        results.protocol = start.bench.protocol().name.into();
        results.rules = Some(start.bench.protocol());
        (results.profile, results.profile_standing) = (profile.name, profile.standing);
        results.profile_built_in = profile.is_assumed;
        if !profile.source.is_empty() {
            results.profile_sha256 = sha256(&profile.source);
        }
    }

    fn warn(&mut self, message: String) {
        let warnings = &mut self.results.warnings;
        if !warnings.contains(&message) {
            self.console.warning(&message);
            match warnings.len() {
                0..MOST_WARNINGS => warnings.push(message),
                MOST_WARNINGS => warnings.push("further warnings went to the console only".into()),
                _ => {}
            }
        }
    }

    fn segment(&mut self, test: String, recording: &Arc<Recording>) {
        if self.write_error.is_some() {
            return;
        }
        let number = self.rotation.next_number(&test);
        let stored = self.captures.store(&self.folder, &format!("{test}.{number:05}"), recording);
        let Some(stored) = self.check(stored) else { return };
        let bytes = fs::metadata(self.folder.path().join(&stored.name)).map_or(0, |m| m.len());
        let offending = recording.has_offending_packet();
        let dropped = self.rotation.add(&test, &stored.name, bytes, offending);
        self.results.segments.push(Segment {
            test,
            number,
            capture: stored.name,
            capture_sha256: stored.sha256,
            packets: recording.packet_count(),
            offending,
        });
        self.drop_segments(&dropped);
    }

    fn drop_segments(&mut self, names: &[String]) {
        if !names.is_empty() {
            // Saved first, so that the results never name a file that is gone.
            self.results.segments.retain(|segment| !names.contains(&segment.capture));
            self.save();
        }
        for name in names {
            let _ = fs::remove_file(self.folder.path().join(name));
        }
        if self.rotation.is_overdrawn() {
            self.warn("the packets around findings exceed --capture-budget, and are kept".into());
        }
    }

    fn test_finished(&mut self, result: TestResult, recording: &Arc<Recording>) {
        let mut test = TestRecord::new(result, self.results.parts.len().saturating_sub(1));
        test.packets = recording.packet_count();
        if test.packets > 0 {
            self.store_packets(&mut test, recording);
        }
        if let Some(place) = self.results.not_run.iter().position(|id| id == test.id()) {
            self.results.not_run.remove(place);
        }
        let dropped = self.rotation.end(test.id(), recording.has_offending_packet());
        self.results.tests.push(test);
        self.drop_segments(&dropped);
    }

    fn store_packets(&mut self, test: &mut TestRecord, recording: &Arc<Recording>) {
        let stored = self.captures.store(&self.folder, test.id(), recording);
        let Some(file) = self.check(stored) else {
            return test.result.notes.push("Its capture could not be written.".into());
        };
        let (ladder, responses) = self.tracer.ladder_of(&test.result, recording);
        let appended = Ladders::append(&self.folder, &file.name, &ladder);
        self.check(appended);
        test.responses = responses;
        (test.capture, test.capture_sha256) = (Some(file.name), Some(file.sha256));
    }

    /// Writes the closing reports.
    pub fn finish(mut self) -> Ending {
        if !self.has_begun() {
            return Ending { conclusion: Conclusion::Undecided, write_error: None };
        }
        self.reserve = None;
        self.results.stopped = self.why_stopped();
        self.results.complete = self.results.stopped.is_none();
        for part in &mut self.results.parts {
            part.end.clone_from(&self.end);
        }
        let known = self.options.known_failures.take().unwrap_or_default();
        known.apply(&mut self.results).into_iter().for_each(|warning| self.warn(warning));
        let baseline = self.options.baseline.as_ref();
        self.results.changes = baseline.map(|old| Comparison::of(old, &self.results));
        let published = publish(&self.folder, &mut self.results);
        self.check(published);
        self.console.catch_up(&self.results);
        self.console.summary(&self.results);
        Ending { conclusion: self.results.conclusion(), write_error: self.write_error }
    }

    fn why_stopped(&self) -> Option<String> {
        let missing = self.results.not_run.len();
        match (&self.write_error, &self.end) {
            (Some(error), _) => Some(error.to_string()),
            (None, None) => Some("the run broke off".into()),
            (None, Some(RunEnd { stopped: Some(why), .. })) => Some(why.clone()),
            _ => (missing > 0).then(|| format!("{} had no result", text::count(missing, "test"))),
        }
    }
}
