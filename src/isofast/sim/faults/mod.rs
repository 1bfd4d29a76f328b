//! Plausible firmware bugs, each made of quirks around the conforming state machines.

mod control;
mod frames;
mod history;
mod isote;
mod load;
mod master_opening;
mod reload;
mod runs;
mod sequence;
mod slave_opening;
mod special_values;
mod timers;
mod variables;

use std::time::Duration;

use super::connection::Connection;
use super::quirk::Quirk;
use super::station::Station;
use crate::engine::time::Time;
use crate::isofast::wire::Role;

#[derive(Debug)]
pub struct Fault {
    pub name: &'static str,
    pub about: &'static str,
    /// The roles in which it shows.
    pub roles: &'static [Role],
    /// Requirements, of which a test must fail at least one.
    pub breaks: &'static [&'static str],
    pub(super) quirks: &'static [Quirk],
}

const BOTH: &[Role] = &Role::ALL;
const MASTER: &[Role] = &[Role::Master];
const SLAVE: &[Role] = &[Role::Slave];

const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 3600);

const fn fault(
    name: &'static str,
    roles: &'static [Role],
    breaks: &'static [&'static str],
    about: &'static str,
    quirks: &'static [Quirk],
) -> Fault {
    Fault { name, about, roles, breaks, quirks }
}

pub fn faults() -> impl Iterator<Item = &'static Fault> + Clone {
    [
        frames::FAULTS,
        sequence::FAULTS,
        timers::FAULTS,
        slave_opening::FAULTS,
        master_opening::FAULTS,
        isote::FAULTS,
        variables::FAULTS,
        control::FAULTS,
        reload::FAULTS,
        runs::FAULTS,
        special_values::FAULTS,
        load::FAULTS,
        history::FAULTS,
        history::OCCASIONAL_FAULTS,
    ]
    .into_iter()
    .flatten()
}

pub fn find_fault(name: &str) -> anyhow::Result<&'static Fault> {
    super::find_named("fault", name, faults().map(|fault| (fault.name, fault)))
}

/// Restarts the timer that is running, if `wrongly` holds.
fn feed_if(connection: &mut Connection, now: Time, wrongly: bool) {
    let timer = &mut connection.channel().timer;
    if wrongly && now < timer.deadline() && timer.started != Time::NEVER {
        timer.started = now;
    }
}

fn close_if(connection: &mut Connection, now: Time, wrongly: bool) {
    if wrongly {
        connection.machine.interrupt(now);
    }
}

fn close_all_if(station: &mut Station, now: Time, wrongly: bool) {
    station.each_connection().for_each(|connection| close_if(connection, now, wrongly));
}

fn set_if<T>(wrongly: bool, place: &mut T, value: T) {
    if wrongly {
        *place = value;
    }
}
