//! `isotest replay`.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};

use super::link::open_link;
use super::mutate::{MutationArgs, OPERATOR_HELP};
use crate::cli::device_link::{LinkArgs, lab_error};
use crate::cli::signals::cancel_on_signal;
use crate::cli::{Exit, LabError};
use crate::engine::time::{Human, Time, parse_duration};
use crate::isofast::bench::Bench;
use crate::isofast::mutate::{Op, frame_range};
use crate::isofast::replay::{
    CaptureFile, LivePlayer, Part, Playback, Recording, Summary, Track, survey,
};
use crate::link::{LinkError, Precision};

/// Remarks of one kind beyond this many are only counted.
const MAX_SHOWN: usize = 50;

const CAPTURE_GAPS: &str =
    "the capture lacks messages of both sides, which may have caused the differences";

#[derive(Debug, clap::Args)]
#[command(after_help = OPERATOR_HELP)]
pub struct Args {
    /// pcap or pcapng files, a folder of them, or - for standard input
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// The device to play to. The recording may have other addresses
    #[arg(long, value_name = "FILE", default_value = crate::cli::args::DEFAULT_BENCH)]
    bench: PathBuf,
    /// Send the recorded bytes unchanged, and do not follow or judge the device
    #[arg(long, conflicts_with_all = ["op", "ops", "compare_data"])]
    verbatim: bool,
    /// How many times as fast to play, from 0.001 to 1000000
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = parse_speed)]
    speed: f64,
    /// How many times to play; 0 is until stopped
    #[arg(long = "loop", value_name = "N", default_value_t = 1)]
    rounds: u32,
    /// Start this long after the capture's first packet
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    from: Option<Duration>,
    /// Stop this long after the capture's first packet
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    to: Option<Duration>,
    /// Play only these frames, by Wireshark's numbers
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_frames)]
    frames: Option<RangeInclusive<u64>>,
    /// Count process data that is not the recorded as a difference
    #[arg(long)]
    compare_data: bool,
    #[command(flatten)]
    mutation: MutationArgs,
    /// Save the replay's traffic as pcapng
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace the file that --out names if it exists
    #[arg(long, requires = "out")]
    force: bool,
    #[command(flatten)]
    link: LinkArgs,
}

fn parse_speed(text: &str) -> Result<f64, String> {
    let speed = text.trim_end_matches(['x', 'X']).parse().ok();
    speed
        .filter(|speed| (1e-3..=1e6).contains(speed))
        .ok_or("write a factor such as 2 or 0.5".into())
}

fn parse_frames(text: &str) -> Result<RangeInclusive<u64>, String> {
    frame_range(text).ok_or("write frame numbers like 100-120 or 500-".into())
}

/// What to play, checked before the link opens.
enum Plan {
    Verbatim { first: Duration, round: Duration },
    Live { track: Arc<Track>, ops: Vec<Op> },
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(Bench::load(&args.bench)?);
    ensure!(
        args.from.zip(args.to).is_none_or(|(from, to)| from < to),
        "--from must be before --to"
    );
    let part = Part { from: args.from, to: args.to, frames: args.frames.clone() };
    let recording = Recording::open_all(&args.captures, &bench)?;
    recording.warnings.iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
    recording.pause_notes.iter().for_each(|note| anstream::eprintln!("note: {note}"));
    let plan = prepare(&args, &bench, &recording, &part)?;
    let label = format!("Replay of {} on bench {}.", recording.name, bench.name);
    let capture = args.out.as_ref().map(|path| CaptureFile::create(path, args.force, &label));
    let capture = capture.transpose()?;
    let cancel = cancel_on_signal()?;
    let mut link = open_link(&bench, &args.link)?;
    let mut playback = Playback::new(link.as_mut(), cancel.clone(), capture);
    let mut rounds =
        (0..).take_while(|round| (args.rounds == 0 || *round < args.rounds) && !cancel.requested());
    let played = match plan {
        Plan::Verbatim { first, round } => {
            let start = playback.start();
            let precision = if args.link.realtime { Precision::Exact } else { Precision::Spinning };
            rounds
                .try_for_each(|index| {
                    let due =
                        |offset| start + (round * index + (offset - first)).div_f64(args.speed);
                    playback.verbatim(&recording, &bench, &part, precision, due)
                })
                .and_then(|()| finish_verbatim(&mut playback, &bench))
        }
        Plan::Live { track, ops } => play_live(&mut playback, &bench, &track, &ops, &args, rounds),
    };
    let Playback { capture, written, .. } = playback;
    capture.map(|capture| capture.finish(written)).transpose()?;
    let exit = played.map_err(|error| match error.downcast::<LinkError>() {
        Ok(error) => lab_error(error).into(),
        Err(error) => error,
    })?;
    if exit == Exit::Passed && cancel.requested() && args.rounds != 0 {
        return Err(LabError("interrupted before the end of the recording".into()).into());
    }
    Ok(exit)
}

fn prepare(
    args: &Args,
    bench: &Arc<Bench>,
    recording: &Recording<'_>,
    part: &Part,
) -> anyhow::Result<Plan> {
    if args.verbatim {
        let extent = survey(recording, bench, part)?;
        // The next round follows after the recording's mean gap.
        let length = extent.last - extent.first;
        let gap = length.div_f64(extent.messages.saturating_sub(1).max(1) as f64);
        let gap = if gap.is_zero() { Duration::from_millis(1) } else { gap };
        return Ok(Plan::Verbatim { first: extent.first, round: length + gap });
    }
    bench.require_layout()?;
    let ops = args.mutation.load(bench)?;
    let track = Arc::new(Track::load(recording, bench, part)?.at_speed(args.speed));
    LivePlayer::new(bench.clone(), track.clone(), &ops, 0, Time(0)).map_err(|why| anyhow!(why))?;
    if !bench.device.allow_outputs {
        anstream::eprintln!(
            "note: the bench has no `allow_outputs: true`, so all process data is sent as zeros"
        );
    }
    Ok(Plan::Live { track, ops })
}

