//! `isotest sfrt`.

mod measured;
mod watchdogs;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::json;

use self::watchdogs::{Watchdog, Watchdogs, Withheld};
use crate::cli::Exit;
use crate::cli::args::{DEFAULT_BENCH, Format};
use crate::engine::time::{Human, nanos, parse_duration};
use crate::isofast::bench::Bench;
use crate::isofast::bench::sfrt::{Chain, OutputAge, Term};
use crate::isofast::suite::names::MANUAL_ACTIVE_WDT;

const CASES: &str = "The options choose the case of HI 801 465 E:
  5.4.3    one connection                OUTPUT
  5.4.4.1  a second ISOfast connection   --agent-cpu-wdt, --second-active-wdt, OUTPUT
  5.4.4.2  safeethernet to a HIMatrix    --tr, --worst-case-off
  5.4.4.2  safeethernet to a HIMax       --agent-cpu-wdt, --t4, --t5, --worst-case-off
OUTPUT is --max-data-age-out, or for a HIMatrix F*03 --output-cpu-wdt and --worst-case-off.";

#[derive(Debug, clap::Args)]
#[command(after_help = CASES)]
pub struct Args {
    /// ActiveWDT of the ISOfast connection
    #[arg(long, value_name = "TIME", value_parser = parse_active_wdt, conflicts_with_all = ["bench", "results"])]
    active_wdt: Option<Duration>,
    /// Take each connection's configured ActiveWDT from this bench [default: bench.yaml]
    #[arg(long, value_name = "FILE")]
    bench: Option<PathBuf>,
    /// Take each connection's measured ActiveWDT from this results.json or its folder, where that is longer
    #[arg(long, value_name = "PATH")]
    results: Option<PathBuf>,
    /// Only this connection of the bench or the results
    #[arg(long, value_name = "ID", conflicts_with = "active_wdt")]
    connection: Option<u16>,
    /// MaxDataAgeIn of the input device
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_data_age_in: Duration,
    /// MaxDataAgeOut of the output device
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_data_age_out: Option<Duration>,
    /// Watchdog time of a HIMatrix F*03 that is the output device
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    output_cpu_wdt: Option<Duration>,
    /// WorstCaseOff of the output module
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    worst_case_off: Option<Duration>,
    /// Watchdog time of the HIMatrix that passes the data on
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    agent_cpu_wdt: Option<Duration>,
    /// ActiveWDT of the second ISOfast connection
    #[arg(long, value_name = "TIME", value_parser = parse_active_wdt)]
    second_active_wdt: Option<Duration>,
    /// Take it from this connection of the bench or the results
    #[arg(long, value_name = "ID", conflicts_with_all = ["active_wdt", "second_active_wdt"])]
    second_connection: Option<u16>,
    /// Worst-case response time TR of the safeethernet connection
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    tr: Option<Duration>,
    /// t4 of the safeethernet connection to a HIMax
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    t4: Option<Duration>,
    /// t5 of the safeethernet connection to a HIMax
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    t5: Option<Duration>,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

fn parse_active_wdt(text: &str) -> Result<Duration, String> {
    let (time, (least, most)) = (parse_duration(text)?, MANUAL_ACTIVE_WDT);
    let range = || format!("ActiveWDT is from {} to {}", Human(least), Human(most));
    (least..=most).contains(&time).then_some(time).ok_or_else(range)
}

/// One connection's terms, and what a reader must know of its ActiveWDT.
struct Sum {
    connection: Option<u16>,
    watchdog: Watchdog,
    terms: Vec<Term>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let (mut watchdogs, source) = args.watchdogs()?;
    let mut take = |id: u16| {
        watchdogs
            .remove(&Some(id))
            .with_context(|| format!("connection {id} has no {source} ActiveWDT"))
    };
    ensure!(
        args.connection.is_none() || args.connection != args.second_connection,
        "--connection and --second-connection must differ"
    );
    let second = args.second_connection.map(&mut take).transpose()?;
    // A second connection without a figure still says which case it is.
    let second_time = second.as_ref().map(|it| it.as_ref().map_or(Duration::ZERO, |it| it.time));
    let chain = args.chain(second_time.or(args.second_active_wdt))?;
    if let Some(id) = args.connection {
        watchdogs = Watchdogs::from([(Some(id), take(id)?)]);
    }
    ensure!(!watchdogs.is_empty(), "there is no ISOfast connection to start the chain with");

