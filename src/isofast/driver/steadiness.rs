//! Watches one IsoTE connection for pauses, and for what belongs in the account of the whole run.

use std::collections::BTreeMap;
use std::time::Duration;

use super::connection::{Connection, Flow, Loss, LossCause, Phase};
use crate::engine::runner::{Blame, Health, Incident, Stamp};
use crate::engine::suite::step::IncidentKind;
use crate::engine::time::Time;
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::Role;

/// A device that mostly counts in ones has this many messages between two skipped numbers.
const RARE_SKIP: u32 = 8;
const LARGEST_SKIP: u32 = 4;
/// The number of idle messages before a device falls silent may vary by this much.
const SURELY_IDLING: u32 = 2;
/// This many long gaps in a row are a slower pace, and no pauses.
const SLOW_PACE: u32 = 3;

/// What a connection was like at the device's previous message.
#[derive(Clone, Copy, Default)]
struct Earlier {
    answers: u64,
    losses: u64,
    openings: u64,
    settle: Duration,
    /// Only valid frames were flowing, in a phase that the device has no reason to end.
    was_calm: bool,
    was_in_data: bool,
    /// When the harness last sent it something wrong, or told the device to change.
    provoked: Time,
}

/// A long silence, until the messages after it show whether the network had held them back.
#[derive(Clone, Copy)]
struct Silence {
    start: Stamp,
    end: Time,
    messages_since: u32,
    blame: Blame,
}

/// How the device takes wrong frames. One that closes on them also closes on a reordered message.
#[derive(Clone, Copy, Default)]
pub struct Rejections {
    pub survived: u64,
    pub closed: u64,
}

/// A new message from the device.
pub struct Heard<'a> {
    pub stamp: Stamp,
    /// How far its number is from the last, where that says something.
    pub step: Option<i64>,
    /// A frame outside the data phase differs from the one in the message before.
    pub has_new_frame: bool,
    pub tolerance: Tolerance,
    pub connections: &'a BTreeMap<u16, Connection>,
    pub rejections: Rejections,
    /// No hook has changed the device during the running tests, so incidents count.
    pub is_undisturbed: bool,
    pub is_only_channel: bool,
}

#[derive(Clone, Default)]
pub struct Steadiness {
    earlier: Vec<(u16, Earlier)>,
    pub last: Option<Stamp>,
    last_sent: Time,
    /// The usual time between new messages, and the latest.
    usual_gap: Duration,
    previous_gap: Duration,
    unchanged_in_a_row: u32,
    long_gaps_in_a_row: u32,
    /// The device sends at its pace although it has no new frame, so its silence is a pause.
    pub is_cyclic: bool,
    /// How many messages in a row have held nothing but idle frames.
    idle_in_a_row: u32,
    /// The device has fallen silent between a connection's end and the next opening, after this
    /// many such messages.
    pub falls_silent_after: Option<u32>,
    /// The device sends although nothing reaches it, so a cut towards it cannot silence it.
    sends_unprompted: bool,
    /// At the last message, a connection stood that could not end before the next was due.
    pub owes_message: bool,
    silence: Option<Silence>,
    /// Freezes that are the device's once it is known to send unprompted.
    unconfirmed: Vec<Stamp>,
    counted_in_a_row: u32,
}

impl Steadiness {
    pub fn new(connections: impl Iterator<Item = u16>) -> Steadiness {
        let earlier = connections.map(|id| (id, Earlier::default())).collect();
        Steadiness { earlier, ..Steadiness::default() }
    }

    /// Keeps what is known of the device through a reload.
    pub fn carry_over(&mut self, old: &Steadiness) {
        *self = Steadiness { earlier: std::mem::take(&mut self.earlier), ..old.clone() };
    }

    /// When a device that sends at least `least_gap` apart is likely to send again.
    pub fn next_expected(&self, least_gap: Duration) -> Option<Time> {
        Some(self.last.filter(|_| self.usual_gap >= least_gap)?.time + self.usual_gap)
    }

