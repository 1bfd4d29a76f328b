//! The reports, fed with made-up events.

mod across_builds;
mod causes;
mod recording;
mod rendering;

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::record::TestRecord;
use super::recorder::Ending;
use super::*;
use crate::engine::net::Envelope;
use crate::engine::outcome::{
    Cancel, Event, Failure, LinkFacts, Mark, Recording, RunEnd, RunStart, SourceFile, TestInfo,
    TestResult, Verdict,
};
use crate::engine::time::Time;
use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::wire::Role;

const START: Time = Time(1_767_225_600_000_000_123);

#[derive(Clone, Default)]
struct Screen(Arc<Mutex<Vec<u8>>>);

impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Screen {
    fn text(&self) -> String {
        anstream::adapter::strip_str(str::from_utf8(&self.0.lock().unwrap()).unwrap()).to_string()
    }
}

struct Rig {
    recorder: Recorder,
    screen: Screen,
    cancel: Cancel,
}

impl Rig {
    fn new(folder: Folder, options: Options) -> Rig {
        let (screen, cancel) = (Screen::default(), Cancel::default());
        let console = Console::plain(folder.path(), Box::new(screen.clone()));
        Rig { recorder: Recorder::new(folder, console, options, cancel.clone()), screen, cancel }
    }

    fn started(path: &Path, ids: &[&str]) -> Rig {
        let mut rig = Rig::new(Folder::claim(path, false).unwrap(), Options::default());
        rig.recorder.handle(Event::RunStarted(run_start(ids)));
        rig
    }

    fn add(&mut self, result: TestResult) {
        let recording = packets(3, result.failure.as_ref().map(|_| 2));
        self.recorder.handle(Event::TestFinished { result: Box::new(result), recording });
    }

    fn finish(mut self) -> (Ending, String) {
        self.recorder.handle(Event::RunFinished(RunEnd::default()));
        (self.recorder.finish(), self.screen.text())
    }
}

fn run_start(ids: &[&str]) -> Box<RunStart> {
    Box::new(RunStart {
        bench: Arc::new(Bench::sample(Role::Slave)),
        seed: 7,
        started: START,
        planned: ids.iter().map(|id| info(id)).collect(),
        suites: vec![SourceFile { name: "wdt.yaml".into(), bytes: b"abc".to_vec() }],
        link: LinkFacts::default(),
        simulated: Some("standard".into()),
        shard: None,
        rerun: ["isotest", "run", "--bench", "my bench.yaml"].map(String::from).to_vec(),
    })
}

fn info(id: &str) -> TestInfo {
    let requirements = vec!["WDT-1".into()];
    TestInfo { id: id.into(), suite: "wdt.yaml".into(), requirements, ..TestInfo::default() }
}

fn result(id: &str, verdict: Verdict) -> TestResult {
    let mut result = TestResult::new(info(id), verdict, format!("it is a {verdict}"));
    result.failure = (verdict == Verdict::Fail).then(|| Failure {
        requirement: "WDT-1".into(),
        expected: "closed".into(),
        actual: "still open".into(),
        frames: vec![1, 2],
        ..Failure::default()
    });
    result
}

/// Datagrams that take turns, from the harness first.
fn packets(count: u64, offending: Option<u64>) -> Arc<Recording> {
    let bench = Arc::new(Bench::sample(Role::Slave));
    let (harness, device) = (bench.harness.address, bench.device.address);
    let mut recording = Recording::new(bench);
    let mut frame = Vec::new();
    for n in 0..count {
        let (from, to) = if n % 2 == 0 { (harness, device) } else { (device, harness) };
        Envelope::synthetic(from, to).write(b"payload", &mut frame);
        recording.push(START + Duration::from_millis(n), from == harness, &frame);
    }
    offending.into_iter().for_each(|number| recording.mark(number, Mark::Offending("late".into())));
    Arc::new(recording)
}

/// Writes a whole run of these results.
fn store(path: &Path, results: Vec<TestResult>) -> (Ending, String) {
    let mut rig = Rig::started(path, &results.iter().map(|r| &*r.info.id).collect::<Vec<_>>());
    results.into_iter().for_each(|result| rig.add(result));
    rig.finish()
}

fn in_memory(tests: &[(&str, Verdict)]) -> Results {
    run_of(tests.iter().map(|&(id, verdict)| result(id, verdict)).collect())
}

fn run_of(tests: Vec<TestResult>) -> Results {
    let tests = tests.into_iter().map(|result| TestRecord::new(result, 0));
    let parts = vec![part::Part::of(&run_start(&[]))];
    let rules = Some(&crate::isofast::INFO);
    let mut run = Results {
        version: 1,
        rules,
        complete: true,
        parts,
        tests: tests.collect(),
        ..Results::default()
    };
    run.find_causes();
    run
}

fn read(folder: &Path, name: &str) -> String {
    std::fs::read_to_string(folder.join(name)).unwrap()
}

fn known(entries: &str) -> Result<KnownFailures, String> {
    let text = format!("version: 1\nknown_failures:\n{entries}");
    let source = Source::from_bytes("known.yaml", text.as_bytes()).unwrap();
    KnownFailures::from_source(&source, &[&crate::isofast::INFO]).map_err(|error| error.to_string())
}
