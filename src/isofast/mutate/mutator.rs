//! Passes messages through a list of operators, and hands them back in the order of their times.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::edit::Edit;
use super::history::History;
use super::op::Kind;
use super::{Layout, Op};
use crate::engine::time::{Human, Time};
use crate::isofast::bench::Bench;
use crate::isofast::wire::{Profile, Role};

/// A message on its way through the operators. `T` rides along for the caller.
#[derive(Clone, Debug)]
pub struct Message<T> {
    /// The frame number and the time into the recording, which selectors look at.
    pub frame: u64,
    pub offset: Duration,
    /// When it goes out.
    pub time: Time,
    /// Its IsoTE connection's position in the bench.
    pub isote: usize,
    pub sender: Role,
    pub payload: Vec<u8>,
    pub marks: Marks,
    pub carrier: T,
}

/// What the operators have done to a message.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    pub notes: Vec<String>,
    /// Above 0 for what `duplicate` adds.
    pub copy: u16,
    pub stale_lengths: bool,
    pub stale_checksums: bool,
}

/// What an operator decided for a message. Its resends share that, or they would heal the fault.
#[derive(Clone, Default)]
struct Fate {
    payload: Option<Vec<u8>>,
    /// The seed of the operator's choices, if it acts.
    seed: Option<u64>,
}

struct Stage<T> {
    op: Op,
    sender: Role,
    opening_bits: Vec<usize>,
    random: fastrand::Rng,
    matched: u64,
    chosen: u64,
    changed: u64,
    /// By IsoTE connection.
    fates: Vec<Fate>,
    held: Vec<Vec<Message<T>>>,
}

pub struct Mutator<T> {
    profile: Arc<Profile>,
    isote_ids: Vec<u16>,
    layouts: Vec<[Layout; 2]>,
    histories: Vec<History>,
    stages: Vec<Stage<T>>,
    /// By time, and then by arrival.
    ready: BTreeMap<(Time, u64), Message<T>>,
    arrivals: u64,
}

impl<T: Clone> Mutator<T> {
    pub fn new(bench: &Bench, ops: &[Op], seed: u64) -> Result<Mutator<T>, String> {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let mut stage = |op: &Op| {
            op.check(bench)?;
            let sender = op.sender_on(bench);
            let field = op.field.filter(|field| field.is_in_opening());
            Ok(Stage {
                op: op.clone(),
                sender,
                opening_bits: field
                    .map_or(Vec::new(), |it| it.opening_bits(&bench.profile, sender)),
                random: seeds.fork(),
                matched: 0,
                chosen: 0,
                changed: 0,
                fates: vec![Fate::default(); bench.isote.len()],
                held: vec![Vec::new(); bench.isote.len()],
            })
        };
        Ok(Mutator {
            profile: bench.profile.clone(),
            isote_ids: bench.isote.iter().map(|isote| isote.id).collect(),
            layouts: bench.isote.iter().map(|isote| Layout::both(bench, isote)).collect(),
            histories: bench.isote.iter().map(|it| History::new(bench, it)).collect(),
            stages: ops.iter().map(&mut stage).collect::<Result<_, String>>()?,
            ready: BTreeMap::new(),
            arrivals: 0,
        })
    }

    /// Shows it a message that it must not change, to echo or splice from.
    pub fn observe(&mut self, isote: usize, sender: Role, payload: &[u8]) {
        let layout = &self.layouts[isote][sender as usize];
        if self.stages.is_empty() || layout.message.check(payload).is_err() {
            return;
        }
        self.histories[isote].observe(layout, sender, payload);
    }

    pub fn push(&mut self, message: Message<T>) {
        self.observe(message.isote, message.sender, &message.payload);
        self.pass(0, message);
    }

    /// The next message whose time has come.
    pub fn pop(&mut self, now: Time) -> Option<Message<T>> {
        self.ready.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }

    pub fn next_deadline(&self) -> Time {
        self.ready.first_key_value().map_or(Time::NEVER, |((time, _), _)| *time)
    }

    /// Lets go of what `reorder` holds for a next message that will not come.
    pub fn flush(&mut self, now: Time) {
        for index in 0..self.stages.len() {
            for isote in 0..self.layouts.len() {
                self.release(index, isote, now);
            }
        }
    }

