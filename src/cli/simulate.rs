//! `isotest simulate`.

use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};

use super::signals::cancel_on_signal;
use super::{Exit, LabError};
use crate::engine::net::{Envelope, IpShape};
use crate::engine::time::{Human, Time, parse_duration};
use crate::isofast::bench::Bench;
use crate::isofast::replay::CaptureFile;
use crate::isofast::sim::{self, ControlSocket, Device, Fault, Order, PERSONALITIES, Pair};
use crate::link::{LinkError, SimulatedLink};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The bench whose device to be
    #[arg(long, value_name = "FILE", required_unless_present_any = ["list", "hook"])]
    bench: Option<PathBuf>,
    /// A firmware bug to have
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    /// A conforming way to behave
    #[arg(long, value_name = "NAME", default_value = "standard")]
    personality: String,
    /// List the personalities and faults; with --bench, those for its role
    #[arg(long, conflicts_with_all = ["hook", "record"])]
    list: bool,
    /// Seeds sequence numbers, jitter and recorded data [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// A Unix socket on which the device takes hook commands
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    /// Be this hook of the device that runs behind --control
    #[arg(long, requires = "control", conflicts_with_all = ["bench", "fault", "personality", "seed"])]
    hook: Option<Hook>,
    /// Send nothing: write a synthetic capture of the device and a conforming partner
    #[arg(long, value_name = "FILE", conflicts_with = "control")]
    record: Option<PathBuf>,
    /// How long a time to record
    #[arg(long = "for", value_name = "TIME", default_value = "10s", requires = "record", value_parser = parse_duration)]
    length: Duration,
    /// Lose the device's messages for a while, such as 1s+600ms; may be repeated
    #[arg(long, value_name = "START+LENGTH", requires = "record", value_parser = parse_outage)]
    outage: Vec<Range<Time>>,
    /// Replace the recording if it exists
    #[arg(long, requires = "record")]
    force: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Hook {
    Reset,
    Reload,
    Read,
    Write,
    Firmware,
}

fn parse_outage(text: &str) -> Result<Range<Time>, String> {
    let (start, length) = text.split_once('+').ok_or("write START+LENGTH, such as 1s+600ms")?;
    let start = SimulatedLink::START + parse_duration(start)?;
    Ok(start..start + parse_duration(length)?)
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    if let (Some(hook), Some(socket)) = (args.hook, &args.control) {
        return be_hook(hook, socket);
    }
    let bench = args.bench.as_deref().map(Bench::load).transpose()?;
    let bench = match bench {
        Some(bench) if !args.list => Arc::new(bench),
        _ => return list(bench.as_ref()),
    };
    bench.require_layout()?;
    let role = bench.device.role;
    let personality = sim::find_personality(&args.personality)?;
    let fault = args.fault.as_deref().map(sim::find_fault).transpose()?;
    if let Some(Fault { name, roles, .. }) = fault {
        ensure!(
            roles.contains(&role),
            "`{name}` is a fault of a {}, and the bench's device is a {role}",
            role.other()
        );
    }
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let with_fault = fault.map_or(String::new(), |fault| format!(", fault {}", fault.name));
    let what = format!("{role} (personality {}{with_fault}, seed {seed})", personality.name);
    let device = Device::new(bench.clone(), personality, fault, seed);
    match &args.record {
        Some(path) => record(device, &bench, &what, path, &args),
        None => serve(device, &bench, &what, args.control.as_deref()),
    }
}

