//! A serial line in virtual time, with a simulated station at its far end.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::{Character, Line, LineInfo, Parity};
use crate::engine::time::{Time, nanos};
use crate::link::{LinkError, SimulatedLink};

/// Characters reach a reader in groups of this many, as from a UART's FIFO.
const FIFO: usize = 16;

/// A device on a serial line, without I/O.
pub trait Station {
    fn hear(&mut self, characters: &[Character]);

    /// Lets time pass until `now`, and returns what the station starts to send then.
    fn poll(&mut self, now: Time) -> Option<Vec<u8>>;

    /// When it next wants to be polled.
    fn deadline(&self) -> Time;
}

/// What is wrong with a simulated lab.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairments {
    /// The adapter hears itself.
    pub echo: bool,
    /// The adapter hands over what it has heard only this often.
    pub latency: Duration,
    /// The line does not say that it is physical, like a pseudo-terminal.
    pub coarse: bool,
    /// The share of bursts that have noise in front.
    pub noise: f64,
    /// The share of bursts that have a damaged character.
    pub damage: f64,
    /// The share of the harness's waits that last `stall` too long.
    pub stalls: f64,
    pub stall: Duration,
}

impl Impairments {
    pub fn line_info(&self, baud: u32) -> LineInfo {
        let description = format!("a simulated line at {baud} bit/s");
        LineInfo { description, baud, physical: !self.coarse, latency: self.latency }
    }
}

/// The groups of characters under way in one direction.
#[derive(Default)]
struct Direction {
    groups: VecDeque<Vec<Character>>,
    busy_until: Time,
}

impl Direction {
    fn next(&self) -> Time {
        self.groups.front().map_or(Time::NEVER, |group| group[0].time)
    }

    fn take(&mut self, now: Time) -> Vec<Character> {
        let due = self.groups.iter().take_while(|group| group[0].time <= now).count();
        self.groups.drain(..due).flatten().collect()
    }

    fn push(&mut self, start: Time, mut burst: &mut [Character], info: &LineInfo, tick: Duration) {
        self.busy_until = self.busy_until.max(start);
        // The first character goes alone, since a receiver must see that an answer has begun.
        let mut size = 1;
        while let Some(group) = burst.split_off_mut(..size.min(burst.len()).max(1)) {
            self.busy_until += info.characters(group.len());
            let tick = nanos(tick).max(1);
            let time = Time((self.busy_until.0 + tick - 1) / tick * tick);
            group.iter_mut().for_each(|character| character.time = time);
            self.groups.push_back(group.to_vec());
            size = FIFO;
        }
    }
}

pub struct SimulatedLine {
    station: Rc<RefCell<dyn Station>>,
    info: LineInfo,
    impairments: Impairments,
    random: fastrand::Rng,
    now: Time,
    to_station: Direction,
    to_harness: Direction,
}

impl SimulatedLine {
    pub fn new(
        station: Rc<RefCell<dyn Station>>,
        baud: u32,
        impairments: Impairments,
        seed: u64,
    ) -> SimulatedLine {
        let info = impairments.line_info(baud);
        let (to_station, to_harness) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        SimulatedLine {
            station,
            info,
            impairments,
            random,
            now: SimulatedLink::START,
            to_station,
            to_harness,
        }
    }

    fn disturbed(&mut self, bytes: &[u8]) -> Vec<Character> {
        let mut burst = Character::all(self.now, bytes);
        if self.random.f64() < self.impairments.damage {
            let hit = &mut burst[self.random.usize(..bytes.len())];
            (hit.byte, hit.damaged) = (hit.byte ^ 1 << self.random.u8(..8), true);
        }
        if self.random.f64() < self.impairments.noise {
            let noise: Vec<u8> = (0..self.random.u8(1..5)).map(|_| self.random.u8(..)).collect();
            burst.splice(..0, Character::all(self.now, &noise));
        }
        burst
    }

    /// Runs the station until `until`, or until the harness has something to read.
    fn run(&mut self, until: Time, wake_on_characters: bool) {
        loop {
            let wake = if wake_on_characters { until.min(self.to_harness.next()) } else { until };
            let event = self.to_station.next().min(self.station.borrow().deadline());
            self.now = self.now.max(event.min(wake));
            if event > self.now {
                return;
            }
            self.station.borrow_mut().hear(&self.to_station.take(self.now));
            let sent = self.station.borrow_mut().poll(self.now);
            if let Some(bytes) = sent {
                let mut burst = self.disturbed(&bytes);
                self.to_harness.push(self.now, &mut burst, &self.info, self.impairments.latency);
            }
        }
    }
}

impl Line for SimulatedLine {
    fn info(&self) -> &LineInfo {
        &self.info
    }

    fn now(&self) -> Time {
        self.now
    }

    fn send(&mut self, bytes: &[u8], parity: Parity) -> Result<(), LinkError> {
        let mut burst = self.disturbed(bytes);
        burst.iter_mut().for_each(|character| character.damaged |= parity == Parity::Odd);
        self.to_station.push(self.now, &mut burst, &self.info, Duration::ZERO);
        if self.impairments.echo {
            self.to_harness.push(self.now, &mut burst, &self.info, self.impairments.latency);
        }
        Ok(())
    }

    fn receive(&mut self, deadline: Time) -> Result<Vec<Character>, LinkError> {
        self.run(deadline, true);
        if self.random.f64() < self.impairments.stalls {
            self.run(self.now + self.impairments.stall, false);
        }
        let mut characters = self.to_harness.take(self.now);
        characters.iter_mut().for_each(|character| character.time = self.now);
        Ok(characters)
    }
}