    /// For each operator, its name and how many messages it has changed.
    pub fn tally(&self) -> impl Iterator<Item = (String, u64)> {
        self.stages.iter().map(|stage| (stage.op.op.to_string(), stage.changed))
    }

    fn pass(&mut self, index: usize, mut message: Message<T>) {
        if index == self.stages.len() {
            self.arrivals += 1;
            self.ready.insert((message.time, self.arrivals), message);
            return;
        }
        let (isote, time, stage) = (message.isote, message.time, &self.stages[index]);
        let codec = &self.layouts[isote][message.sender as usize].message;
        let overtakes = message.sender == stage.sender
            && stage.held[isote]
                .last()
                .is_some_and(|held| !codec.same_message(&held.payload, &message.payload));
        if overtakes {
            self.stages[index].fates[isote] =
                Fate { payload: Some(message.payload.clone()), seed: None };
            self.pass(index + 1, message);
            return self.release(index, isote, time);
        }
        let Some(note) = self.act(index, &mut message) else {
            return self.pass(index + 1, message);
        };
        let stage = &mut self.stages[index];
        stage.changed += 1;
        let (kind, copies) = (stage.op.op, stage.op.count.unwrap_or(1));
        let by = stage.op.by.map_or(Duration::ZERO, |by| by.0);
        let original = (kind == Kind::Duplicate).then(|| message.clone());
        message.marks.notes.push(note);
        message.marks.stale_lengths |= !stage.op.repair_lengths;
        message.marks.stale_checksums |= !stage.op.repair_checksums;
        match (kind, original) {
            (Kind::Drop, _) => {}
            (Kind::Reorder, _) => stage.held[isote].push(message),
            (_, Some(original)) => {
                self.pass(index + 1, original);
                for _ in 0..copies {
                    message.time += by;
                    message.marks.copy = message.marks.copy.wrapping_add(1);
                    self.pass(index + 1, message.clone());
                }
            }
            _ => self.pass(index + 1, Message { time: time + by, ..message }),
        }
    }

    fn release(&mut self, index: usize, isote: usize, time: Time) {
        for held in std::mem::take(&mut self.stages[index].held[isote]) {
            self.pass(index + 1, Message { time: time.max(held.time), ..held });
        }
    }

    /// Changes the message's bytes if the operator selects it, and describes the fault.
    fn act(&mut self, index: usize, message: &mut Message<T>) -> Option<String> {
        let stage = &mut self.stages[index];
        let op = &stage.op;
        let in_scope = message.sender == stage.sender
            && op.frames.as_ref().is_none_or(|frames| frames.contains(message.frame))
            && op.from.is_none_or(|from| from.0 <= message.offset)
            && op.to.is_none_or(|to| message.offset < to.0)
            && op.isote.is_none_or(|id| id == self.isote_ids[message.isote]);
        let mut edit = Edit {
            op,
            profile: &self.profile,
            sender: message.sender,
            isote: message.isote,
            layouts: &self.layouts,
            histories: &self.histories,
            opening_bits: &stage.opening_bits,
            random: fastrand::Rng::with_seed(0),
        };
        if !in_scope || (op.names_module() && edit.selected(&message.payload).is_empty()) {
            return None;
        }
        let fate = &mut stage.fates[message.isote];
        let codec = &self.layouts[message.isote][message.sender as usize].message;
        let is_new =
            !fate.payload.as_ref().is_some_and(|it| codec.same_message(it, &message.payload));
        if is_new {
            stage.matched += 1;
            let acts = op.every.is_none_or(|every| stage.matched.is_multiple_of(every))
                && op.chance.is_none_or(|chance| stage.random.f64() < chance)
                && op.limit.is_none_or(|limit| stage.chosen < limit);
            let seed = acts.then(|| stage.random.u64(..));
            *fate = Fate { payload: Some(message.payload.clone()), seed };
        }
        edit.random.seed(fate.seed?);
        let note = match (op.op, op.by) {
            (Kind::Delay, Some(by)) => format!("delay by {}", Human(by.0)),
            (Kind::Drop | Kind::Duplicate | Kind::Reorder, _) => op.op.to_string(),
            _ => edit.apply(&mut message.payload)?,
        };
        stage.chosen += u64::from(is_new);
        Some(note)
    }
}
