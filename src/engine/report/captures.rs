//! Recordings as pcapng files, under names that are safe whatever a test's id holds.

use std::collections::HashSet;
use std::fs;
use std::io::{self, BufWriter};
use std::sync::{Arc, Weak};

use super::file_names::CAPTURES;
use super::folder::Folder;
use super::hash::{Hashing, sha256};
use crate::engine::capture::{LinkType, Writer};
use crate::engine::outcome::{Mark, Recording};

#[derive(Clone, Debug)]
pub struct StoredCapture {
    /// Relative to the run's folder.
    pub name: String,
    pub sha256: String,
}

/// Hands out paths that differ even where letter case does not count.
#[derive(Debug, Default)]
pub struct CaptureNames(HashSet<String>);

impl CaptureNames {
    pub fn next(&mut self, folder: &Folder, id: &str) -> io::Result<String> {
        const LONGEST: usize = 120;
        fs::create_dir_all(folder.path().join(CAPTURES))
            .map_err(|error| folder.failure(CAPTURES, error))?;
        let safe = |c: char| if c.is_ascii_alphanumeric() || "._-@".contains(c) { c } else { '_' };
        let mut stem: String =
            id.trim_start_matches(['.', '-']).chars().take(LONGEST).map(safe).collect();
        if stem != id || stem.is_empty() {
            stem = format!("{stem}_{}", &sha256(id.as_bytes())[..8]);
        }
        let mut name = format!("{CAPTURES}/{stem}.pcapng");
        let mut number = 1;
        while !self.0.insert(name.to_lowercase())
            || folder.path().join(&name).symlink_metadata().is_ok()
        {
            number += 1;
            name = format!("{CAPTURES}/{stem}-{number}.pcapng");
        }
        Ok(name)
    }
}

#[derive(Debug, Default)]
pub struct Captures {
    names: CaptureNames,
    /// The comment at the head of each file.
    pub label: String,
    latest: Option<(Weak<Recording>, StoredCapture)>,
}

impl Captures {
    pub fn store(
        &mut self,
        folder: &Folder,
        id: &str,
        recording: &Arc<Recording>,
    ) -> io::Result<StoredCapture> {
        let name = self.names.next(folder, id)?;
        // Tests that ran together have the same bytes, so their files can share them.
        if let Some((latest, stored)) = &self.latest
            && latest.as_ptr() == Arc::as_ptr(recording)
            && fs::hard_link(folder.path().join(&stored.name), folder.path().join(&name)).is_ok()
        {
            return Ok(StoredCapture { name, sha256: stored.sha256.clone() });
        }
        let sha256 = folder.write(&name, |to| write(recording, &self.label, to))?;
        let stored = StoredCapture { name, sha256 };
        self.latest = Some((Arc::downgrade(recording), stored.clone()));
        Ok(stored)
    }
}

fn write(recording: &Recording, label: &str, to: &mut dyn io::Write) -> io::Result<String> {
    let mut hashing = Hashing::new(to);
    let link_type =
        recording.benches.first().map_or(LinkType::ETHERNET, |(_, bench)| bench.link_type());
    let mut file =
        Writer::with_link_type(BufWriter::with_capacity(1 << 16, &mut hashing), label, link_type)?;
    for packet in recording.packets() {
        let comments: Vec<_> = recording.marks(packet.number).iter().map(comment).collect();
        file.packet(packet.time, packet.frame, Some(packet.outbound), &comments)?;
    }
    file.finish()?;
    Ok(hashing.sha256())
}

fn comment(mark: &Mark) -> String {
    match mark {
        Mark::Injected(text) => format!("injected: {text}"),
        Mark::Offending(text) => format!("offending: {text}"),
        Mark::Note(text) => text.clone(),
    }
}
