//! Checks and plans relay suites.

use super::injection::{Injection, one_side, variant, within};
use super::names::{self, ADD_FLOWS, ADD_ISOFAST, subject};
use super::step::Step;
use crate::engine::bench::ProtocolInfo;
use crate::engine::suite::{DryRun, Expr, Protocol, Target, Val, check_id};
use crate::isofast::INFO;
use crate::isofast::suite::IsofastProtocol;
use crate::relay::bench::RelayBench;
use crate::relay::requirements::{BLACK_CHANNEL, SAFEETHERNET};

/// What `DryRun::earlier` notes of a test's steps.
const LASTING_FAULT: &str = "lasting fault";
const CLOSED: &str = "closed";

pub struct RelayProtocol;

impl Protocol for RelayProtocol {
    // A relay suite has no `protocol` key, which makes it ISOfast's by name.
    const INFO: &'static ProtocolInfo = &INFO;
    const RULE_SETS: &'static [&'static ProtocolInfo] = &[&INFO, &BLACK_CHANNEL, &SAFEETHERNET];
    const ROLES: &'static [&'static str] = &["relay"];
    const LIVE_NAMES: &'static [(&'static str, Val)] = names::LIVE;
    const TESTS_CITE_REQUIREMENTS: bool = false;
    const CHECKS_EACH_TARGET: bool = true;

    type Bench = RelayBench;
    type Step = Step;
    type Detail = ();

    fn sample_bench(_: &str) -> RelayBench {
        RelayBench::sample(&BLACK_CHANNEL)
    }

    fn bundled_folders(bench: &RelayBench) -> Vec<String> {
        let has_isofast = bench.flows.is_empty() && bench.base.connections().next().is_some();
        let mut files = vec![if has_isofast { "interoperability" } else { BLACK_CHANNEL.name }];
        files.extend((bench.rules.name == SAFEETHERNET.name).then_some(SAFEETHERNET.name));
        files.into_iter().map(|name| format!("relay/{name}.yaml")).collect()
    }

    fn targets(bench: &RelayBench, for_each: Option<&str>, _: bool) -> Vec<Target<()>> {
        let target = |connection| {
            let is_named = subject(bench, connection).is_some() || !bench.flows.is_empty();
            let suffix = (for_each.is_some() && is_named).then(|| format!("@{connection}"));
            Target { connection, suffix: suffix.unwrap_or_default(), detail: () }
        };
        bench.connection_ids().into_iter().map(target).collect()
    }

    fn bench_value(bench: &RelayBench, target: &Target<()>, name: &str) -> Option<Val> {
        names::value(bench, target.connection, name)
    }

    fn bench_names() -> Vec<String> {
        names::built_in()
    }

    fn missing_name(name: &str) -> String {
        names::lack(name).into()
    }

    fn assumptions() -> Vec<&'static str> {
        IsofastProtocol::assumptions()
    }

    fn unmet_assumption(bench: &RelayBench, name: &str) -> Option<String> {
        IsofastProtocol::unmet_assumption(&bench.base, name)
    }

    fn check_step(
        step: &Step,
        names: &mut DryRun<'_>,
        bench: &RelayBench,
        target: &Target<()>,
    ) -> Result<(), String> {
        let place = (bench, target.connection);
        if let Some(lack) = lack_of_connection(step, place) {
            return Err(lack);
        }
        let lookup = |name: &str| names.value(&name.parse().ok()?).ok();
        if let Some(how) = step.tampering() {
            let times = [&how.duration, &how.by];
            let numbers = [&how.count, &how.copies, &how.back, &how.bit, &how.bit_lsb];
            let mut exprs = times.into_iter().chain(numbers).flatten().chain([&how.towards]);
            exprs.try_for_each(|expr: &Expr| names.value(expr).map(drop))?;
            let is_lasting = Injection::of((step, how), place, &lookup)?.is_lasting();
            names.earlier.extend(is_lasting.then_some(LASTING_FAULT));
            return Ok(());
        }
        let has_fault = names.earlier.contains(&LASTING_FAULT);
        match step {
            Step::Restore => names.earlier.retain(|note| *note != LASTING_FAULT),
            Step::ExpectClosed | Step::ExpectOpenUntilTimeout if !has_fault => {
                return Err(
                    "this needs a fault that still lasts: leave out `for` and `count`".into()
                );
            }
            Step::ExpectClosed => names.earlier.push(CLOSED),
            Step::ExpectReopening if has_fault || !names.earlier.contains(&CLOSED) => {
                return Err("`expect_reopening` comes after `expect_closed` and `restore`".into());
            }
            Step::ExpectBytesChecked(_) if has_fault => {
                return Err("`expect_bytes_checked` makes its own faults: `restore` first".into());
            }
            Step::ExpectBytesChecked(sweep) => {
                names.is(&sweep.towards, one_side)?;
                names.is(&sweep.bytes, |bytes| within(bytes, "bytes", 1, 65_535))?;
            }
            Step::Reload(reload) => {
                check_id(&reload.variant)?;
                variant(reload, place, &lookup)?;
            }
            _ => {}
        }
        Ok(())
    }
}

/// What the bench must have before this step can run on one of its connections.
fn lack_of_connection(step: &Step, (bench, id): (&RelayBench, u16)) -> Option<String> {
    let (is_isofast, is_flow) = (subject(bench, id).is_some(), bench.flow_index(id).is_some());
    match step {
        Step::ExpectReopening | Step::Reload(_) => (!is_isofast).then(|| ADD_ISOFAST.into()),
        Step::ExpectOpenUntilTimeout | Step::ExpectBytesChecked(_) => {
            (!is_flow).then(|| ADD_FLOWS.into())
        }
        Step::Restore => None,
        _ if step.tampering().is_some() => {
            step.tampering().filter(|how| how.frame && !is_isofast).map(|_| ADD_ISOFAST.into())
        }
        _ if !is_isofast && !is_flow => Some(format!("{ADD_ISOFAST}, or else {ADD_FLOWS}")),
        Step::ExpectOthersOpen if bench.connection_ids().len() < 2 => {
            Some("`expect_others_open` needs a second connection".into())
        }
        _ => None,
    }
}