    pub fn sent(&mut self, time: Time) {
        self.last_sent = time;
    }

    /// Notes that a connection, or with `None` each of them, has been given a reason to end.
    pub fn provoke(&mut self, connection: Option<u16>, time: Time) {
        let meant = self.earlier.iter_mut().filter(|(id, _)| connection.is_none_or(|it| it == *id));
        meant.for_each(|(_, earlier)| earlier.provoked = time);
    }

    /// Takes a new message, after the connections have.
    pub fn hear(&mut self, heard: &Heard<'_>, health: &mut Health) {
        let now = heard.stamp.time;
        if !heard.is_undisturbed {
            self.provoke(None, now);
        }
        if let (Some(last), Some(step)) = (self.last.replace(heard.stamp), heard.step) {
            self.follow_silence(now, health);
            let gap = now.since(last.time);
            if gap <= heard.tolerance.answer() {
                self.learn_pace(gap, heard, health);
                self.follow_idling(heard);
                self.follow_numbers(step, gap, heard, health);
            } else {
                self.judge_long_gap(last, step, heard, health);
            }
            self.previous_gap = gap;
        }
        self.follow_connections(heard, health);
    }

    fn each<'a>(
        &'a self,
        heard: &'a Heard<'_>,
    ) -> impl Iterator<Item = (&'a Earlier, &'a Connection)> {
        self.earlier.iter().filter_map(|(id, earlier)| Some((earlier, heard.connections.get(id)?)))
    }

    fn judge_long_gap(&mut self, last: Stamp, step: i64, heard: &Heard<'_>, health: &mut Health) {
        let (now, gap) = (heard.stamp.time, heard.stamp.time.since(last.time));
        self.long_gaps_in_a_row =
            if step == 1 { self.long_gaps_in_a_row.saturating_add(1) } else { 0 };
        self.is_cyclic &= self.long_gaps_in_a_row < SLOW_PACE;
        if self.is_pause(gap, heard) {
            health.note_pause(last.time, now);
            self.begin_silence(last, step, heard);
        } else if self.falls_silent_after.is_none() && self.spans_a_closing(gap, heard) {
            // The first such silence may be a pause that happened to end with an opening.
            self.falls_silent_after = Some(self.idle_in_a_row);
            health.note_pause(last.time, now);
        }
        (self.idle_in_a_row, self.unchanged_in_a_row) = (0, 0);
    }

    fn learn_pace(&mut self, gap: Duration, heard: &Heard<'_>, health: &mut Health) {
        self.long_gaps_in_a_row = 0;
        self.usual_gap =
            if self.usual_gap.is_zero() { gap } else { (7 * self.usual_gap + gap) / 8 };
        if !self.is_cyclic {
            let unchanged = !heard.has_new_frame
                && self.each(heard).all(|(earlier, c)| {
                    (c.counts.answers, c.counts.losses, c.counts.openings)
                        == (earlier.answers, earlier.losses, earlier.openings)
                });
            self.unchanged_in_a_row = if unchanged { self.unchanged_in_a_row + 1 } else { 0 };
            self.is_cyclic = self.unchanged_in_a_row >= 2;
        }
        let is_master = || self.each(heard).any(|(_, c)| c.harness == Role::Slave);
        let is_unprompted =
            heard.stamp.time.since(self.last_sent) > 3 * heard.tolerance.round_trip();
        if !self.sends_unprompted && self.is_cyclic && (is_unprompted || is_master()) {
            self.sends_unprompted = true;
            self.unconfirmed.drain(..).for_each(|start| health.account.blame_device(start));
        }
    }

    /// A device that goes on idling where it once fell silent had only paused then.
    fn follow_idling(&mut self, heard: &Heard<'_>) {
        let is_idle = self.each(heard).all(|(_, c)| c.receiving.is_idle(&c.showing));
        self.idle_in_a_row = if is_idle { self.idle_in_a_row.saturating_add(1) } else { 0 };
        self.falls_silent_after.take_if(|count| self.idle_in_a_row > *count + SURELY_IDLING);
    }

    /// Whether the device had to send during this gap. It need not while it has no connection, nor
    /// ever if it sends only new frames.
    fn is_pause(&self, gap: Duration, heard: &Heard<'_>) -> bool {
        let response = |earlier: &Earlier, c: &Connection| {
            (c.counts.answers > earlier.answers).then(|| heard.stamp.time.since(c.fed.stamp.time))
        };
        let is_beginning = |c: &Connection| c.handshake.step <= 1 && !c.has_sent_data();
        if self.each(heard).all(|(earlier, _)| gap <= earlier.settle) {
            return false;
        }
        if !self.is_cyclic {
            return self.each(heard).any(|(earlier, c)| {
                let was_waiting = earlier.was_calm && c.flow != Flow::Held && !c.my_turn;
                let waited = heard.stamp.time.since(c.fed.stamp.time);
                let is_slow = !is_beginning(c)
                    && (was_waiting || response(earlier, c).is_some())
                    && waited > earlier.settle;
                let was_given_up = c.counts.losses > earlier.losses
                    && c.lost.or(c.lost_before).is_some_and(|loss| {
                        loss.cause == LossCause::Unanswered
                            && loss.starved <= c.tolerance.round_trip()
                    });
                is_slow || was_given_up && self.owes_message
            });
        }
        let opens_promptly = self.each(heard).any(|(earlier, c)| match c.harness {
            Role::Slave => c.counts.openings > earlier.openings,
            Role::Master => {
                is_beginning(c) && heard.stamp.time.since(c.fed.stamp.time) <= earlier.settle
            }
        });
        !opens_promptly || self.each(heard).any(|(_, c)| c.flow != Flow::Held && c.in_data())
    }

    fn spans_a_closing(&self, gap: Duration, heard: &Heard<'_>) -> bool {
        heard.is_undisturbed
            && self.each(heard).any(|(earlier, c)| {
                gap > earlier.settle
                    && (c.counts.losses > earlier.losses || c.counts.openings > earlier.openings)
            })
    }

    fn begin_silence(&mut self, start: Stamp, step: i64, heard: &Heard<'_>) {
        let (end, length) = (heard.stamp.time, heard.stamp.time.since(start.time));
        let is_outage = self.each(heard).any(|(_, c)| length >= c.outage());
        if !(self.owes_message && is_outage) {
            return;
        }
        let ends_a_connection = self.each(heard).any(|(_, c)| length >= c.spec.active_wdt);
        let could_show_a_burst = length >= 4 * self.usual_gap;
        let is_device = step == 1 && ends_a_connection && could_show_a_burst;
        let blame = if is_device { Blame::Device } else { Blame::Unknown };
        self.silence = Some(Silence { start, end, messages_since: 0, blame });
    }

    /// A network that has held messages back delivers them in a burst.
    fn follow_silence(&mut self, now: Time, health: &mut Health) {
        self.silence.iter_mut().for_each(|silence| silence.messages_since += 1);
        let Some(silence) = self.silence.take_if(|it| it.messages_since == 2) else { return };
        let is_burst = now.since(silence.end) < self.usual_gap / 2;
        let mut blame = if is_burst { Blame::Unknown } else { silence.blame };
        if blame == Blame::Device && !self.sends_unprompted {
            self.unconfirmed.push(silence.start);
            blame = Blame::Unknown;
        }
        let (start, length) = (silence.start, silence.end.since(silence.start.time));
        health.account.note(Incident { kind: IncidentKind::Freeze, start, length, blame });
    }

    /// A lost message leaves a gap in time as well. A number that is missing without one was never sent.
    fn follow_numbers(&mut self, step: i64, gap: Duration, heard: &Heard<'_>, health: &mut Health) {
        let in_a_row = self.counted_in_a_row;
        self.counted_in_a_row = if step == 1 { in_a_row.saturating_add(1) } else { 0 };
        let is_usual = |gap: Duration| gap.abs_diff(self.usual_gap) < self.usual_gap / 4;
        let is_skip = (2..=LARGEST_SKIP.into()).contains(&step)
            && is_usual(gap)
            && is_usual(self.previous_gap)
            && heard.is_only_channel;
        if step < 0 && in_a_row > 0 {
            note_stale_message(heard.stamp, health);
        } else if is_skip && in_a_row >= RARE_SKIP && heard.is_undisturbed {
            let is_sound = !health.lossy && !health.has_reordered();
            let blame = if is_sound { Blame::Device } else { Blame::DeviceIfPeriodic };
            note(IncidentKind::SkippedMessage, heard.stamp, blame, health);
        }
    }

    fn follow_connections(&mut self, heard: &Heard<'_>, health: &mut Health) {
        let (now, tolerance) = (heard.stamp.time, heard.tolerance);
        self.owes_message = false;
        for (id, earlier) in &mut self.earlier {
            let Some(c) = heard.connections.get(id) else { continue };
            let is_unprovoked = |fed: Stamp| fed.time > earlier.provoked + 2 * earlier.settle;
            if c.counts.losses > earlier.losses
                && earlier.was_calm
                // After a lost message of an opening, the device may be running another timer.
                && (earlier.was_in_data || !health.lossy)
                && let Some(loss) = c.lost.or(c.lost_before).filter(|it| is_unprovoked(it.fed))
            {
                // The frame may have started a shorter timer than the one that ran before it.
                note_closing(Loss { timer: loss.timer.min(c.timer()), ..loss }, heard, health);
            }
            let has_begun = c.is_live() && (c.handshake.step > 1 || c.has_sent_data());
            self.owes_message |= has_begun
                && heard.is_undisturbed
                && now + 3 * tolerance.answer() < c.answered.time + c.timer()
                && (is_unprovoked(c.fed.stamp) || heard.rejections.are_tolerated());
            // A master may end an opening as soon as it has seen a piece of a refusal.
            let awaits_verdict = c.harness == Role::Slave && c.phase != Phase::Indication;
            earlier.was_in_data = c.in_data();
            earlier.was_calm = c.in_data() || has_begun && !awaits_verdict;
            (earlier.answers, earlier.losses) = (c.counts.answers, c.counts.losses);
            (earlier.openings, earlier.settle) = (c.counts.openings, c.settle());
        }
    }
}

