//! `isotest simulate`.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};

use super::args::{Hook, SimulateArgs};
use super::commands::{Commands, ProtocolOf, simulation};
use super::exit::{Exit, LabError};
use super::rig::fresh_seed;
use crate::engine::bench::BenchFile;
use crate::engine::lab::Lab;
use crate::engine::outcome::Cancel;
use crate::engine::simulation::{Background, ControlSocket, FaultInfo, Order, Simulation, ask};
use crate::engine::suite::Protocol;

pub fn run<C: Commands>(args: SimulateArgs) -> anyhow::Result<Exit> {
    if args.list {
        let bench = args.bench.path.as_deref().map(C::load_bench).transpose()?;
        return list::<C>(bench.map(|bench| bench.summary().role).as_deref());
    }
    let bench = Arc::new(C::load_bench(args.bench.required()?)?);
    let (personality, fault) = (args.personality.as_deref(), args.fault.as_slice());
    let seed = args.seed.unwrap_or_else(fresh_seed);
    let device = simulation::<C>(&bench.summary().role, personality, fault, seed)?;
    C::simulate(&args, bench, device)
}

/// The words for a simulated device: `slave (personality standard, seed 1)`.
pub fn describe(role: &str, device: Simulation) -> String {
    format!("{role} ({device}, seed {})", device.seed)
}

/// Keeps a started device running until it is cancelled. `what` says what it is and where.
pub fn serve<C: Commands>(
    args: &SimulateArgs,
    (mut running, lab): (Background, Box<dyn Lab + Send>),
    what: &str,
    cancel: &Cancel,
) -> anyhow::Result<Exit> {
    let open = |path| {
        ControlSocket::open(path, lab, ProtocolOf::<C>::INFO, |path| {
            Ok(Arc::new(C::load_bench(path)?))
        })
    };
    let _control = args.control.as_deref().map(open).transpose()?;
    // The device carries on if nobody reads this.
    writeln!(io::stdout(), "ready: simulated {what}").ok();
    while !cancel.requested() {
        if let Some(why) = running.failure() {
            return Err(LabError(why).into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(Exit::Passed)
}

fn list<C: Commands>(role: Option<&str>) -> anyhow::Result<Exit> {
    let mut faults = C::faults();
    let width = faults.iter().map(|fault| fault.name.len()).max().unwrap_or(0);
    faults.retain(|fault| role.is_none_or(|role| fault.roles.contains(&role)));
    let mut out = io::stdout().lock();
    writeln!(out, "Personalities, which conform (--personality NAME):")?;
    for personality in C::personalities() {
        writeln!(out, "  {:width$}  {}", personality.name, personality.about)?;
    }
    writeln!(out, "\nFaults, with the role and the requirements that each breaks (--fault NAME):")?;
    for FaultInfo { name, about, roles, breaks } in faults {
        let role = if let [only] = roles[..] { only } else { "both" };
        writeln!(out, "  {name:width$}  {role:6}  {about} [{}]", breaks.join(", "))?;
    }
    Ok(Exit::Passed)
}

/// Passes a hook call on to a running simulator, whatever its protocol.
pub fn be_hook(hook: Hook, socket: &Path) -> anyhow::Result<Exit> {
    let env = |name: &str| std::env::var(name).map_err(|_| anyhow!("this hook needs {name} set"));
    let id = || match std::env::var("ISOTEST_ID").unwrap_or_default().trim() {
        // Some variables belong to no connection.
        "" => Ok(0),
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
    let answer = ask(socket, &order).map_err(|error| {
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
