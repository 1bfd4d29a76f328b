//! What the runner asks of a protocol around each attempt, and when the device is away.

use std::collections::BTreeMap;
use std::time::Duration;

use super::script::{Script, StepDriver};
use super::session::Session;
use super::stop::{Outcome, Suspicion};
use crate::engine::outcome::HookCall;
use crate::engine::suite::Planned;
use crate::engine::time::Time;

/// What plain traffic has shown to be wrong with the lab.
#[derive(Clone, Debug)]
pub enum Flaw {
    /// The device or its link keeps going away.
    Outages(String),
    /// Packets reach the device out of order, repeated or damaged.
    Disorder(String),
}

pub trait Driver: StepDriver {
    /// Whether a run begins with the `reset` hook, where the lab has one.
    const STARTS_WITH_RESET: bool = true;

    /// The ids of the connections that tests can run on.
    fn connections(&self) -> Vec<u16>;

    /// How often the connection has come up. One that was given up is tried again when this grows.
    fn times_connected(&self, connection: u16) -> u64;

    /// Finds the device. Returns the connections that cannot be tested, each with what to check.
    async fn first_contact(session: &Session<Self>) -> BTreeMap<u16, String>;

    /// Waits for a connection to answer again, and restarts the device if that is needed and
    /// allowed. Returns whether it answers, and the hook call if there was one.
    async fn recover(
        session: &Session<Self>,
        connection: u16,
        may_reset: bool,
    ) -> (bool, Option<HookCall>);

    /// Runs plain traffic for about this long, to see whether the lab could have caused a failure.
    async fn check_lab(
        session: &Session<Self>,
        length: Duration,
        hooks: &mut Vec<HookCall>,
    ) -> Option<Flaw>;

    /// Ends the run's connections in order.
    async fn disconnect(session: &Session<Self>);

    /// Whether a reset that takes this long gets the device ready for the test sooner than waiting.
    fn reset_is_quicker(&self, _test: &Planned<'_, Self::Protocol>, _reset_time: Duration) -> bool {
        false
    }

    /// Starts an attempt on these connections, with the passive checker reading along.
    fn begin_attempt(&mut self, connections: &[u16]);

    /// Runs the test's steps, with whatever the protocol checks before and after them.
    async fn run(script: &mut Script<'_, Self>) -> Outcome {
        script.steps(&script.test.test.steps).await
    }

    /// Whether the device has sent nothing for a while, although it should have.
    fn device_is_silent(script: &Script<'_, Self>) -> bool;

    /// Ends whatever the script's steps left going. It may be called more than once.
    fn release(script: &Script<'_, Self>);

    /// What the passive checker has against the device since `begin_attempt`, by connection.
    fn take_findings(&mut self, during: (Time, Time)) -> Vec<(Option<u16>, Suspicion)>;

    /// Ends an attempt, after the device has been put back.
    fn end_attempt(&mut self) {}
}