impl Rejections {
    fn are_tolerated(self) -> bool {
        self.survived > 10 * self.closed
    }
}

fn note(kind: IncidentKind, start: Stamp, blame: Blame, health: &mut Health) {
    health.account.note(Incident { kind, start, length: Duration::ZERO, blame });
}

/// A network can repeat a message late too, but it keeps no period.
pub fn note_stale_message(stamp: Stamp, health: &mut Health) {
    note(IncidentKind::StaleMessage, stamp, Blame::DeviceIfPeriodic, health);
}

/// No loss explains a closing that comes before the timer could have run out, counted from the last
/// frame that the device has answered.
fn note_closing(loss: Loss, heard: &Heard<'_>, health: &mut Health) {
    let (tolerance, since_fed) = (heard.tolerance, loss.stamp.time.since(loss.fed.time));
    let margin = tolerance.early() + tolerance.standoff();
    let follows_pause = health.pause_between(loss.fed.time, loss.stamp.time).is_some();
    if loss.starved + margin > loss.timer * 3 / 4 || follows_pause {
        return;
    }
    let since_answered =
        if loss.starved == since_fed { since_fed } else { since_fed + loss.starved };
    let blame = if loss.cause == LossCause::Unanswered || since_answered + margin > loss.timer {
        Blame::Unknown
    } else if heard.rejections.are_tolerated() && !health.has_reordered() {
        Blame::Device
    } else {
        Blame::DeviceIfPeriodic
    };
    note(IncidentKind::Closing, loss.stamp, blame, health);
}
