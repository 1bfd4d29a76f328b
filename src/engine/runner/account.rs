//! The account of a whole run: what went wrong between or beside the tests, and how often.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::evidence::Stamp;
use crate::engine::suite::step::IncidentKind;
use crate::engine::time::{Human, Time};

const ENTRIES_KEPT: usize = 4096;
/// One accident shows on every connection, at nearly the same time.
const SAME_ACCIDENT: Duration = Duration::from_millis(100);
/// This many incidents that only the device explains are a fault.
const REPEATS: usize = 3;
/// This many are a fault if they keep a period, which the lab's accidents do not.
const PERIODIC_REPEATS: usize = 4;
const SHORTEST_PERIOD: Duration = Duration::from_millis(500);
/// An interval fits a period if it is off by no more than this share of it.
const PERIOD_TOLERANCE: f64 = 0.025;

/// Who can have caused an incident, by the evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Blame {
    /// The network or the harness explains it just as well.
    Unknown,
    /// Only a rare accident of the lab explains it otherwise.
    DeviceIfPeriodic,
    Device,
}

#[derive(Clone, Copy, Debug)]
pub struct Incident {
    pub kind: IncidentKind,
    /// The packet at which it began.
    pub start: Stamp,
    pub length: Duration,
    pub blame: Blame,
}

struct Entry {
    incident: Incident,
    /// The ids of the tests that were running.
    tests: Rc<[String]>,
}

/// What the account holds about one kind of incident.
pub struct Assessment {
    pub is_fault: bool,
    /// Some incident can only be the device's doing.
    pub blames_device: bool,
    /// How often it happened, when, and with what period.
    pub description: String,
    pub last: Stamp,
    /// The time after the last incident within which another could settle the matter.
    pub next_within: Option<Duration>,
}

#[derive(Default)]
pub struct Account {
    entries: VecDeque<Entry>,
    /// When the harness itself stood still, and for how long.
    stalls: VecDeque<(Time, Duration)>,
    running: Rc<[String]>,
    started: Option<Time>,
    /// When plain traffic began to watch for each kind.
    watched_since: Vec<(IncidentKind, Time)>,
    has_failed_test: bool,
    /// Kinds that a test has failed, and that need no warning.
    failed: Vec<IncidentKind>,
}

pub(super) fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == ENTRIES_KEPT {
        queue.pop_front();
    }
    queue.push_back(item);
}

impl Account {
    pub fn note(&mut self, incident: Incident) {
        let last = self.entries.iter_mut().rev().find(|it| it.incident.kind == incident.kind);
        match last.map(|entry| &mut entry.incident) {
            Some(last) if incident.start.time < last.start.time + last.length + SAME_ACCIDENT => {
                let end = incident.start.time + incident.length;
                last.length = last.length.max(end.since(last.start.time));
                last.blame = last.blame.max(incident.blame);
            }
            _ => push_bounded(&mut self.entries, Entry { incident, tests: self.running.clone() }),
        }
    }

    /// Puts the incident that began at this packet down to the device, on later evidence.
    pub fn blame_device(&mut self, start: Stamp) {
        let incidents = self.entries.iter_mut().map(|entry| &mut entry.incident);
        incidents
            .filter(|it| it.start.packet == start.packet)
            .for_each(|it| it.blame = Blame::Device);
    }

    pub(super) fn note_stall(&mut self, end: Time, length: Duration) {
        push_bounded(&mut self.stalls, (end, length));
    }

    pub(super) fn begin_attempt(&mut self, now: Time, tests: Rc<[String]>) {
        self.started.get_or_insert(now);
        self.running = tests;
    }

    pub(super) fn started(&self) -> Time {
        self.started.unwrap_or_default()
    }

    /// The time at which the first attempt began to watch for this kind.
    pub(super) fn begin_watch(&mut self, kind: IncidentKind, now: Time) -> Time {
        let earlier =
            self.watched_since.iter().find(|(watched, _)| *watched == kind).map(|it| it.1);
        self.watched_since.extend(earlier.is_none().then_some((kind, now)));
        earlier.unwrap_or(now)
    }

    /// Drops what happened during a test that failed, since that test reports it.
    pub(super) fn forget_test(&mut self, id: &str) {
        self.entries.retain(|entry| !entry.tests.iter().any(|test| test == id));
        self.has_failed_test = true;
    }

