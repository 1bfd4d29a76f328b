//! Conforming devices that differ as far as the manual and the bench's `cycle_time` allow.

use std::time::Duration;

use super::connection::{Connection, Transition};
use super::cycle::{Cycle, Sampling};
use super::device::Device;
use super::quirk::*;
use super::reloading::Reloading;
use super::station::Station;
use crate::isofast::bench::reload::{Effect, Subject};
use crate::isofast::protocol::{Control, Machine, MasterState, Phase, Sorted};
use crate::isofast::wire::ResultCode;

#[derive(Debug)]
pub struct Personality {
    pub name: &'static str,
    pub about: &'static str,
    pub(super) quirks: &'static [Quirk],
}

pub fn find_personality(name: &str) -> anyhow::Result<&'static Personality> {
    super::find_named("personality", name, PERSONALITIES.iter().map(|known| (known.name, known)))
}

pub static PERSONALITIES: &[Personality] = &[
    Personality {
        name: "standard",
        about: "Exact timers, and an answer in the next message",
        quirks: &[],
    },
    Personality {
        name: "closes-on-bad-frame",
        about: "Closes the connection at the first bad frame",
        quirks: quirks![After(|connection, step| {
            // A closed slave has nothing to close, and keeps repeating its CLOSE_ACK.
            if step.is(Sorted::Bad) && step.from.phase() != Phase::Closed {
                connection.machine.interrupt(step.now);
            }
        })],
    },
    Personality {
        name: "falls-silent",
        about: "Sends no message while all of its frames would be IDLE",
        quirks: quirks![Built(|station| station.silent_when_idle = true)],
    },
    Personality {
        name: "repeats-last-frame",
        about: "Keeps sending its last frame where others send IDLE",
        quirks: quirks![Sends(|connection, frame| {
            if !connection.channel().outgoing.is_idle(frame) {
                frame[..].clone_into(&mut connection.memo.sent_frame);
            } else if !connection.memo.sent_frame.is_empty() {
                frame.copy_from_slice(&connection.memo.sent_frame);
            }
        })],
    },
    Personality {
        name: "slow-cycle",
        about: "Sends only at the end of a jittery cycle of up to nearly cycle_time",
        quirks: quirks![Cycles(Cycle { percent: (50, 90), sampling: Sampling::OnArrival })],
    },
    Personality {
        name: "samples-each-cycle",
        about: "Reads its messages and its timers once in each jittery cycle",
        quirks: quirks![Cycles(Cycle { percent: (25, 45), sampling: Sampling::Queued })],
    },
    Personality {
        name: "latest-message-only",
        about: "Looks only at the latest message in each cycle",
        quirks: quirks![Cycles(Cycle { percent: (35, 45), sampling: Sampling::Latest })],
    },
    Personality {
        name: "early-timers",
        about: "Every timer runs out nearly cycle_time early",
        quirks: quirks![
            Timer(Phase::Data, early),
            Timer(Phase::Opening, early),
            Timer(Phase::Waiting, early),
        ],
    },
    Personality {
        name: "late-timers",
        about: "Every timer runs out nearly cycle_time late",
        quirks: quirks![
            Timer(Phase::Data, late),
            Timer(Phase::Opening, late),
            Timer(Phase::Waiting, late),
        ],
    },
    Personality {
        name: "unhurried",
        about: "As master, reopens half a second late, and after CONFIG_DIFFER waits before it retries",
        quirks: quirks![
            Timer(Phase::Waiting, |_, wait| wait + Duration::from_millis(500)),
            After(retry_after_the_wait),
        ],
    },
    Personality {
        name: "preconfigured",
        about: "As slave, starts with the bench's configuration, talks first, and answers a wrong signature with CONFIG_DIFFER if it is configurable",
        quirks: quirks![
            Built(store_configurations),
            Built(|station| station.talking = true),
            Responds(|opening, response| {
                if response.result == ResultCode::CONFIG_MISSMATCH && opening.slave.configurable {
                    response.result = ResultCode::CONFIG_DIFFER;
                }
            }),
        ],
    },
    Personality {
        name: "reads-whole-indication",
        about: "As slave, takes OpenTMO only once every field of the indication has come",
        quirks: quirks![Timer(Phase::Opening, |connection, length| match connection.slave() {
            Some(slave)
                if slave.pieces.len() < slave.channel.session.opening().indication_len() =>
            {
                let is_receiving = slave.state == crate::isofast::protocol::SlaveState::Receiving;
                if is_receiving { Duration::from_secs(32) } else { length }
            }
            _ => length,
        })],
    },
    Personality {
        name: "near-wrap",
        about: "Sequence and message numbers start just short of wrapping, and it never resends",
        quirks: quirks![
            // Only 128 openings can differ so close to the end, and those after a reset must differ too.
            Picks(|random, opening| match opening {
                16..144 => u32::MAX - (37 * opening + 5) % 128,
                _ => random,
            }),
            Built(|station| {
                station.sender.number = station.sender.codec.number_mask().saturating_sub(20);
                station.sender.pacing.resends = 0;
            }),
        ],
    },
    Personality {
        name: "other-source-port",
        about: "Sends from another port than it listens on",
        quirks: quirks![Built(|station| {
            station.sending_route.local.set_port((station.route.local.port() ^ 0x4000).max(1024));
        })],
    },
    Personality {
        name: "safe-values-not-zero",
        about: "Its safe values are 0x5A in every byte, unless the bench states them",
        quirks: quirks![Built(|station| {
            for connection in
                station.each_connection().filter(|it| it.configured.safe_outputs().is_none())
            {
                connection.channel().received.safe_bytes.fill(0x5A);
                connection.channel().received.make_safe();
            }
        })],
    },
    Personality {
        name: "sends-on-change",
        about: "Sends a new frame as soon as ProductionRate allows, and otherwise seven times more slowly",
        quirks: quirks![Built(|station| station.sender.pacing.longest_gap *= 7)],
    },
    Personality {
        name: "rough-reload",
        about: "Loses every connection that a reload may lose",
        quirks: quirks![Reloaded(lose_what_may_be_lost)],
    },
];

