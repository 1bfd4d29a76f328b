//! Several capture files as one stream of packets.
//!
//! The files of a ring buffer follow each other, and other files are merged by time. Frames are
//! numbered as `mergecap -a` and `mergecap` number them.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Packet;
use super::file::{CaptureError, FileReader, starts_like_a_capture};
use crate::engine::time::Time;

/// Each open file costs a buffer and a descriptor.
const MAX_OPEN_FILES: usize = 64;
/// A file's start is the earliest of this many timestamps, so that a stray one does not move it.
const PACKETS_THAT_DATE_A_FILE: usize = 3;

/// The interface that recorded a packet, told apart from those of files that overlap with its own.
pub type Interface = u32;

/// Files that continue each other: a ring buffer, or a single file.
struct Series {
    id: u16,
    start: Time,
    current: Option<FileReader>,
    following: VecDeque<PathBuf>,
    /// Up to two packets that were read ahead for merging, each with its bytes apart.
    ahead: VecDeque<(Packet<'static>, Vec<u8>, u16)>,
}

/// What has been read so far.
#[derive(Default)]
struct Progress {
    warnings: Vec<String>,
    /// Each finished file's name and its count of frames.
    finished: Vec<(String, u64)>,
    finished_frames: u64,
}

pub struct FileSet {
    pub name: String,
    /// The latest start first.
    waiting: Vec<Series>,
    open: Vec<Series>,
    is_merge: bool,
    merged_frames: u64,
    /// Packets of different files alternate, so a frame's file cannot be told from its number.
    interleaved: bool,
    last_series: Option<u16>,
    progress: Progress,
}

impl FileSet {
    pub fn single(file: FileReader) -> FileSet {
        let name = file.name.clone();
        let series = Series { current: Some(file), ..Series::new(0, Time(0), VecDeque::new()) };
        FileSet::of(name, vec![series], Vec::new())
    }

    /// A path is a file, a folder of files, or `-` for standard input.
    pub fn open(paths: &[PathBuf]) -> Result<FileSet, CaptureError> {
        if let [path] = paths
            && !path.is_dir()
        {
            return FileReader::open(path).map(FileSet::single);
        }
        let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
        let (mut files, mut warnings) = (Vec::new(), Vec::new());
        for path in paths {
            match path.is_dir() {
                true => files.extend(captures_in(path, &mut warnings)?),
                false => files.push(path.clone()),
            }
        }
        let mut rings = BTreeMap::<PathBuf, BTreeMap<u64, PathBuf>>::new();
        for file in files {
            let (ring, number) = place_in_ring(&file).unwrap_or_else(|| (file.clone(), 0));
            let members = rings.entry(ring).or_default();
            match members.get(&number) {
                None => drop(members.insert(number, file)),
                Some(other) if *other == file => {}
                // A second recording under the same name counts from 1 again.
                Some(_) => drop(rings.insert(file.clone(), BTreeMap::from([(0, file)]))),
            }
        }
        let mut series = Vec::new();
        for (id, members) in rings.into_values().enumerate() {
            let files: VecDeque<PathBuf> = members.into_values().collect();
            series.push(Series::new(id as u16, start_of(&files[0])?, files));
        }
        let name = match &names[..] {
            [first, _, _, ..] => format!("{first} and {} more", names.len() - 1),
            _ => names.join(" and "),
        };
        Ok(FileSet::of(name, series, warnings))
    }

    fn of(name: String, mut series: Vec<Series>, warnings: Vec<String>) -> FileSet {
        series.sort_by_key(|series| std::cmp::Reverse((series.start, series.id)));
        let is_merge = series.len() != 1;
        let (waiting, open) = if is_merge { (series, Vec::new()) } else { (Vec::new(), series) };
        FileSet {
            name,
            waiting,
            open,
            is_merge,
            merged_frames: 0,
            interleaved: false,
            last_series: None,
            progress: Progress { warnings, ..Progress::default() },
        }
    }

