//! `isotest check`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use super::Exit;
use crate::engine::capture::Reader;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Assessment, Checker, Sides};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, which may be gzipped; `-` is standard input
    capture: PathBuf,
    /// The bench that describes the two sides and their connections
    #[arg(long, value_name = "FILE")]
    bench: PathBuf,
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let bench = Arc::new(Bench::load(&args.bench)?);
    bench.require_layout()?;
    let mut reader = Reader::open(&args.capture)?;
    let mut checker = Checker::new(bench.clone(), Sides::Both);
    reader.for_each_identified(|seen, identification| {
        checker.feed_identified(&seen, Some(identification));
        ControlFlow::Continue(())
    })?;
    let assessment = Assessment::new(&bench, checker.finish(), reader.warnings());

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
