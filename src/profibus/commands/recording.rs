//! `decode` and `check`.

use std::io::{self, Write};
use std::sync::Arc;

use serde_json::json;

use super::source::{self, Remarks};
use crate::cli::args::{BenchArgs, CheckArgs, DecodeArgs, Format, ListingFormat};
use crate::cli::{Exit, output};
use crate::engine::finding;
use crate::engine::text::{count, list};
use crate::profibus::bench::Bench;
use crate::profibus::checker::listing::{Line, Listing};
use crate::profibus::checker::{Checker, Counts};
use crate::profibus::suite::INFO;

fn load(args: &BenchArgs) -> anyhow::Result<Option<Arc<Bench>>> {
    Ok(args.path.as_deref().map(Bench::load).transpose()?.map(Arc::new))
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
}

pub fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
    let bench = load(&args.bench)?;
    let (mut listing, mut start, mut out) =
        (Listing::new(bench.as_ref()), None, io::stdout().lock());
    let remarks = source::read(
        &args.captures,
        bench.as_deref(),
        &args.listen,
        &mut |number, piece, timed| {
            let Line { stations, name, control, details, .. } = listing.describe(piece);
            let since = piece.time.since(*start.get_or_insert(piece.time)).as_secs_f64();
            if args.format == ListingFormat::Jsonl {
                let (frame, (from, to)) = (piece.frame(), stations.unzip());
                let line = json!({
                    "frame": number, "time_ns": timed.then_some(piece.time), "from": from, "to": to, "service": name,
                    "request": piece.request().is_some(), "control": control, "fc": frame.map(|it| it.control),
                    "dsap": frame.and_then(|it| it.dsap), "ssap": frame.and_then(|it| it.ssap),
                    "data": frame.map(|it| hex::encode(&it.data)), "details": details, "bytes": hex::encode(&piece.bytes),
                });
                return writeln!(out, "{line}");
            }
            let time = if timed { format!("{since:11.6} ") } else { String::new() };
            let stations =
                stations.map(|(from, to)| format!("{from:3} > {to}")).unwrap_or_default();
            writeln!(
                out,
                "{}",
                format!("{number:6} {time}{stations:9} {name:14} {control:14} {details}")
                    .trim_end()
            )
        },
    )?;
    warn(&remarks.warnings);
    anyhow::ensure!(
        start.is_some(),
        "there are no DP telegrams in this: expected a capture of link type USER0 or 257, or a hex log"
    );
    Ok(Exit::Passed)
}

/// Why the recording allows no verdict.
fn obstacle(counts: &Counts, bench: Option<&Bench>, remarks: &Remarks) -> Option<String> {
    let absent =
        bench.map(Bench::slave_station).filter(|station| !counts.exchanges.contains_key(station));
    let valid = counts.requests + counts.answers + counts.tokens;
    Some(match (counts.requests, counts.answers, absent) {
        _ if remarks.disorder.is_some() => remarks.disorder.clone()?,
        _ if counts.damaged > valid => format!("{} of its pieces are damaged, and {valid} are telegrams: check the rate and the wires A and B", counts.damaged),
        (0, 0, _) => "it holds no DP requests or answers".into(),
        (0, ..) => "it holds answers but no requests, so it has one direction only".into(),
        (_, 0, _) => "it holds requests but no answers: either no slave answers, or it has one direction only".into(),
        (.., Some(station)) if counts.exchanges.is_empty() => format!("the bench's slave, station {station}, never answers in it"),
        _ => return None,
    })
}

pub fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
    let bench = load(&args.bench)?;
    let mut checker = None;
    let mut remarks = source::read(
        &args.captures,
        bench.as_deref(),
        &args.listen,
        &mut |number, piece, timed| {
            checker
                .get_or_insert_with(|| Checker::for_recording(bench.clone(), timed))
                .feed(number, piece);
            Ok(())
        },
    )?;
    let mut checker = checker.unwrap_or_default();
    let not_judged = obstacle(&checker.counts, bench.as_deref(), &remarks);
    let findings = if not_judged.is_some() { Vec::new() } else { checker.take_findings() };
    let Counts { requests, answers, tokens, damaged, masters, exchanges } = &checker.counts;
    if *damaged > 0 {
        remarks.warnings.push(format!(
            "{} of bytes are no telegrams; `isotest decode` shows them",
            count(*damaged as usize, "run")
        ));
    }
    if let Some(station) = bench
        .map(|it| it.slave_station())
        .filter(|it| !exchanges.contains_key(it) && not_judged.is_none())
    {
        remarks.warnings.push(format!("the bench's slave, station {station}, is not in this recording, so nothing is held against the bench"));
    }
    warn(&remarks.warnings);
    let mut out = Vec::new();
    if args.format == Format::Json {
        let report = json!({
            "version": 1, "protocol": INFO.name, "not_judged": not_judged, "warnings": remarks.warnings,
            "requests": requests, "answers": answers, "tokens": tokens, "damaged": damaged, "masters": masters,
            "data_exchanges": exchanges, "findings": findings,
        });
        writeln!(out, "{report:#}")?;
    } else if not_judged.is_none() {
        finding::write_text(
            &mut anstream::StripStream::new(&mut out as &mut dyn Write),
            &findings,
            INFO,
        )?;
        let slaves = exchanges.iter().map(|(station, number)| {
            format!("{station} ({})", count(*number as usize, "data exchange"))
        });
        writeln!(
            out,
            "{requests} requests, {answers} answers, {tokens} tokens; master {}; slave {}",
            list(masters),
            list(slaves)
        )?;
        writeln!(
            out,
            "{}.",
            if findings.is_empty() {
                "No findings".into()
            } else {
                count(findings.len(), "finding")
            }
        )?;
    }
    output::print(&out)?;
    if let Some(reason) = not_judged {
        anstream::eprintln!("error: this recording cannot be judged: {reason}");
        return Ok(Exit::Undecided);
    }
    Ok(if findings.is_empty() { Exit::Passed } else { Exit::Failed })
}
