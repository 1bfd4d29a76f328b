//! `isotest decode` and `isotest check` for CIP Safety. Neither needs a bench.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;

use serde_json::json;

use super::files::load_bench;
use crate::cip_safety::bench_file::INFO;
use crate::cip_safety::checker::{Checker, Party, Row, Summary};
use crate::cli::Exit;
use crate::cli::args::{CheckArgs, DecodeArgs, Format, ListingFormat};
use crate::cli::output::print;
use crate::engine::capture::{Reader, SeenIp};
use crate::engine::decoder::FrameStatus;
use crate::engine::finding::{Finding, by_action, write_text};
use crate::engine::text::count;
use crate::engine::time::Time;

fn warn(reader: &Reader) {
    reader.warnings().iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
}

fn nothing_found(reader: &Reader) -> String {
    let passed_over =
        reader.passed_over().map_or(String::new(), |what| format!("; passed over {what}"));
    format!("the capture holds no EtherNet/IP{passed_over}")
}

pub fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
    let (mut reader, mut checker) = (Reader::open_all(&args.captures)?, Checker::decoding());
    let mut out = BufWriter::new(io::stdout().lock());
    let (mut start, mut printed, mut written) = (None, 0, Ok(()));
    let read = reader.for_each_ip(|seen| {
        let start = *start.get_or_insert(seen.time);
        if !seen.is_copy {
            checker.packet(seen.frame, seen.time, &seen.packet);
        }
        let mut rows = checker.take_rows();
        if rows.is_empty() && args.all {
            rows.push(
                Row::named(format_args!("IP protocol {}", seen.packet.protocol))
                    .with("bytes", seen.packet.payload.len()),
            );
        }
        printed += rows.len();
        written =
            rows.iter().try_for_each(|row| write_row(&mut out, args.format, seen, start, row));
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    written.and_then(|()| out.flush())?;
    warn(&reader);
    read?;
    if printed == 0 {
        anstream::eprintln!("note: {}", nothing_found(&reader));
    }
    Ok(Exit::Passed)
}

fn write_row(
    out: &mut dyn Write,
    format: ListingFormat,
    seen: &SeenIp<'_>,
    start: Time,
    row: &Row,
) -> io::Result<()> {
    let (frame, source, destination) = (seen.frame, seen.packet.source, seen.packet.destination);
    let connection = row.open.as_ref().map(|open| open.triad.connection_serial);
    let invalid = match &row.status {
        FrameStatus::Bad(why) => Some(why.as_str()),
        FrameStatus::Repeat => Some("an old sequence number"),
        _ => None,
    };
    if format == ListingFormat::Jsonl {
        let fields: serde_json::Map<_, _> =
            row.fields.iter().map(|(name, value)| ((*name).into(), json!(value))).collect();
        let object = json!({
            "frame": frame, "time_ns": seen.time, "source": source, "destination": destination, "connection": connection,
            "sequence": row.sequence, "message": row.name, "fields": fields, "invalid": invalid,
        });
        return writeln!(out, "{object}");
    }
    write!(
        out,
        "{frame:>6} {:>11.6}  {source} > {destination}  ",
        seen.time.since(start).as_secs_f64()
    )?;
    connection.map_or(Ok(()), |serial| write!(out, "connection {serial} "))?;
    row.sequence.map_or(Ok(()), |sequence| write!(out, "#{sequence} "))?;
    write!(out, "{}", row.name)?;
    row.fields.iter().try_for_each(|(name, value)| write!(out, "; {name} {value}"))?;
    invalid.map_or(Ok(()), |why| write!(out, "  INVALID: {why}"))?;
    writeln!(out)
}

/// Why the capture allows no verdict, if so.
fn not_judged(reader: &Reader, summary: &Summary) -> Option<String> {
    let flows = || {
        summary.connections.iter().map(|it| [it.from_originator.packets, it.from_target.packets])
    };
    let is_one_way = |side: usize| {
        flows().all(|packets| packets[side] == 0) && flows().any(|packets| packets[1 - side] > 1)
    };
    reader.disorder().or(match summary {
        Summary { explicit_messages: 0, io_packets: 0, cut_packets: 0, .. } => Some(nothing_found(reader)),
        Summary { cut_packets: 1.., connections, .. } if flows().all(|packets| packets == [0, 0]) || connections.is_empty() => {
            Some("the capture kept only the start of its packets: record again with a larger snaplen".into())
        }
        Summary { explicit_messages: 1.., replies, .. } if *replies == 0 || *replies == summary.explicit_messages => {
            Some("the capture holds one direction only: mirror both".into())
        }
        _ if is_one_way(0) || is_one_way(1) => Some("the capture holds the I/O of one direction only: mirror both".into()),
        Summary { unknown_safety_packets: 1.., connections, .. } if connections.iter().all(|it| it.format.is_none()) => {
            Some("the capture lacks the openings of its safety connections, so they could not be checked: start it before they open".into())
        }
        _ => None,
    })
}

pub fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
    let bench = args.bench.path.as_deref().map(load_bench).transpose()?;
    let mut checker = Checker::new(bench.as_ref().map(|bench| 2 * bench.cycle_time));
    let mut reader = Reader::open_all(&args.captures)?;
    reader.for_each_ip(|seen| {
        if !seen.is_copy {
            checker.packet(seen.frame, seen.time, &seen.packet);
        }
        ControlFlow::Continue(())
    })?;
    let summary = checker.finish();
    let mut findings = checker.findings.take();
    findings.retain(|_| reader.disorder().is_none());
    let assumed = bench.map_or(Vec::new(), |bench| bench.assumptions);
    let counts =
        |finding: &Finding<Party>| finding.assumes.iter().all(|name| assumed.contains(name));
    let (failing, remarks): (Vec<_>, Vec<_>) = findings.iter().cloned().partition(counts);
    let not_judged = not_judged(&reader, &summary).filter(|_| failing.is_empty());

    warn(&reader);
    let mut out =
        anstream::AutoStream::new(Vec::new(), anstream::AutoStream::choice(&io::stdout()));
    if args.format == Format::Json {
        let report = json!({ "protocol": INFO.name, "findings": findings, "summary": summary, "warnings": reader.warnings(), "not_judged": not_judged });
        writeln!(out, "{report:#}")?;
    } else {
        write_text(&mut out, &findings, &INFO)?;
        write!(out, "{summary}")?;
        if not_judged.is_none() {
            let failing = if failing.is_empty() {
                "No findings".into()
            } else {
                count(by_action(&failing).count(), "finding")
            };
            let remarks = (!remarks.is_empty()).then(|| {
                format!(
                    " against documented rules; {} against assumed ones",
                    by_action(&remarks).count()
                )
            });
            writeln!(out, "{failing}{}.", remarks.unwrap_or_default())?;
        }
    }
    print(&out.into_inner())?;
    if let Some(reason) = not_judged {
        anstream::eprintln!("error: {reason}");
        return Ok(Exit::Undecided);
    }
    Ok(if failing.is_empty() { Exit::Passed } else { Exit::Failed })
}