    /// Hands over the next packet, or returns false at the end.
    #[inline]
    pub fn next(
        &mut self,
        mut take: impl FnMut(Packet<'_>, Interface),
    ) -> Result<bool, CaptureError> {
        if self.is_merge {
            return self.next_merged(&mut take);
        }
        self.open[0].next(&mut self.progress, |packet, interface| take(packet, interface.into()))
    }

    fn next_merged(
        &mut self,
        take: &mut dyn FnMut(Packet<'_>, Interface),
    ) -> Result<bool, CaptureError> {
        loop {
            self.open.iter_mut().try_for_each(|series| series.read_ahead(&mut self.progress))?;
            self.open.retain(|series| !series.ahead.is_empty());
            let due = self.open.iter().map(Series::next_time).min().unwrap_or(Time::NEVER);
            match self.waiting.pop_if(|series| series.start <= due) {
                None => break,
                Some(series) if self.open.len() < MAX_OPEN_FILES => self.open.push(series),
                Some(_) => {
                    let cause = format!(
                        "more than {MAX_OPEN_FILES} files cover the same time: join them with \
                         `mergecap` first"
                    );
                    return Err(CaptureError::Unopened { name: self.name.clone(), cause });
                }
            }
        }
        let last_is_open = self.open.iter().any(|series| Some(series.id) == self.last_series);
        let Some(series) = self.open.iter_mut().min_by_key(|series| series.next_time()) else {
            return Ok(false);
        };
        self.interleaved |= last_is_open && self.last_series != Some(series.id);
        self.last_series = Some(series.id);
        let (packet, bytes, interface) = series.ahead.pop_front().expect("empty series are closed");
        self.merged_frames += 1;
        let packet = Packet { frame: self.merged_frames, bytes: &bytes, ..packet };
        take(packet, u32::from(series.id) << 16 | u32::from(interface));
        Ok(true)
    }

    pub fn warnings(&self) -> &[String] {
        &self.progress.warnings
    }

    /// The file that holds a frame, and the frame's number there. It is known only once several
    /// files that follow each other have been read.
    pub fn locate(&self, mut frame: u64) -> Option<(&str, u64)> {
        let finished = &self.progress.finished;
        if self.interleaved || finished.len() < 2 {
            return None;
        }
        finished.iter().find_map(|(name, frames)| {
            let found = (frame <= *frames).then_some((name.as_str(), frame));
            frame = frame.saturating_sub(*frames);
            found
        })
    }
}

impl Series {
    fn new(id: u16, start: Time, following: VecDeque<PathBuf>) -> Series {
        Series { id, start, current: None, following, ahead: VecDeque::new() }
    }

    #[inline]
    fn next(
        &mut self,
        progress: &mut Progress,
        mut take: impl FnMut(Packet<'_>, u16),
    ) -> Result<bool, CaptureError> {
        loop {
            if let Some(file) = &mut self.current {
                let numbered_on = |packet: Packet<'_>, interface| {
                    let frame = progress.finished_frames + packet.frame;
                    take(Packet { frame, ..packet }, interface);
                };
                if file.next(numbered_on)? {
                    return Ok(true);
                }
                progress.warnings.extend(file.warning());
                progress.finished_frames += file.last_frame();
                progress.finished.push((file.name.clone(), file.last_frame()));
            }
            self.current = None;
            let Some(path) = self.following.pop_front() else { return Ok(false) };
            self.current = Some(FileReader::open(&path)?);
        }
    }

    fn read_ahead(&mut self, progress: &mut Progress) -> Result<(), CaptureError> {
        while self.ahead.len() < 2 {
            let mut read = None;
            self.next(progress, |packet, interface| {
                read = Some((Packet { bytes: &[], ..packet }, packet.bytes.to_vec(), interface));
            })?;
            let Some(read) = read else { break };
            self.ahead.push_back(read);
        }
        Ok(())
    }

    /// The earlier of two timestamps, so that a stray late one does not hold up the series.
    fn next_time(&self) -> Time {
        self.ahead.iter().map(|(packet, ..)| packet.time).min().unwrap_or(Time::NEVER)
    }
}

/// A pipe can be read only once, so it counts as starting first.
fn start_of(path: &Path) -> Result<Time, CaptureError> {
    if !path.is_file() {
        return Ok(Time(i64::MIN));
    }
    let (mut file, mut start) = (FileReader::open(path)?, Time::NEVER);
    for _ in 0..PACKETS_THAT_DATE_A_FILE {
        file.next(|packet, _| start = start.min(packet.time))?;
    }
    Ok(start)
}

/// The ring buffer and the file's number in it, from a name that dumpcap or editcap gave:
/// `night_00042_20260131235959.pcapng`, or with the number last.
fn place_in_ring(path: &Path) -> Option<(PathBuf, u64)> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let (rest, last) = path.file_name()?.to_str()?.rsplit_once('_')?;
    let (prefix, first) = rest.rsplit_once('_')?;
    let last = last.split('.').next()?;
    let number = match (first.len(), last.len()) {
        (5, 14) if is_number(last) => first,
        (14, 5) if is_number(first) => last,
        _ => return None,
    };
    Some((path.with_file_name(format!("{prefix}_*")), number.parse().ok()?))
}

fn captures_in(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<PathBuf>, CaptureError> {
    let unopened = |path: &Path, cause: String| CaptureError::Unopened {
        name: path.display().to_string(),
        cause,
    };
    let listed = fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>());
    let mut paths = listed.map_err(|error| unopened(folder, error.to_string()))?;
    paths.sort();
    let (mut captures, mut others) = (Vec::new(), Vec::new());
    for path in paths {
        let mut magic = [0; 4];
        let read = path.is_file().then(|| File::open(&path)?.read(&mut magic)).transpose();
        read.map_err(|error| unopened(&path, error.to_string()))?;
        match starts_like_a_capture(&magic) {
            true => captures.push(path),
            false => others.push(path.file_name().unwrap_or_default().display().to_string()),
        }
    }
    if captures.is_empty() {
        return Err(unopened(folder, "the folder holds no pcap or pcapng file".into()));
    }
    if !others.is_empty() {
        let more = if others.len() > 5 { ", and more" } else { "" };
        others.truncate(5);
        let (folder, others) = (folder.display(), others.join(", "));
        warnings.push(format!("{folder}: passed over what is no capture: {others}{more}"));
    }
    Ok(captures)
}
