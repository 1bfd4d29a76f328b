//! `isotest check`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use crate::cli::Exit;
use crate::cli::args::{CheckArgs, Format};
use crate::engine::capture::Reader;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Assessment, Checker, Sides};

pub fn run(args: &CheckArgs) -> anyhow::Result<Exit> {
    let bench = Arc::new(Bench::load(args.bench.required()?)?);
    bench.require_layout()?;
    let mut reader = Reader::open_all(&args.captures)?;
    let mut checker = Checker::new(bench.clone(), Sides::Both);
    reader.for_each_udp(|seen, ip| {
        match ip.is_copy {
            true => checker.count_copy(&seen),
            false => checker.feed_identified(&seen, Some(ip.packet.identification)),
        }
        ControlFlow::Continue(())
    })?;
    let assessment = Assessment::new(&bench, checker.finish(), &reader);

    assessment.warnings.iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
    let mut out = io::BufWriter::new(anstream::stdout().lock());
    let written = match args.format {
        Format::Text => assessment.write_text(&mut out),
        Format::Json => assessment.write_json(&mut out),
    };
    // A reader that leaves early does not change the verdict.
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
        _ => {}
    }
    if let Some(reason) = &assessment.not_judged {
        anstream::eprintln!("error: {reason}");
        return Ok(Exit::Undecided);
    }
    Ok(if assessment.analysis.findings.is_empty() { Exit::Passed } else { Exit::Failed })
}
