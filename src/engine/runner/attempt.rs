//! One attempt at tests that run together.

use super::cleanup::PendingCleanup;
use super::driver::Driver;
use super::script::{Log, Script, VariableOf};
use super::session::{Session, Task};
use super::stop::{Outcome, Proof, Stop, Suspicion};
use crate::engine::outcome::{Cancel, Failure};
use crate::engine::suite::Planned;

/// How one test's script ended, before the lab's state is weighed in.
pub struct Attempted<V> {
    pub outcome: Outcome,
    pub log: Log,
    /// Why the device could not be put back.
    pub cleanup_error: Option<String>,
    pub cleanup: PendingCleanup<V>,
    /// The device had been silent for a while when the script ended.
    pub silent: bool,
    /// What the passive checker proved, whatever becomes of the outcome.
    pub proven: Option<Failure>,
}

/// Runs each test once, and puts the device back afterwards.
pub fn attempt<D: Driver>(
    session: &Session<D>,
    tests: &[&Planned<'_, D::Protocol>],
    shared: bool,
    cancel: &Cancel,
) -> Vec<Attempted<VariableOf<D>>> {
    let started = session.now();
    let connections: Vec<u16> = tests.iter().map(|test| test.target.connection).collect();
    session.state.borrow_mut().begin_attempt(&connections);
    let ids = tests.iter().map(|test| test.info.id.clone()).collect();
    session.state.borrow_mut().health().account.begin_attempt(started, ids);
    let mut scripts: Vec<_> =
        tests.iter().map(|test| (Script::new(session, test, shared), None)).collect();
    let tasks = scripts.iter_mut().map(|(script, ending)| -> Task<'_> {
        Box::pin(async move {
            let outcome = match script.ensure_lab_offers_enough() {
                Ok(()) => D::run(script).await,
                lacking => lacking,
            };
            *ending = Some((outcome, D::device_is_silent(script)));
            D::release(script);
        })
    });
    session.drive(tasks.collect(), cancel);
    let findings = session.state.borrow_mut().take_findings((started, session.now()));

    let attempted = scripts.into_iter().map(|(mut script, ending)| {
        let (outcome, silent) =
            ending.unwrap_or((Err(Stop::Unsure("the run was interrupted".into())), false));
        let own = script.test.target.connection;
        let is_others = |id: &u16| *id != own && connections.contains(id);
        let findings = findings.iter().filter(|(id, _)| !id.as_ref().is_some_and(is_others));
        // Other rounds may have had accidents that only the checker saw. The attempt cannot pass.
        let findings = findings.filter(|_| !script.has_recovered);
        let (outcome, proven) =
            with_findings(outcome, findings.map(|(_, it)| it.clone()).collect());
        let outcome = outcome.and_then(|()| script.ensure_looks_could_have_failed());
        D::release(&script);
        // Even an interrupted run must not leave the device disabled or reconfigured.
        let cleanup_error = match session.block_on(script.clean_up(), &Cancel::default()) {
            Some(Err(Stop::Broken(why) | Stop::Skipped(why))) => {
                Some(format!("could not put the device back: {why}"))
            }
            _ => None,
        };
        Attempted {
            outcome,
            log: script.log,
            cleanup_error,
            cleanup: script.cleanup,
            silent,
            proven,
        }
    });
    let attempted = attempted.collect();
    session.state.borrow_mut().end_attempt();
    attempted
}

/// What the passive checker saw backs a step's failure, and counts where no step has failed.
fn with_findings(outcome: Outcome, mut findings: Vec<Suspicion>) -> (Outcome, Option<Failure>) {
    findings.sort_by_key(|finding| finding.proof != Proof::Recorded);
    let seen: Vec<Failure> = findings.iter().map(|finding| finding.failure.clone()).collect();
    let with_notes = |mut suspicion: Suspicion| {
        seen.iter().for_each(|finding| suspicion.failure.note_finding(finding));
        suspicion
    };
    let proven: Vec<Failure> = (findings.iter().filter(|finding| finding.proof == Proof::Recorded))
        .map(|finding| finding.failure.clone())
        .collect();
    let outcome = match (outcome, findings.into_iter().next()) {
        (Ok(()), Some(finding)) => Err(finding.into()),
        (Err(Stop::Unsure(_) | Stop::Absent(_)), Some(finding)) if !proven.is_empty() => {
            Err(finding.into())
        }
        (Err(Stop::Failed(mut own)), _) => {
            let backs = |failure: &Failure| failure.requirement == own.failure.requirement;
            if own.proof != Proof::Given && proven.iter().any(backs) {
                own.proof = Proof::Recorded;
            }
            Err(Stop::Failed(own))
        }
        (outcome, _) => outcome,
    };
    (outcome.map_err(|stop| stop.map_suspicion(with_notes)), proven.into_iter().next())
}