fn serve(device: Device, bench: &Bench, what: &str, socket: Option<&Path>) -> anyhow::Result<Exit> {
    let cancel = cancel_on_signal()?;
    let (mut running, lab) = sim::in_background(device).map_err(|error| {
        if error.is::<LinkError>() { LabError(error.to_string()).into() } else { error }
    })?;
    let _control = socket.map(|path| ControlSocket::open(path, lab)).transpose()?;
    // The device carries on if nobody reads this.
    writeln!(io::stdout(), "ready: simulated {what} on {}", bench.device.address).ok();
    while !cancel.requested() {
        if let Some(why) = running.failure() {
            return Err(LabError(why).into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(Exit::Passed)
}

fn record(
    device: Device,
    bench: &Bench,
    what: &str,
    path: &Path,
    args: &Args,
) -> anyhow::Result<Exit> {
    let label = format!(
        "Synthetic: a simulated {what} and a conforming simulated partner, on bench {}. {}",
        bench.name,
        bench.profile.standing()
    );
    let mut file = CaptureFile::create(path, args.force, &label)?;
    let cancel = cancel_on_signal()?;
    let mut pair = Pair::new(device);
    pair.outages.clone_from(&args.outage);
    let end = pair.now + args.length;
    let (mut frame, mut packets, mut written) = (Vec::new(), 0u64, Ok(()));
    while pair.now < end && written.is_ok() {
        if cancel.requested() {
            return Err(LabError("interrupted: nothing is written".into()).into());
        }
        pair.run_program(end, &mut |time, from_device, outgoing| {
            let mut envelope = Envelope::synthetic(outgoing.route.local, outgoing.route.remote);
            envelope.identification = packets as u16;
            let mut add = |frame: &[u8]| {
                packets += 1;
                if written.is_ok() {
                    written = file.writer.packet(time, frame, Some(!from_device), &[]);
                }
            };
            if outgoing.shape == IpShape::Plain {
                envelope.write(outgoing.payload, &mut frame);
                add(&frame);
            } else {
                envelope.write_shaped(outgoing.payload, outgoing.shape).iter().for_each(|f| add(f));
            }
        });
    }
    file.finish(written)?;
    let (length, path) = (Human(args.length), path.display());
    writeln!(
        io::stdout(),
        "recorded {packets} packets, {length} of a simulated {what}, in {path}"
    )?;
    Ok(Exit::Passed)
}

fn list(bench: Option<&Bench>) -> anyhow::Result<Exit> {
    let shows = |fault: &&Fault| bench.is_none_or(|bench| fault.roles.contains(&bench.device.role));
    let width = sim::faults().map(|fault| fault.name.len()).max().unwrap_or(0);
    let mut out = io::stdout().lock();
    writeln!(out, "Personalities, which conform (--personality NAME):")?;
    for personality in PERSONALITIES {
        writeln!(out, "  {:width$}  {}", personality.name, personality.about)?;
    }
    writeln!(out, "\nFaults, with the role and the requirements that each breaks (--fault NAME):")?;
    for Fault { name, about, roles, breaks, .. } in sim::faults().filter(shows) {
        let role = if let [only] = roles { only.to_string() } else { "both".into() };
        writeln!(out, "  {name:width$}  {role:6}  {about} [{}]", breaks.join(", "))?;
    }
    Ok(Exit::Passed)
}

fn be_hook(hook: Hook, socket: &Path) -> anyhow::Result<Exit> {
    let env = |name: &str| std::env::var(name).map_err(|_| anyhow!("this hook needs {name} set"));
    let id = || match std::env::var("ISOTEST_ID").unwrap_or_default().trim() {
        // Statistics-Reset belongs to no connection.
        "" if env("ISOTEST_VARIABLE")?.eq_ignore_ascii_case("statistics_reset") => Ok(0),
        text => text.parse::<u16>().context("ISOTEST_ID must be a number from 0 to 65535"),
    };
    let order = match hook {
        Hook::Reset => Order::Reset,
        Hook::Firmware => Order::Firmware,
        Hook::Reload => Order::Reload {
            variant: env("ISOTEST_VARIANT").unwrap_or_default(),
            config: std::path::absolute(env("ISOTEST_CONFIG")?)?,
        },
        Hook::Read => Order::Read { variable: env("ISOTEST_VARIABLE")?, id: id()? },
        Hook::Write => Order::Write {
            variable: env("ISOTEST_VARIABLE")?,
            id: id()?,
            value: env("ISOTEST_VALUE")?,
        },
    };
    let answer = sim::ask(socket, &order).map_err(|error| {
        let socket = socket.display();
        LabError(format!(
            "no simulated device answers on {socket}: {error}. \
             Start one with `isotest simulate --bench FILE --control {socket}`"
        ))
    })?;
    if answer.code != 0 {
        anstream::eprintln!("{}", answer.text);
        // A hook has exit codes of its own.
        std::process::exit(answer.code.into());
    }
    if !answer.text.is_empty() {
        writeln!(io::stdout(), "{}", answer.text)?;
    }
    Ok(Exit::Passed)
}
