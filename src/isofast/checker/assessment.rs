//! What `check` prints.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use super::finding::{Finding, assumptions_of};
use super::summary::{Analysis, ConnectionSummary, IsoteSummary, Outage};
use crate::engine::capture::Reader;
use crate::engine::finding;
use crate::engine::time::Human;
use crate::engine::yaml::printable;
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::bench_file::INFO;
use crate::isofast::wire::Role;

const FORMAT_VERSION: u32 = 1;
const OUTAGES_IN_TEXT: usize = 10;
const HEADING: Style = Style::new().bold();
const ALARM: Style = AnsiColor::Red.on_default().bold();

#[derive(Debug, Serialize)]
pub struct Assessment {
    version: u32,
    profile: String,
    profile_standing: String,
    /// Why there is no verdict. The findings are then withheld.
    pub not_judged: Option<String>,
    pub warnings: Vec<String>,
    /// The packets that are not UDP in IPv4, by kind.
    passed_over: Option<String>,
    /// Where each finding's frame is, among several files that follow each other.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    frames_in_files: BTreeMap<u64, FrameInFile>,
    #[serde(flatten)]
    pub analysis: Analysis,
}

#[derive(Debug, Serialize)]
struct FrameInFile {
    file: String,
    frame: u64,
}

impl Assessment {
    /// `reader` has read the whole capture.
    pub fn new(bench: &Bench, mut analysis: Analysis, reader: &Reader) -> Assessment {
        let (mut warnings, passed_over) = (reader.warnings(), reader.passed_over());
        let failure = bench.profile.script_failure();
        let not_judged = (failure.map(|it| format!("the profile's script failed: {it}")))
            .or_else(|| reader.disorder())
            .or_else(|| why_not_judged(bench, &analysis, passed_over.as_deref()));
        if not_judged.is_some() {
            analysis.findings.clear();
        } else {
            warnings.extend(analysis.isote.iter().flat_map(coverage_warnings));
            warnings.extend(bench.isote.iter().find_map(|it| assumed_rates_warning(it, &analysis)));
        }
        warnings.retain(|warning| Some(warning) != not_judged.as_ref());
        let locate = |frame| {
            let (file, frame_in_file) = reader.locate(frame)?;
            Some((frame, FrameInFile { file: file.to_owned(), frame: frame_in_file }))
        };
        let frames_in_files = analysis.findings.iter().filter_map(|it| locate(it.frame)).collect();
        let (profile, profile_standing) =
            (bench.profile.name().into(), bench.profile.standing().into());
        Assessment {
            version: FORMAT_VERSION,
            profile,
            profile_standing,
            not_judged,
            warnings,
            passed_over,
            frames_in_files,
            analysis,
        }
    }

    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *out, self)?;
        writeln!(out)
    }

    pub fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        if self.not_judged.is_some() {
            return Ok(());
        }
        let Analysis { findings, isote, connections, .. } = &self.analysis;
        for isote in isote {
            write_isote(out, isote)?;
            (connections.iter().filter(|connection| connection.isote == isote.id))
                .try_for_each(|connection| write_connection(out, connection))?;
        }
        finding::write_text(out, findings, &INFO)?;
        write_advice(out, findings)?;
        for (frame, FrameInFile { file, frame: in_file }) in &self.frames_in_files {
            writeln!(out, "Frame {frame} is frame {in_file} of {}.", printable(file))?;
        }
        self.passed_over.iter().try_for_each(|kinds| writeln!(out, "Passed over: {kinds}."))?;
        writeln!(out, "{}", self.profile_standing.replace(char::is_control, " "))?;
        let against =
            |side| finding::by_action(findings).filter(|same| same[0].sender.side == side).count();
        match Role::ALL.map(against) {
            [0, 0] => writeln!(out, "{HEADING}No findings.{HEADING:#}"),
            [master, slave] => {
                writeln!(
                    out,
                    "{ALARM}Findings:{ALARM:#} {master} against the master, {slave} against the slave."
                )
            }
        }
    }
}

fn why_not_judged(bench: &Bench, analysis: &Analysis, passed_over: Option<&str>) -> Option<String> {
    if analysis.is_empty() {
        let others = passed_over.map(|kinds| format!(". Passed over: {kinds}")).unwrap_or_default();
        if analysis.other_datagrams == 0 {
            return Some(format!(
                "the capture holds nothing of this bench's, and no UDP in IPv4 at all{others}"
            ));
        }
        return Some(format!(
            "the capture holds nothing of this bench's: none of its {} UDP datagrams goes between \
             {} and {}. `isotest decode --all` lists them, and `isotest profile check` compares \
             them with the bench and its profile{others}",
            analysis.other_datagrams, bench.device.address, bench.harness.address
        ));
    }
    let mismatch = analysis.mismatch().map(|mismatch| {
        format!(
            "the capture does not fit the bench and its profile, so nothing is judged: {mismatch}. \
             `isotest profile check` shows the first bytes that the profile cannot explain"
        )
    });
    mismatch.or_else(|| {
        analysis.isote.iter().filter(|_| analysis.findings.is_empty()).find_map(one_direction_only)
    })
}

