//! `isotest sfrt`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use serde_json::json;

use super::reload_plan::Format;
use crate::cli::Exit;
use crate::engine::outcome::Measurement;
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
#[command(group(clap::ArgGroup::new("source").required(true)))]
pub struct Args {
    /// ActiveWDT of the ISOfast connection
    #[arg(long, value_name = "TIME", value_parser = parse_active_wdt, group = "source")]
    active_wdt: Option<Duration>,
    /// Take each connection's configured ActiveWDT from this bench
    #[arg(long, value_name = "FILE", group = "source")]
    bench: Option<PathBuf>,
    /// Take each connection's measured ActiveWDT from this results.json, or its folder
    #[arg(long, value_name = "PATH", group = "source")]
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
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

fn parse_active_wdt(text: &str) -> Result<Duration, String> {
    let (time, (least, most)) = (parse_duration(text)?, MANUAL_ACTIVE_WDT);
    let range = || format!("ActiveWDT is from {} to {}", Human(least), Human(most));
    (least..=most).contains(&time).then_some(time).ok_or_else(range)
}

/// ActiveWDT by connection. One from the command line belongs to none.
type Watchdogs = BTreeMap<Option<u16>, Duration>;

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let (mut watchdogs, origin) = match (&args.bench, &args.results) {
        (Some(path), _) => (configured(path)?, "configured"),
        (_, Some(path)) => (measured(path)?, "measured"),
        _ => (args.active_wdt.into_iter().map(|time| (None, time)).collect(), "given"),
    };
    let mut take = |id: u16| {
        watchdogs
            .remove(&Some(id))
            .with_context(|| format!("connection {id} has no {origin} ActiveWDT"))
    };
    ensure!(
        args.connection.is_none() || args.connection != args.second_connection,
        "--connection and --second-connection must differ"
    );
    let second = args.second_connection.map(&mut take).transpose()?;
    let chain = args.chain(second.or(args.second_active_wdt))?;
    if let Some(id) = args.connection {
        watchdogs = Watchdogs::from([(Some(id), take(id)?)]);
    }
    ensure!(!watchdogs.is_empty(), "there is no ISOfast connection to start the chain with");

    let sums = watchdogs.into_iter().map(|(id, wdt)| (id, chain.terms(args.max_data_age_in, wdt)));
    let mut out = anstream::stdout().lock();
    if args.format == Format::Json {
        let connections: Vec<_> = sums.map(|(id, terms)| as_json(id, &terms)).collect();
        let document = json!({
            "version": 1, "chapter": chain.chapter(), "active_wdt": origin, "connections": connections
        });
        writeln!(out, "{document:#}")?;
        return Ok(Exit::Passed);
    }
    writeln!(out, "SFRT {} (HI 801 465 E, {})", chain.describe(), chain.chapter())?;
    for (id, terms) in sums {
        writeln!(out)?;
        if let Some(id) = id {
            writeln!(out, "Connection {id}, with its {origin} ActiveWDT")?;
        }
        for term in &terms {
            let name = match term.factor {
                1 => term.name.to_owned(),
                factor => format!("{factor} x {} ({})", term.name, Human(term.value)),
            };
            writeln!(out, "  {name:<52}{:>14}", milliseconds(term.product()))?;
        }
        writeln!(out, "  {:<52}{:>14}", "SFRT", milliseconds(total(&terms)))?;
    }
    writeln!(
        out,
        "\nThis holds with one communication time slice, processing within one cycle, and a\n\
         safety time of twice the watchdog time on each HIMatrix (5.4.1)."
    )?;
    Ok(Exit::Passed)
}

impl Args {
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

fn configured(path: &Path) -> anyhow::Result<Watchdogs> {
    Ok(Bench::load(path)?.connections().map(|(_, it)| (Some(it.id), it.active_wdt)).collect())
}

#[derive(Deserialize)]
struct StoredRun {
    version: u32,
    tests: Vec<StoredTest>,
}

#[derive(Deserialize)]
struct StoredTest {
    connection: Option<u16>,
    #[serde(default)]
    measurements: Vec<Measurement>,
}

/// The longest expiry that each connection showed, with its uncertainty added.
fn measured(path: &Path) -> anyhow::Result<Watchdogs> {
    let path = if path.is_dir() { path.join("results.json") } else { path.to_owned() };
    let name = path.display();
    let file = File::open(&path).with_context(|| format!("cannot read {name}"))?;
    let run: StoredRun = serde_json::from_reader(BufReader::new(file))
        .with_context(|| format!("{name} is not a results file"))?;
    ensure!(run.version == 1, "{name} has version {}: update isotest", run.version);
    let mut watchdogs = Watchdogs::new();
    for test in run.tests.iter().filter(|test| test.connection.is_some()) {
        for seen in test.measurements.iter().filter(|it| it.name == "active_wdt" && !it.stimulus) {
            let longest = watchdogs.entry(test.connection).or_default();
            *longest = (seen.value + seen.uncertainty).max(*longest);
        }
    }
    ensure!(!watchdogs.is_empty(), "no test in {name} measured `active_wdt`: run the WDT tests");
    Ok(watchdogs)
}

fn total(terms: &[Term]) -> Duration {
    terms.iter().map(Term::product).sum()
}

/// Rounded up to the microsecond, because the SFRT is an upper bound.
fn milliseconds(time: Duration) -> String {
    format!("{} ms", time.as_nanos().div_ceil(1000) as f64 / 1000.0)
}

fn as_json(connection: Option<u16>, terms: &[Term]) -> serde_json::Value {
    let term =
        |it: &Term| json!({ "name": it.name, "factor": it.factor, "value_ns": nanos(it.value) });
    let listed: Vec<_> = terms.iter().map(term).collect();
    json!({ "connection": connection, "sfrt_ns": nanos(total(terms)), "terms": listed })
}
