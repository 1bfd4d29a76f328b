//! `read`: looking at a device variable, at a time when a wrong value would show.

use std::time::Duration;

use crate::engine::bench::VariableInfo;
use crate::engine::runner::script::{Script, StepDriver, VariableOf};
use crate::engine::runner::stop::{Outcome, Proof, Stop, Suspicion};
use crate::engine::suite::Val;
use crate::engine::suite::step::Read;
use crate::engine::time::{Human, Time, Window};

/// A value that misses its deadline is followed this long, to report when it came.
const FOLLOWED_FOR: Duration = Duration::from_secs(1);

/// One read. The device had the value at some time between `began` and `ended`.
struct Look {
    value: Val,
    began: Time,
    ended: Time,
    /// What the step asks for, if the value is not that.
    missed: Option<String>,
    is_forbidden: bool,
}

/// The time from which the value must hold.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub time: Time,
    /// What the report counts from, and that in words.
    pub origin: Time,
    pub origin_name: &'static str,
}

impl Deadline {
    pub fn describe(&self, time: Time) -> String {
        format!("{} after {}", Human(time.since(self.origin)), self.origin_name)
    }
}

fn is_one_of(value: &Val, list: &Val) -> bool {
    list.items().iter().any(|item| item.compare(value).is_ok_and(|order| order.is_eq()))
}

