//! What the runner remembers from one test to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::Sender;
use std::time::Duration;

use super::cleanup::PendingCleanup;
use super::driver::{Driver, Flaw};
use super::script::VariableOf;
use super::session::Session;
use crate::engine::lab::Lab;
use crate::engine::outcome::{Cancel, Event};
use crate::engine::time::Time;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub seed: u64,
    pub fail_fast: bool,
    pub cancel: Cancel,
}

/// What plain traffic has shown.
pub enum LabStatus {
    /// Plain traffic has been sound for this long.
    Sound(Duration),
    Flawed(Flaw, Time),
}

pub struct Runner<D: Driver> {
    pub(super) session: Session<D>,
    pub(super) options: Options,
    pub(super) contacted: bool,
    /// Connections that cannot be tested: why, and how often they had connected by then.
    pub(super) untestable: BTreeMap<u16, (String, u64)>,
    /// Requirements that the device has been shown to break.
    pub(super) broken: BTreeSet<String>,
    pub(super) lab_status: LabStatus,
    pub(super) cleanup: PendingCleanup<VariableOf<D>>,
    /// How often the pending clean-up has been tried again.
    pub(super) cleanup_retries: u32,
    pub(super) stopped: Option<String>,
}

impl<D: Driver> Runner<D> {
    pub fn new(
        driver: D,
        transport: D::Transport,
        lab: Box<dyn Lab>,
        events: Sender<Event>,
        options: Options,
    ) -> Self {
        Runner {
            session: Session::new(driver, transport, lab, events),
            options,
            contacted: false,
            untestable: BTreeMap::new(),
            broken: BTreeSet::new(),
            lab_status: LabStatus::Sound(Duration::ZERO),
            cleanup: PendingCleanup::default(),
            cleanup_retries: 0,
            stopped: None,
        }
    }

    /// No further test will run.
    pub fn has_stopped(&self) -> bool {
        self.stopped.is_some() || self.options.cancel.requested()
    }

    pub fn now(&self) -> Time {
        self.session.now()
    }

    pub(super) fn give_up_on(&mut self, id: u16, why: String) {
        let connects = self.session.state.borrow().times_connected(id);
        self.untestable.insert(id, (why, connects));
    }
}
