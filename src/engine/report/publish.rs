//! The closing reports of a run.

use std::fs::{File, OpenOptions};
use std::io;

use super::checksums::Checksums;
use super::file_names::{CHECKSUMS, JUNIT, LADDERS, PAGE, RENDERED, RESULTS, STYLES};
use super::folder::Folder;
use super::ladder::Ladders;
use super::results::Results;
use super::{html, junit, template};

/// Writes the results, all that is rendered from them, and the checksums of it all.
pub fn publish(folder: &Folder, results: &mut Results) -> io::Result<()> {
    folder.write(RESULTS, |to| results.write(to))?;
    (OpenOptions::new().create(true).append(true).open(folder.path().join(LADDERS)))
        .map_err(|error| folder.failure(LADDERS, error))?;
    let rendered = render(folder, results);
    let mut checksums = Checksums::of_captures(results);
    let written = [RESULTS, LADDERS].into_iter().chain(RENDERED);
    checksums.add(folder, written.filter(|name| folder.path().join(name).exists()))?;
    rendered.and(checksums.write(folder))?;
    [RESULTS, CHECKSUMS].iter().try_for_each(|name| {
        let synced = File::open(folder.path().join(name)).and_then(|file| file.sync_data());
        synced.map_err(|error| folder.failure(name, error))
    })
}

/// Renders a stored run again. The evidence keeps its old checksums, so no change is hidden.
pub fn render_again(folder: &Folder, results: &Results) -> io::Result<()> {
    render(folder, results)?;
    let Ok(mut checksums) = Checksums::read(folder.path()) else { return Ok(()) };
    checksums.add(folder, RENDERED)?;
    checksums.write(folder)
}

fn render(folder: &Folder, results: &Results) -> io::Result<()> {
    folder.write(JUNIT, |to| junit::write(results, to))?;
    folder.write(STYLES, |to| to.write_all(template::STYLES.as_bytes()))?;
    let ladders = Ladders::read(folder.path());
    folder.write(PAGE, |to| html::write(results, &ladders, to))
}
