//! One attempt at tests that run together.

use std::time::Duration;

use super::conversation::{Conversation, Offer};
use super::script::{Log, Script};
use super::session::{Session, Task};
use super::stop::{Proof, Step, Stop, Suspicion};
use crate::analysis::Finding;
use crate::outcome::Cancel;
use crate::suite::Planned;
use crate::time::Time;

/// How one test's script ended, before the lab's state is weighed in.
pub struct Attempted {
    pub outcome: Step,
    pub log: Log,
    /// Putting the device back went wrong.
    pub untidy: Option<String>,
    /// The device had been silent for a while when the script ended.
    pub silent: bool,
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
        let mut world = session.world.borrow_mut();
        let judged = world.device_bench();
        world.evidence.take_findings();
        world.evidence.start_checker(&judged);
        for (id, conversation) in &mut world.conversations {
            conversation.parked &= tests.iter().any(|test| test.connection == *id);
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
    session.world.borrow_mut().player = None;
    let findings = session.world.borrow_mut().evidence.take_findings();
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
        let outcome = with_findings(outcome, findings.iter().filter(is_own), during);
        script.let_go();
        // Even an interrupted run must not leave the device disabled or reconfigured.
        let untidy = match session.block_on(script.clean_up(), &Cancel::default()) {
            Some(Err(Stop::Broken(why) | Stop::Skipped(why))) => {
                Some(format!("could not put the device back: {why}"))
            }
            _ => None,
        };
        Attempted { outcome, log: script.log, untidy, silent }
    });
    let attempted = attempted.collect();
    for conversation in session.world.borrow_mut().conversations.values_mut() {
        let parked = conversation.parked;
        conversation.release();
        (conversation.offer, conversation.parked) = (Offer::default(), parked);
    }
    attempted
}

/// What the passive checker saw counts where no step has failed.
fn with_findings<'a>(
    outcome: Step,
    findings: impl Iterator<Item = &'a Finding>,
    during: (Time, Time),
) -> Step {
    let strongest = findings
        .map(|finding| Suspicion::of_finding(finding, during))
        .min_by_key(|s| s.proof != Proof::Given);
    match (outcome, strongest) {
        (Ok(()), Some(suspicion)) => Err(suspicion.into()),
        (Err(Stop::Unsure(_) | Stop::Absent(_)), Some(suspicion))
            if suspicion.proof == Proof::Given =>
        {
            Err(suspicion.into())
        }
        (outcome, _) => outcome,
    }
}

impl Script<'_> {
    fn device_is_silent(&self) -> bool {
        let allowed: Duration = 2 * self.talk(|c| c.tolerance.answer());
        self.now().since(self.latest().time) > allowed
    }

    /// Ends whatever the steps left going, and hands the connection to the background.
    fn let_go(&self) {
        self.resume();
        self.talk(|conversation: &mut Conversation| {
            conversation.release();
            (conversation.offer, conversation.parked) = (Offer::default(), true);
        });
        self.carrier(|channel| channel.changing_spc = None);
        if let Some(spc) = self.spc {
            self.fill_spc(spc, |bytes| bytes.fill(0));
        }
    }
}