/// Nearly `cycle_time`, but no project lets its cycle eat much of a timer.
fn skew(connection: &Connection, length: Duration) -> Duration {
    (connection.cycle_time * 9 / 10).min(length / 4)
}

fn early(connection: &mut Connection, length: Duration) -> Duration {
    length - skew(connection, length)
}

fn late(connection: &mut Connection, length: Duration) -> Duration {
    length + skew(connection, length)
}

fn retry_after_the_wait(connection: &mut Connection, step: &Transition<'_>) {
    let Connection { machine: Machine::Master(master), memo, host, .. } = connection else {
        return;
    };
    if master.control == Control::Disabled {
        memo.flag = false;
    } else if step.entered(MasterState::OpenIndFrag) && step.took_response() {
        master.interrupt(step.now);
        master.awaits_toggle = false;
        memo.flag = true;
    } else if step.entered(MasterState::OpenIndFrag) && std::mem::take(&mut memo.flag) {
        master.open(step.now, true, host);
    }
}

fn store_configurations(station: &mut Station) {
    for connection in station.each_connection() {
        let stored = connection.configured.slave_config.as_ref().map(|config| config.signature);
        if let Some(slave) = connection.slave() {
            slave.setup.stored = stored;
        }
    }
}

fn lose_what_may_be_lost(device: &mut Device, reloading: &Reloading) {
    let now = device.now;
    for connection in device.each_connection().filter(|_| reloading.plan.rejected.is_empty()) {
        if reloading.has(Subject::Isofast(connection.configured.id), Effect::MayBeLost) {
            connection.machine.interrupt(now);
        }
    }
}
