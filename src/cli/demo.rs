//! `isotest demo`.

use std::sync::Arc;
use std::sync::mpsc::channel;

use anyhow::bail;

use super::commands::{Bench, Commands, ProtocolOf, find_fault, simulation};
use super::exit::Exit;
use super::reporting::{self, ReportArgs};
use super::rig::fresh_seed;
use super::signals;
use crate::engine::outcome::{Event, RunEnd, Verdict};
use crate::engine::runner::Options;
use crate::engine::simulation::{FaultInfo, Simulation};
use crate::engine::suite::{Planned, Protocol, Selection, Suite, plan};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The protocol: isofast (the default), profibus-dp or cip-safety
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<String>,
    /// Show what a failure looks like, with a fault from `isotest simulate --list`
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run<C: Commands>(args: Args) -> anyhow::Result<Exit> {
    let fault = args.fault.as_deref().map(find_fault::<C>).transpose()?;
    let shows = |role: &&&str| fault.as_ref().is_none_or(|fault| fault.roles.contains(role));
    let roles = ProtocolOf::<C>::ROLES.iter().filter(shows);
    let cancel = signals::cancel_on_signal()?;
    let reporting = reporting::start(&args.report, ProtocolOf::<C>::INFO, cancel.clone())?;
    let (seed, mut end) = (fresh_seed(), RunEnd::default());
    for role in roles.take(if fault.is_some() { 1 } else { usize::MAX }) {
        let device = simulation::<C>(role, None, args.fault.as_slice(), seed)?;
        let bench = C::demo_bench(role).map(Arc::new)?;
        let suites = Suite::bundled(&*bench)?;
        let mut tests = Selection::default().apply(plan(&suites, &*bench, false, &[])?);
        match &fault {
            Some(fault) => tests = tests_that_show::<C>(fault, device, &bench, tests)?,
            None => {
                tests.retain(|test| C::DEMO_TESTS.iter().any(|name| test.group.ends_with(name)))
            }
        }
        let rig = C::connect_demo(&bench, device)?;
        let start = rig.start(Some(device), seed, &suites, &tests);
        reporting.events().send(Event::RunStarted(Box::new(start))).ok();
        let options = Options { seed, fail_fast: false, cancel: cancel.clone() };
        end = rig.run(&tests, reporting.events(), options).after(end);
        if end.stopped.is_some() {
            break;
        }
    }
    reporting.events().send(Event::RunFinished(end)).ok();
    reporting.finish()
}

/// The first test that the fault fails, found in virtual time, after one that shows data flowing.
fn tests_that_show<'a, C: Commands>(
    fault: &FaultInfo,
    device: Simulation,
    bench: &Arc<Bench<C>>,
    mut tests: Vec<Planned<'a, ProtocolOf<C>>>,
) -> anyhow::Result<Vec<Planned<'a, ProtocolOf<C>>>> {
    let mut suspects = tests.clone();
    suspects
        .retain(|test| test.info.requirements.iter().any(|id| fault.breaks.contains(&id.as_str())));
    suspects.sort_by_key(|test| test.info.requirements[0] != fault.breaks[0]);
    let (sender, events) = channel();
    let options = Options { seed: device.seed, fail_fast: true, ..Options::default() };
    C::connect_simulated(bench, device)?.run(&suspects, sender, options);
    let failed = events.try_iter().find_map(|event| match event {
        Event::TestFinished { result, .. } if result.verdict == Verdict::Fail => {
            Some(result.info.id)
        }
        _ => None,
    });
    let Some(failed) = failed else {
        bail!(
            "the demo's bench cannot show `{}`: try `isotest run --simulated --fault` with a fuller one",
            fault.name
        );
    };
    tests.retain(|test| test.group.ends_with(C::DEMO_TESTS[0]) || test.info.id == failed);
    tests.sort_by_key(|test| test.info.id == failed);
    Ok(tests)
}