fn finish_verbatim(playback: &mut Playback<'_>, bench: &Bench) -> anyhow::Result<Exit> {
    // Long enough for the last answers to reach the capture.
    let slowest =
        bench.isote.iter().map(|isote| isote.slower_production_rate()).max().unwrap_or_default();
    let linger = (slowest * 2 + bench.device.cycle_time).min(Duration::from_secs(1));
    playback.wait(playback.link.now() + linger, Precision::Relaxed, &mut |_| {})?;
    let Playback { sent, heard, worst_lateness, .. } = *playback;
    let late = Human(worst_lateness);
    writeln!(io::stdout(), "sent {sent} message(s) verbatim, at most {late} late; heard {heard}")?;
    match playback.link_failure.take() {
        Some(why) => Err(LabError(format!("the link was not up throughout: {why}")).into()),
        None => Ok(Exit::Passed),
    }
}

fn play_live(
    playback: &mut Playback<'_>,
    bench: &Arc<Bench>,
    track: &Arc<Track>,
    ops: &[Op],
    args: &Args,
    rounds: impl Iterator<Item = u32>,
) -> anyhow::Result<Exit> {
    let mut exit = Exit::Passed;
    for round in rounds {
        let (seed, start) = (args.mutation.seed.wrapping_add(round.into()), playback.start());
        let player = LivePlayer::new(bench.clone(), track.clone(), ops, seed, start);
        let mut player = player.map_err(|why| anyhow!(why))?;
        (playback.worst_lateness, playback.link_failure) = (Duration::ZERO, None);
        let dropped_before = playback.link.dropped();
        playback.live(&mut player)?;
        let summary = player.finish();
        if playback.cancel.requested() && summary.heard == 0 {
            break;
        }
        let absent = (summary.heard == 0).then(|| why_absent(&summary, bench, playback));
        let differs = absent.is_none() && report(&summary, args.compare_data);
        let gaps = || track.has_capture_gaps().then(|| CAPTURE_GAPS.to_owned());
        let lab_doubt =
            || lab_doubt(playback, bench, dropped_before).or_else(gaps).filter(|_| differs);
        match absent.or_else(lab_doubt) {
            Some(why) if exit == Exit::Passed => return Err(LabError(why).into()),
            Some(why) => {
                anstream::eprintln!("error: {why}");
                break;
            }
            None if differs => exit = Exit::Failed,
            None => {}
        }
    }
    Ok(exit)
}

fn why_absent(summary: &Summary, bench: &Bench, playback: &Playback<'_>) -> String {
    let address = bench.device.address;
    match (&playback.link_failure, summary.malformed) {
        (_, 1..) => format!(
            "no message from {address} fits the bench: check its ids and lengths, and try \
             `isotest profile check`"
        ),
        (Some(why), _) => format!("no answer from {address}: {why}"),
        (None, _) => format!(
            "no answer from {address}: check power, cable and addresses, or run `isotest doctor`"
        ),
    }
}

/// What, on this side, could have caused a difference.
fn lab_doubt(playback: &mut Playback<'_>, bench: &Bench, dropped_before: u64) -> Option<String> {
    let watchdog = bench.connections().map(|(_, connection)| connection.active_wdt).min()?;
    let why = if let Some(why) = &playback.link_failure {
        format!("the link was down ({why})")
    } else if playback.link.dropped() > dropped_before {
        "this machine dropped packets".into()
    } else if playback.worst_lateness > watchdog / 2 {
        format!("this machine sent a message {} late", Human(playback.worst_lateness))
    } else {
        return None;
    };
    Some(format!("inconclusive: {why}, which may have caused the differences"))
}

/// Prints one round, and says whether the device differed. That holds even if nobody reads it.
fn report(summary: &Summary, compare_data: bool) -> bool {
    let mut lines = vec![format!("sent {} message(s), heard {}", summary.sent, summary.heard)];
    let mut differences: Vec<_> = summary.differences.iter().map(ToString::to_string).collect();
    let mut notes: Vec<_> = summary.notes.iter().map(ToString::to_string).collect();
    lines
        .extend(summary.injected.iter().map(|(name, count)| format!("{name}: {count} message(s)")));
    for counts in &summary.connections {
        let (id, openings, frames) = (counts.id, counts.openings, counts.data_frames);
        lines.push(format!(
            "connection {id}: opened {openings} time(s), {frames} data frame(s) heard"
        ));
        if counts.other_data > 0 {
            let text = format!(
                "connection {id}: {} data frame(s) carry other data than recorded",
                counts.other_data
            );
            if compare_data { &mut differences } else { &mut notes }.push(text);
        }
        if counts.skipped > 0 {
            notes.push(format!(
                "connection {id}: {} data frame(s) were left out to keep time",
                counts.skipped
            ));
        }
    }
    if summary.withheld > 0 {
        notes.push(format!(
            "{} message(s) were withheld: they would drive outputs",
            summary.withheld
        ));
    }
    for (kind, remarks) in [("note", &notes), ("difference", &differences)] {
        lines.extend(remarks.iter().take(MAX_SHOWN).map(|remark| format!("{kind}: {remark}")));
    }
    lines.push(match differences.len() {
        0 => "the device answered as recorded".into(),
        count => format!("{count} difference(s) from the recording"),
    });
    writeln!(io::stdout(), "{}", lines.join("\n")).ok();
    !differences.is_empty()
}