impl<D: StepDriver> Script<'_, D> {
    pub(super) fn deadline(
        &self,
        by: Option<Duration>,
        within: Option<Duration>,
    ) -> Option<Deadline> {
        let last_valid = self.session.state.borrow().last_valid_sent(self.id).time;
        let from = |origin, origin_name| {
            move |length| Deadline { time: origin + length, origin, origin_name }
        };
        let by = by.map(from(last_valid, "the last valid frame"));
        by.or(within.map(from(self.now(), "the step began")))
    }

    pub(super) async fn read(&mut self, read: &Read<VariableOf<D>>) -> Outcome {
        let Some(assumes) = self.assumptions_of_step(&read.assumes) else { return Ok(()) };
        let (timing, began, was_exchanging) = (self.timing(), self.now(), D::is_exchanging(self));
        let time = |expr| self.maybe(expr, Val::duration);
        let deadline = self.deadline(time(&read.by)?, time(&read.within)?);
        let window = self.deadline(time(&read.before)?, None);
        let window_end = window.map_or(Time::NEVER, |window| window.time - timing.early);
        // A variable may lag the wire, so only a read that begins after this shows it to be wrong.
        let lag = 3 * timing.variable_lag + 2 * timing.period;
        let decisive = deadline.map_or(began, |deadline| deadline.time) + lag;
        let in_time = decisive + 2 * timing.settle;

        let mut look = self.first_look(read, deadline).await?;
        let was_wrong = look.missed.is_some();
        let is_proof = |look: &Look| look.is_forbidden && deadline.is_none();
        let mut wrong_in_window = None;
        while look.missed.is_some()
            && !is_proof(&look)
            && look.began < decisive
            && look.ended <= window_end
        {
            self.sleep(timing.period).await;
            wrong_in_window = Some(std::mem::replace(&mut look, self.look(read).await?));
        }
        let is_late = look.ended > window_end && !is_proof(&look);
        let look = wrong_in_window.filter(|_| is_late && look.missed.is_some()).unwrap_or(look);
        if was_exchanging && !is_proof(&look) {
            D::ensure_connected(self, "the connection to stay open")?;
        }
        if look.missed.is_some() && (is_proof(&look) || look.ended <= window_end) {
            let mut suspicion = self.report_wrong_value(read, &look, deadline).await?;
            suspicion.delays_from = deadline.map_or(began, |it| it.origin) - 4 * timing.settle;
            suspicion.proof = if is_proof(&look) { Proof::Given } else { Proof::Repetition };
            let requirement = read.requirement.as_deref().map(String::as_str);
            return Err(suspicion.assuming(assumes).citing(requirement).into());
        }

        read.name.iter().for_each(|name| self.define(name, look.value.clone()));
        let variable: VariableInfo = read.variable.into();
        if deadline.is_none() && (window.is_some() || read.never.is_some()) {
            self.relies_on_hearing(began - timing.settle, look.ended);
        }
        if let Some(window) = window.filter(|_| is_late) {
            let state = format!("the state lasts until {}", window.describe(window.time));
            self.looked_too_late(variable, &look, window_end, state);
        }
        if let Some(deadline) = deadline.filter(|_| !is_late) {
            let allowed = Window { min: None, max: Some(in_time.since(deadline.origin)) };
            let seen = look.ended.since(deadline.origin);
            self.measured(&format!("{variable}_seen_after"), seen, None, allowed).stimulus = true;
            if look.ended > in_time {
                let due = format!("the value must be seen {}", deadline.describe(in_time));
                self.looked_too_late(variable, &look, in_time, due);
            }
        } else if was_wrong && !was_exchanging && !is_late && look.ended > in_time {
            // With no data flowing, a timer may have cleared what the first read saw.
            self.cannot_pass(Stop::Unsure(format!(
                "`{variable}` was wrong at first, and a read takes too long to tell that from lag"
            )));
        }
        Ok(())
    }

    /// Returns the first right value ahead of the deadline, or else what a read at it finds.
    async fn first_look(
        &mut self,
        read: &Read<VariableOf<D>>,
        deadline: Option<Deadline>,
    ) -> Outcome<Look> {
        let earliest = self.now() + self.timing().variable_lag;
        let due = deadline.map_or(earliest, |deadline| deadline.time.max(earliest));
        // Each pause is half of the time left, and no read may hold up the one at the deadline.
        while let Some(takes) = self.session.quickest_read()
            && due.since(self.now()) > 4 * takes.max(self.timing().variable_lag)
        {
            self.sleep(due.since(self.now()) / 2).await;
            let look = self.look(read).await?;
            if look.missed.is_none() {
                return Ok(look);
            }
        }
        self.sleep(due.since(self.now())).await;
        self.look(read).await
    }

    async fn look(&mut self, read: &Read<VariableOf<D>>) -> Outcome<Look> {
        let (began, id) = (self.now(), D::variable_id(self, read.variable));
        let value = D::read(self, read.variable, id).await?;
        self.session.note_read(self.now().since(began));
        let list = |expr| self.maybe(expr, |values| Ok(values.clone()));
        let forbidden = list(&read.never)?.filter(|list| is_one_of(&value, list));
        let allowed = list(&read.equals)?.filter(|list| !is_one_of(&value, list));
        let is_forbidden = forbidden.is_some();
        let missed = forbidden.map(|list| format!("not to be {list}"));
        let missed = missed.or(allowed.map(|list| format!("to be {list}")));
        Ok(Look { value, began, ended: self.now(), missed, is_forbidden })
    }

    async fn report_wrong_value(
        &mut self,
        read: &Read<VariableOf<D>>,
        look: &Look,
        deadline: Option<Deadline>,
    ) -> Outcome<Suspicion> {
        let (variable, shown): (VariableInfo, _) = (read.variable.into(), self.latest());
        let mut expected = format!("`{variable}` {}", look.missed.as_deref().unwrap_or_default());
        let (mut actual, mut overdue) = (format!("it was {}", look.value), Duration::ZERO);
        if let Some(deadline) = deadline {
            let (mut wrong_at, mut right_at) = (look.began, None);
            while right_at.is_none() && self.now() < look.began + FOLLOWED_FOR {
                self.sleep(self.now().since(deadline.time) / 4).await;
                match self.look(read).await? {
                    Look { missed: None, ended, .. } => right_at = Some(ended),
                    Look { began, .. } => wrong_at = began,
                }
            }
            let changed = |at: Time| format!(", and right by {}", Human(at.since(deadline.origin)));
            let changed = right_at.map(changed).unwrap_or_default();
            expected = format!("{expected} from {}", deadline.describe(deadline.time));
            actual =
                format!("it was still {} {}{changed}", look.value, deadline.describe(wrong_at));
            overdue = wrong_at.since(deadline.time);
        }
        let mut suspicion = self.suspect(expected, actual, &[shown]);
        suspicion.during.0 = self.started;
        suspicion.margin = overdue.max(2 * suspicion.margin);
        Ok(suspicion)
    }

    /// Keeps the attempt from passing. Another is made only if this lab has read quickly enough.
    fn looked_too_late(&mut self, variable: VariableInfo, look: &Look, limit: Time, need: String) {
        let quickest = self.session.quickest_read().unwrap_or_default();
        let why = format!(
            "{need}, and reading `{variable}` took {}",
            Human(look.ended.since(look.began))
        );
        self.cannot_pass(match look.began + quickest <= limit {
            true => Stop::Unsure(why),
            false => Stop::Skipped(format!("{why}: that takes a faster way to reach it")),
        });
    }
}
