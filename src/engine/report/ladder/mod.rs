//! Ladder diagrams. They are drawn up while the bench and profile are at hand, and stored, so
//! that a run can be rendered again without either.

mod diagram;
mod draw;
mod fold;
#[cfg(all(test, feature = "isofast"))]
mod tests;
mod trace;
mod wording;

use std::collections::{BTreeMap, HashSet};
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::file_names::LADDERS;
use super::folder::Folder;
use super::record::Responses;
use super::results::VERSION;
use crate::engine::outcome::{Recording, TestResult};
pub use diagram::Ladder;
use trace::Trace;

/// Reads each finished test's recording. Tests that share one have it decoded once.
#[derive(Debug, Default)]
pub struct Tracer {
    pub planned: HashSet<String>,
    latest: (Weak<Recording>, Trace),
}

impl Tracer {
    pub fn ladder_of(
        &mut self,
        test: &TestResult,
        recording: &Arc<Recording>,
    ) -> (Ladder, Vec<Responses>) {
        let cited = test.failure.as_ref().map_or(&[][..], |failure| &failure.frames);
        let (traced, trace) = &mut self.latest;
        let has_cited = cited.iter().all(|frame| trace.details.contains_key(frame));
        if traced.as_ptr() != Arc::as_ptr(recording) || !has_cited {
            (*traced, *trace) = (Arc::downgrade(recording), Trace::of(recording, cited));
        }
        (draw::draw(trace, recording, test, &self.planned), trace.responses(test.info.connection))
    }
}

/// A run's ladders, by the name of their capture.
#[derive(Debug, Default)]
pub struct Ladders(pub BTreeMap<String, Ladder>);

/// One line of `ladders.jsonl`.
#[derive(Serialize, Deserialize)]
struct Line<C, L> {
    version: u32,
    capture: C,
    ladder: L,
}

impl Ladders {
    /// Takes what is readable: a kill or a full disk may have cut a line short.
    pub fn read(folder: &Path) -> Ladders {
        let path = Some(folder.join(LADDERS)).filter(|path| path.is_file());
        let lines = path.and_then(|path| File::open(path).ok()).map(BufReader::new);
        let lines = lines.into_iter().flat_map(|file| file.split(b'\n').map_while(Result::ok));
        let lines = lines.filter_map(|line| serde_json::from_slice::<Line<_, _>>(&line).ok());
        Ladders(lines.filter(|l| l.version == VERSION).map(|l| (l.capture, l.ladder)).collect())
    }

    pub fn write(&self, to: &mut dyn Write) -> io::Result<()> {
        self.0.iter().try_for_each(|(capture, ladder)| to.write_all(&line(capture, ladder)?))
    }

    pub fn append(folder: &Folder, capture: &str, ladder: &Ladder) -> io::Result<()> {
        (OpenOptions::new().create(true).append(true).open(folder.path().join(LADDERS)))
            .and_then(|mut file| file.write_all(&line(capture, ladder)?))
            .map_err(|error| folder.failure(LADDERS, error))
    }
}

fn line(capture: &str, ladder: &Ladder) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Line { version: VERSION, capture, ladder })?;
    line.push(b'\n');
    Ok(line)
}