/// Most rules need both sides, so one side alone can be found faulty but never cleared.
fn one_direction_only(isote: &IsoteSummary) -> Option<String> {
    let is_heard = |side| isote.traffic.of(side).messages + isote.traffic.of(side).malformed > 0;
    let silent = Role::ALL.into_iter().find(|&side| !is_heard(side) && is_heard(side.other()))?;
    let (id, heard) = (isote.id, silent.other());
    Some(format!(
        "the capture shows one direction only, which cannot clear either side: IsoTE {id} has {} \
         messages from the {heard} and none from the {silent}. Unless the {silent} was silent, \
         capture both ports of the tap or mirror both directions, and check the {heard}'s port in \
         the bench",
        isote.traffic.of(heard).messages
    ))
}

fn assumed_rates_warning(isote: &Isote, analysis: &Analysis) -> Option<String> {
    let is_about_rates = |finding: &Finding| {
        (finding.sender.isote, finding.sender.side) == (isote.id, Role::Slave)
            && matches!(finding.requirement, "TE-4" | "TE-5")
    };
    (isote.slave_rates.is_none() && analysis.findings.iter().any(is_about_rates)).then(|| {
        format!(
            "IsoTE {}: the bench gives the slave the master's rates. If it has others, state them \
             under `slave:`; `isotest init --capture` drafts them",
            isote.id
        )
    })
}

fn coverage_warnings(isote: &IsoteSummary) -> impl Iterator<Item = String> {
    Role::ALL.into_iter().filter_map(|side| {
        let (id, traffic) = (isote.id, isote.traffic.of(side));
        if traffic.cut > 0 {
            let cut = traffic.cut;
            Some(format!(
                "IsoTE {id}: snaplen cut {cut} of the {side}'s messages; cut frames are not judged"
            ))
        } else {
            (traffic.messages + traffic.malformed == 0)
                .then(|| format!("IsoTE {id}: the capture holds no message from the {side}"))
        }
    })
}

fn write_isote(out: &mut impl Write, isote: &IsoteSummary) -> io::Result<()> {
    writeln!(out, "{HEADING}IsoTE {}{HEADING:#}", isote.id)?;
    for side in Role::ALL {
        let traffic = isote.traffic.of(side);
        write!(out, "  {side:<17}{} messages, {} resends", traffic.messages, traffic.resends)?;
        let counts = [
            (traffic.missing, "missing from the capture"),
            (traffic.copies, "captured twice"),
            (traffic.malformed, "malformed"),
            (traffic.foreign, "from another machine or with another id"),
        ];
        for (count, what) in counts.into_iter().filter(|(count, _)| *count > 0) {
            write!(out, ", {count} {what}")?;
        }
        writeln!(out)?;
    }
    writeln!(out)
}

fn write_connection(out: &mut impl Write, connection: &ConnectionSummary) -> io::Result<()> {
    let ConnectionSummary { id, format, openings, frames, outage_count, outages, .. } = connection;
    let wdt = Human(connection.active_wdt);
    writeln!(out, "{HEADING}Connection {id}{HEADING:#} ({format}, ActiveWDT {wdt})")?;
    let results: Vec<String> =
        connection.results.iter().map(|(result, count)| format!("{count} {result}")).collect();
    let results = if results.is_empty() { "none".into() } else { results.join(", ") };
    writeln!(out, "  openings         {openings}; results: {results}")?;
    writeln!(
        out,
        "  data frames      {} from the master, {} from the slave",
        frames.master.data, frames.slave.data
    )?;
    if let Some(spread) = connection.response_time {
        let [min, average, max] = [spread.min, spread.average, spread.max].map(Human);
        writeln!(out, "  response time    min {min}, average {average}, max {max}")?;
    }
    let margins: Vec<String> = (Role::ALL.into_iter())
        .filter_map(|side| {
            let margin = (*connection.watchdog_margin.of(side))?;
            let sign = if margin < 0 { "-" } else { "" };
            Some(format!(
                "{sign}{} at the {side}",
                Human(Duration::from_nanos(margin.unsigned_abs()))
            ))
        })
        .collect();
    if !margins.is_empty() {
        writeln!(out, "  watchdog margin  {}", margins.join(", "))?;
    }
    writeln!(out, "  outages          {outage_count}")?;
    outages.iter().take(OUTAGES_IN_TEXT).try_for_each(|outage| write_outage(out, outage))?;
    if let Some(more @ 1..) = outage_count.checked_sub(OUTAGES_IN_TEXT as u64) {
        writeln!(out, "    and {more} more")?;
    }
    connection.doubts.iter().try_for_each(|doubt| writeln!(out, "  undecided        {doubt}"))?;
    writeln!(out)
}

fn write_outage(out: &mut impl Write, outage: &Outage) -> io::Result<()> {
    let end = outage.end_frame.map_or("the end".into(), |frame| format!("frame {frame}"));
    let Outage { frame, duration, cause, .. } = outage;
    write!(out, "    frame {frame} to {end}, {}: {cause}", Human(*duration))?;
    outage
        .silent_first
        .iter()
        .try_for_each(|side| write!(out, "; the {side} fell silent first"))?;
    writeln!(out)
}

/// Says, for each assumption that a finding rests on, what to change if the device is right.
fn write_advice(out: &mut impl Write, findings: &[Finding]) -> io::Result<()> {
    let assumptions: BTreeSet<_> =
        findings.iter().filter_map(|it| assumptions_of(it).next()).collect();
    assumptions.into_iter().try_for_each(|it| {
        writeln!(
            out,
            "Assumption `{it}`: {} If the device is right, {}.\n",
            it.about(),
            it.advice()
        )
    })
}