    pub(super) fn mark_failed(&mut self, kind: IncidentKind) {
        self.failed.push(kind);
    }

    pub(super) fn has(&self, kind: IncidentKind) -> bool {
        self.entries.iter().any(|entry| entry.incident.kind == kind)
    }

    /// A machine that stalls the harness can stall a device on it too, or hold its packets back.
    fn blame(&self, incident: &Incident) -> Blame {
        let (start, end) = (incident.start.time, incident.start.time + incident.length);
        let mut like_it = self.stalls.iter().filter(|(_, length)| *length >= incident.length / 4);
        if incident.kind != IncidentKind::Freeze || like_it.clone().next().is_none() {
            incident.blame
        } else if like_it.any(|&(ended, length)| ended >= start && ended - length <= end) {
            Blame::Unknown
        } else {
            incident.blame.min(Blame::DeviceIfPeriodic)
        }
    }

    /// `patience` is how long a second incident may be awaited after a first.
    pub(super) fn assess(&self, kind: IncidentKind, patience: Duration) -> Option<Assessment> {
        let all: Vec<_> = self.entries.iter().filter(|it| it.incident.kind == kind).collect();
        let starts = |least: Blame| -> Vec<Time> {
            let blamed = all.iter().filter(|it| self.blame(&it.incident) >= least);
            blamed.map(|it| it.incident.start.time).collect()
        };
        let (last, certain) = (all.last()?, starts(Blame::Device).len());
        let suspected = starts(Blame::DeviceIfPeriodic);
        let intervals: Vec<_> = suspected.windows(2).map(|pair| pair[1].since(pair[0])).collect();
        let period = period_of(&intervals);
        // The first reset of a run comes too soon to show anything.
        let needed = if kind == IncidentKind::Reset { REPEATS - 1 } else { REPEATS };
        // A fault that another test has shown may upset the device elsewhere too, but with no period.
        let repeats = certain >= needed && (period.is_some() || !self.has_failed_test);
        let next_within = match suspected.len() {
            _ if certain > 0 => Some(patience),
            _ if self.has_failed_test && period.is_none() => None,
            2..=PERIODIC_REPEATS => intervals.iter().max().map(|it| patience.min(*it * 11 / 10)),
            _ => None,
        };
        Some(Assessment {
            is_fault: repeats || period.is_some() && suspected.len() >= PERIODIC_REPEATS,
            blames_device: certain >= if self.has_failed_test { needed } else { 1 },
            description: self
                .describe(&all, period.or_else(|| common_divisor(&intervals).filter(|_| repeats))),
            last: last.incident.start,
            next_within,
        })
    }

    fn describe(&self, entries: &[&Entry], period: Option<Duration>) -> String {
        let longest = Human(entries.iter().map(|it| it.incident.length).max().unwrap_or_default());
        let what = match entries[0].incident.kind {
            IncidentKind::Closing => "a connection ended that nothing had disturbed".into(),
            IncidentKind::Freeze => format!("the device fell silent for up to {longest}"),
            IncidentKind::StaleMessage => "an old message came behind a newer one".into(),
            IncidentKind::SkippedMessage => "the device skipped a message number".into(),
            IncidentKind::Reset => "the device stopped working until it was reset".into(),
        };
        let often = match (entries.len(), period) {
            (1, _) => "once".into(),
            (count, None) => format!("{count} times"),
            (count, Some(period)) => format!("{count} times, every {}", Human(period)),
        };
        let place = |entry: &&Entry| {
            let time = entry.incident.start.time.since(self.started()).as_secs_f64();
            format!("{time:.1} s in {}", entry.tests.first().map_or("no test", String::as_str))
        };
        let places: Vec<_> = entries.iter().take(REPEATS).map(place).collect();
        let more = if entries.len() > REPEATS { ", ..." } else { "" };
        format!("{what}: {often} (at {}{more})", places.join(", "))
    }

    /// A line for each kind of incident that happened and failed no test.
    pub(super) fn warnings(&self) -> Vec<String> {
        let open = IncidentKind::ALL.into_iter().filter(|kind| !self.failed.contains(kind));
        let warning = |found: Assessment| {
            let cause = match found.blames_device || found.is_fault {
                true => "The evidence points to the device",
                false => "The lab or the device may be the cause",
            };
            format!("{}. {cause}; `--tag soak` watches for longer", found.description)
        };
        open.filter_map(|kind| self.assess(kind, Duration::ZERO)).map(warning).collect()
    }
}