    let (mut sums, mut withheld) = (Vec::new(), Vec::new());
    for (connection, watchdog) in watchdogs {
        match (watchdog, &second) {
            (Err(reason), _) => withheld.push((connection, reason)),
            (_, Some(Err(Withheld { failed, why }))) => {
                let why = format!("on the second connection, {why}");
                withheld.push((connection, Withheld { failed: *failed, why }));
            }
            (Ok(mut watchdog), second) => {
                let of_second = second.iter().flatten().flat_map(|second| &second.notes);
                watchdog
                    .notes
                    .extend(of_second.map(|it| format!("on the second connection, {it}")));
                let terms = chain.terms(args.max_data_age_in, watchdog.time);
                sums.push(Sum { connection, watchdog, terms });
            }
        }
    }
    let mut out = anstream::stdout().lock();
    let written = match args.format {
        Format::Text => write_text(&mut out, &chain, &sums, &withheld),
        Format::Json => {
            let reason = |(id, it): &(_, Withheld)| json!({ "connection": id, "why": it.why });
            let document = json!({
                "version": 1, "chapter": chain.chapter(), "active_wdt": source,
                "connections": sums.iter().map(as_json).collect::<Vec<_>>(),
                "withheld": withheld.iter().map(reason).collect::<Vec<_>>(),
            });
            writeln!(out, "{document:#}")
        }
    };
    match withheld.iter().map(|(_, reason)| reason.failed).max() {
        Some(true) => Ok(Exit::Failed),
        Some(false) => Ok(Exit::Undecided),
        None => Ok(written.map(|()| Exit::Passed)?),
    }
}

fn write_text(
    out: &mut impl Write,
    chain: &Chain,
    sums: &[Sum],
    withheld: &[(Option<u16>, Withheld)],
) -> io::Result<()> {
    writeln!(out, "SFRT {} (HI 801 465 E, {})", chain.describe(), chain.chapter())?;
    for Sum { connection, watchdog, terms } in sums {
        writeln!(out)?;
        if let Some(id) = connection {
            writeln!(out, "Connection {id}, with its {} ActiveWDT", watchdog.origin)?;
        }
        for term in terms {
            let name = match term.factor {
                1 => term.name.to_owned(),
                factor => format!("{factor} x {} ({})", term.name, Human(term.value)),
            };
            writeln!(out, "  {name:<52}{:>14}", milliseconds(term.product()))?;
        }
        writeln!(out, "  {:<52}{:>14}", "SFRT", milliseconds(total(terms)))?;
        watchdog.notes.iter().try_for_each(|note| writeln!(out, "  note: {note}"))?;
    }
    for (id, Withheld { why, .. }) in withheld {
        writeln!(out, "\nConnection {} has no figure: {why}.", id.unwrap_or_default())?;
    }
    if sums.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "\nThis holds with one communication time slice, processing within one cycle, and a\n\
         safety time of twice the watchdog time on each HIMatrix (5.4.1)."
    )
}

impl Args {
    /// Each connection's ActiveWDT, and the word for where they come from.
    fn watchdogs(&self) -> anyhow::Result<(Watchdogs, &'static str)> {
        let bench = self.bench.as_deref().map(Bench::load).transpose()?;
        Ok(match (self.active_wdt, &self.results, bench) {
            (Some(time), ..) => (watchdogs::given(time), "given"),
            (_, Some(path), bench) => (watchdogs::measured(path, bench.as_ref())?, "measured"),
            (_, _, Some(bench)) => (watchdogs::configured(&bench), "configured"),
            (None, None, None) => {
                let bench = Bench::load(Path::new(DEFAULT_BENCH))
                    .context("give --active-wdt, --bench or --results")?;
                (watchdogs::configured(&bench), "configured")
            }
        })
    }

    /// A time that the case does not use is refused, since its user expects it in the sum.
    fn chain(&self, second_active_wdt: Option<Duration>) -> anyhow::Result<Chain> {
        let (output, off_alone) =
            match (self.max_data_age_out, self.output_cpu_wdt, self.worst_case_off) {
                (Some(age), None, None) => (Some(OutputAge::Stated(age)), None),
                (None, Some(cpu_wdt), Some(worst_case_off)) => {
                    (Some(OutputAge::Himatrix { cpu_wdt, worst_case_off }), None)
                }
                (None, None, off) => (None, off),
                _ => (None, None),
            };
        let safeethernet = (self.tr, self.t4, self.t5);
        Ok(match (self.agent_cpu_wdt, second_active_wdt, safeethernet, output, off_alone) {
            (None, None, (None, None, None), Some(output), _) => Chain::Direct(output),
            (Some(agent_cpu_wdt), Some(active_wdt), (None, None, None), Some(output), _) => {
                Chain::Isofast { agent_cpu_wdt, active_wdt, output }
            }
            (None, None, (Some(tr), None, None), _, Some(worst_case_off)) => {
                Chain::SafeethernetToHimatrix { tr, worst_case_off }
            }
            (Some(agent_cpu_wdt), None, (None, Some(t4), Some(t5)), _, Some(worst_case_off)) => {
                Chain::SafeethernetToHimax { agent_cpu_wdt, t4, t5, worst_case_off }
            }
            _ => bail!("these times are too few or too many for any case\n\n{CASES}"),
        })
    }
}

fn total(terms: &[Term]) -> Duration {
    terms.iter().map(Term::product).sum()
}

/// Rounded up to the microsecond, because the SFRT is an upper bound.
fn milliseconds(time: Duration) -> String {
    format!("{} ms", time.as_nanos().div_ceil(1000) as f64 / 1000.0)
}

fn as_json(Sum { connection, watchdog, terms }: &Sum) -> serde_json::Value {
    let term =
        |it: &Term| json!({ "name": it.name, "factor": it.factor, "value_ns": nanos(it.value) });
    let listed: Vec<_> = terms.iter().map(term).collect();
    json!({ "connection": connection, "sfrt_ns": nanos(total(terms)), "terms": listed,
"active_wdt": watchdog.origin, "notes": watchdog.notes })
}
