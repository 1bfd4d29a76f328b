//! One attempt at tests that run together.

use std::time::Duration;

use super::cleanup::PendingCleanup;
use super::connection::{Connection, SendOptions};
use super::script::{Log, Script};
use super::session::{Session, Task};
use super::stop::{Outcome, Proof, Stop, Suspicion};
use crate::engine::outcome::{Cancel, Failure};
use crate::isofast::checker::Finding;
use crate::isofast::suite::Planned;

/// How one test's script ended, before the lab's state is weighed in.
pub struct Attempted {
    pub outcome: Outcome,
    pub log: Log,
    /// Putting the device back went wrong.
    pub untidy: Option<String>,
    pub cleanup: PendingCleanup,
    /// The device had been silent for a while when the script ended.
    pub silent: bool,
    /// What the passive checker proved, whatever becomes of the outcome.
    pub proven: Option<Failure>,
}

/// Runs each test once, and puts the device back afterwards.
pub fn attempt(
    session: &Session,
    tests: &[&Planned<'_>],
    shared: bool,
    cancel: &Cancel,
) -> Vec<Attempted> {
    let started = session.now();
    {
        let mut state = session.state.borrow_mut();
        let judged = state.device_bench();
        state.evidence.take_findings();
        state.evidence.start_checker(&judged);
        for (id, connection) in &mut state.connections {
            connection.in_background &= tests.iter().any(|test| test.connection == *id);
        }
    }
    let mut scripts: Vec<_> =
        tests.iter().map(|test| (Script::new(session, test, shared), None)).collect();
    let tasks = scripts.iter_mut().map(|(script, ending)| -> Task<'_> {
        Box::pin(async move {
            let outcome = script.run().await;
            *ending = Some((outcome, script.device_is_silent()));
            script.let_go();
        })
    });
    session.drive(tasks.collect(), cancel);
    session.state.borrow_mut().player = None;
    let findings = session.state.borrow_mut().evidence.take_findings();
    let during = (started, session.now());

    let attempted = scripts.into_iter().map(|(mut script, ending)| {
        let (outcome, silent) =
            ending.unwrap_or((Err(Stop::Unsure("the run was interrupted".into())), false));
        let is_own = |finding: &&Finding| match finding.connection {
            Some(id) if tests.iter().any(|test| test.connection == id) => {
                id == script.test.connection
            }
            _ => true,
        };
        let suspicions = findings.iter().filter(is_own).map(|it| Suspicion::of_finding(it, during));
        let (outcome, proven) = with_findings(outcome, suspicions.collect());
        script.let_go();
        // Even an interrupted run must not leave the device disabled or reconfigured.
        let untidy = match session.block_on(script.clean_up(), &Cancel::default()) {
            Some(Err(Stop::Broken(why) | Stop::Skipped(why))) => {
                Some(format!("could not put the device back: {why}"))
            }
            _ => None,
        };
        Attempted { outcome, log: script.log, untidy, cleanup: script.cleanup, silent, proven }
    });
    let attempted = attempted.collect();
    for connection in session.state.borrow_mut().connections.values_mut() {
        let in_background = connection.in_background;
        connection.release();
        (connection.offer, connection.in_background) = (SendOptions::default(), in_background);
    }
    attempted
}

/// What the passive checker saw backs a step's failure, and counts where no step has failed.
fn with_findings(outcome: Outcome, mut findings: Vec<Suspicion>) -> (Outcome, Option<Failure>) {
    findings.sort_by_key(|finding| finding.proof != Proof::Recorded);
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
    (outcome, proven.into_iter().next())
}

impl Script<'_> {
    fn device_is_silent(&self) -> bool {
        let allowed: Duration = 2 * self.with_connection(|c| c.tolerance.answer());
        self.now().since(self.latest().time) > allowed && !self.has_silenced_the_device()
    }

    /// Ends whatever the steps left going, and hands the connection to the background.
    fn let_go(&self) {
        self.resume();
        self.with_connection(|connection: &mut Connection| {
            connection.release();
            (connection.offer, connection.in_background) = (SendOptions::default(), true);
        });
        self.with_channel(|it| (it.changing_spc, it.at_once, it.number_step) = (None, false, 1));
        if let Some(spc) = self.spc {
            self.fill_spc(spc, |bytes| bytes.fill(0));
        }
    }
}