/// The period of incidents with these intervals. Some may have gone unseen, or followed a reset.
fn period_of(intervals: &[Duration]) -> Option<Duration> {
    let fit = |candidate: &Duration| {
        let beats = |interval: &Duration| {
            let ratio = interval.div_duration_f64(*candidate);
            ((ratio - ratio.round()).abs() <= PERIOD_TOLERANCE).then(|| ratio.round() as u32)
        };
        let on_beat = intervals.iter().filter(|it| matches!(beats(it), Some(1..=3))).count();
        let single: Vec<_> = intervals.iter().filter(|it| beats(it) == Some(1)).collect();
        let fits = single.len() >= 2
            && 2 * single.len() >= intervals.len()
            && 4 * on_beat >= 3 * intervals.len();
        fits.then(|| single.iter().copied().sum::<Duration>() / single.len() as u32)
    };
    intervals.iter().take(16).filter(|it| **it >= SHORTEST_PERIOD).find_map(fit)
}

/// The longest time of which all intervals are small multiples, since some incidents go unseen.
/// That describes a fault, and proves none.
fn common_divisor(intervals: &[Duration]) -> Option<Duration> {
    let shortest = *intervals.iter().min().filter(|_| intervals.len() > 1)?;
    (1..=4).find_map(|parts: u32| {
        // A smaller divisor fits more easily by chance, so it must fit more closely.
        let (divisor, tolerance) =
            (shortest / parts, PERIOD_TOLERANCE / f64::from(2 * parts.pow(2)));
        let mut ratios = intervals.iter().map(|interval| interval.div_duration_f64(divisor));
        ratios.all(|ratio| (ratio - ratio.round()).abs() <= tolerance).then_some(divisor)
    })
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const FREEZE: Duration = Duration::from_millis(400);

    fn at(second: f64) -> Time {
        Time(0) + Duration::from_secs_f64(second)
    }

    fn account(seconds: &[f64], blame: Blame) -> Account {
        let mut account = Account::default();
        for second in seconds {
            let start = Stamp { time: at(*second), packet: 1 };
            account.note(Incident { kind: IncidentKind::Freeze, start, length: FREEZE, blame });
        }
        account
    }

    fn is_fault(account: &Account) -> bool {
        account.assess(IncidentKind::Freeze, Duration::ZERO).unwrap().is_fault
    }

    #[rstest]
    #[case(&[3.0, 50.0], Blame::Device, false)]
    #[case(&[3.0, 3.1, 3.2], Blame::Device, false)]
    #[case(&[3.0, 50.0, 58.0], Blame::Device, true)]
    #[case(&[3.0, 50.0, 58.0, 77.0, 90.0], Blame::DeviceIfPeriodic, false)]
    #[case(&[3.0, 23.0, 63.1, 83.1], Blame::DeviceIfPeriodic, true)]
    #[case(&[3.0, 23.0, 43.0, 63.0, 83.0], Blame::Unknown, false)]
    fn a_fault_takes_repeats_and_evidence(
        #[case] seconds: &[f64],
        #[case] blame: Blame,
        #[case] expected: bool,
    ) {
        assert_eq!(is_fault(&account(seconds, blame)), expected);
    }

    #[test]
    fn a_freeze_that_the_harness_shared_is_not_the_devices() {
        let seconds = [10.0, 20.0, 30.0, 40.0];
        let mut account = account(&seconds, Blame::Device);
        seconds.iter().for_each(|second| account.note_stall(at(*second) + FREEZE, FREEZE));
        assert!(!is_fault(&account));
        assert!(account.warnings()[0].contains("4 times (at 10.0 s"));
    }

    #[test]
    fn random_times_hardly_ever_have_a_period() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut interval = || Duration::from_secs_f64(-20.0 * (1.0 - random.f64()).ln());
        let periodic = (0..2000).filter_map(|_| period_of(&[(); 3].map(|()| interval()))).count();
        assert!(periodic <= 8, "{periodic}");
    }
}
