//! `isotest decode`.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use crate::cli::Exit;
use crate::cli::args::{DecodeArgs, ListingFormat};
use crate::engine::capture::{Reader, Seen, SeenIp};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, default_port};
use crate::isofast::checker::{Decoder, HeaderDecoder, listing};
use crate::isofast::wire::Role;

/// How much is known about the messages.
enum Layout {
    Whole(Box<Decoder>),
    Header(Box<HeaderDecoder>),
    /// Only the addresses, with `profile: opaque`.
    Unknown(Box<Decoder>),
}

impl Layout {
    fn of(bench: Option<Arc<Bench>>) -> Layout {
        match bench {
            Some(bench) if bench.opaque => Layout::Unknown(Box::new(Decoder::new(bench))),
            Some(bench) => Layout::Whole(Box::new(Decoder::new(bench))),
            None => Layout::Header(Box::default()),
        }
    }
}

pub fn run(args: &DecodeArgs) -> anyhow::Result<Exit> {
    let bench = args.bench.path.as_deref().map(Bench::load).transpose()?.map(Arc::new);
    // Copies may lag behind the originals, so they are decoded as a stream of their own.
    let (mut originals, mut copies) = (Layout::of(bench.clone()), Layout::of(bench));
    let mut reader = Reader::open_all(&args.captures)?;
    let mut out = BufWriter::new(io::stdout().lock());
    let (mut start, mut printed, mut skipped) = (None::<Time>, 0u64, 0u64);
    let mut print = |seen: Seen<'_>, ip: &SeenIp<'_>| {
        let (message, is_isote) = match if ip.is_copy { &mut copies } else { &mut originals } {
            Layout::Whole(decoder) => (decoder.decode(&seen), decoder.covers(&seen.datagram)),
            Layout::Header(decoder) => {
                (decoder.decode(&seen), HeaderDecoder::covers(&seen.datagram))
            }
            Layout::Unknown(decoder) => (None, decoder.covers(&seen.datagram)),
        };
        if !is_isote && !args.all {
            skipped += 1;
            return Ok(());
        }
        printed += 1;
        let (start, seen) =
            (*start.get_or_insert(seen.time), Seen { time: ip.recorded_time, ..seen });
        match args.format {
            ListingFormat::Text => {
                listing::text(&mut out, &seen, ip.is_copy, message.as_ref(), start)
            }
            ListingFormat::Jsonl => {
                listing::json_line(&mut out, &seen, ip.is_copy, message.as_ref())
            }
        }
    };
    let mut written = Ok(());
    let read = reader.for_each_udp(|seen, ip| {
        written = print(seen, ip);
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    written.and_then(|()| out.flush())?;
    reader.warnings().iter().for_each(|warning| anstream::eprintln!("warning: {warning}"));
    read?;

    if printed == 0 && skipped > 0 {
        let [master, slave] = Role::ALL.map(default_port);
        let wanted = match args.bench.path {
            Some(_) => "goes to the bench's addresses".into(),
            None => format!("uses port {master} or {slave}"),
        };
        anstream::eprintln!("note: none of the {skipped} UDP datagrams {wanted}; --all lists them");
    } else if printed > 0 && args.bench.path.is_none() && !args.all {
        anstream::eprintln!(
            "note: headers follow the assumed reference profile; --bench adds the frames"
        );
    }
    if let Some(kinds) = reader.passed_over().filter(|_| printed == 0 || args.all) {
        anstream::eprintln!("note: passed over what is not UDP in IPv4: {kinds}");
    }
    Ok(Exit::Passed)
}
