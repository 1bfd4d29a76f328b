//! The harness's place on the line: it frames, records and checks all that passes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::responder::{Heard, Responder};
use crate::engine::outcome::Mark;
use crate::engine::runner::{Evidence, Health, LinkStatus, Stamp, Traffic};
use crate::engine::time::{Precision, Time};
use crate::link::LinkError;
use crate::link::serial::{EchoFilter, Line, LineInfo, Parity};
use crate::profibus::bench::{Bench, Role};
use crate::profibus::checker::Checker;
use crate::profibus::wire::{Damage, Framer, Piece, Service};

const HEARD_KEPT: usize = 4096;
/// The harness waits no longer than this for an answer, however slow earlier ones were.
const SLOWEST_ANSWER: Duration = Duration::from_secs(1);

pub struct Bus {
    pub bench: Arc<Bench>,
    pub line: LineInfo,
    pub evidence: Evidence,
    pub health: Health,
    pub checker: Checker,
    pub echo: EchoFilter,
    pub framer: Framer,
    now: Time,
    /// What has come since a step last emptied this.
    pub heard: VecDeque<Heard>,
    pub last_received: Stamp,
    pub last_sent: Stamp,
    /// The end of the last character, in either direction.
    pub busy_until: Time,
    /// The harness's slave, where the device is a master.
    pub responder: Option<Responder>,
    /// The FCB of the last answered request, by master and slave.
    pub fcbs: BTreeMap<(u8, u8), bool>,
    /// What the link and the device add to a request's time on the wire: usually, and at worst lately.
    pub usual_delay: Duration,
    pub worst_delay: Duration,
    /// The device answers FDL status, so that its answer can close a series.
    pub answers_status: bool,
    /// The answers to such requests that may still come.
    pub late_statuses: u32,
    /// The device has left the last requests unanswered.
    pub silent: bool,
    /// Another master that has spoken while the harness is one.
    pub rival: Option<u8>,
    pub times_connected: u64,
    /// The start-ups that have run out of time.
    pub timeouts: u32,
    /// The requirements under which the passive checker has already failed a test.
    pub reported: BTreeSet<&'static str>,
}

impl Bus {
    pub fn new(bench: Arc<Bench>, line: LineInfo) -> Bus {
        Bus {
            evidence: Evidence::new(bench.clone()),
            health: Health::new(bench.cycle_time / 4),
            checker: Checker::default(),
            echo: EchoFilter::default(),
            framer: Framer::new(line.longest_pause() + bench.cycle_time),
            now: Time(0),
            heard: VecDeque::new(),
            last_received: Stamp::default(),
            last_sent: Stamp::default(),
            busy_until: Time(0),
            responder: (bench.role == Role::Master).then(|| Responder::new(bench.clone())),
            fcbs: BTreeMap::new(),
            usual_delay: Duration::ZERO,
            worst_delay: Duration::ZERO,
            answers_status: false,
            late_statuses: 0,
            silent: false,
            rival: None,
            times_connected: 0,
            timeouts: 0,
            reported: BTreeSet::new(),
            bench,
            line,
        }
    }

    /// How long after the end of a request a conforming answer may begin to show.
    pub fn nominal_answer_time(&self) -> Duration {
        let tsdr = self.bench.max_tsdr().max(self.line.bits(u8::MAX.into()));
        tsdr + 2 * (self.line.latency + self.bench.cycle_time)
    }

    /// The same, and more while answers are seen to be slower.
    pub fn answer_time(&self) -> Duration {
        self.nominal_answer_time().max(2 * self.worst_delay.min(SLOWEST_ANSWER))
    }

    /// How long a slave's application may take to act on a request.
    pub fn settle_time(&self) -> Duration {
        Duration::from_millis(300).max(10 * self.bench.cycle_time) + self.answer_time()
    }

    /// How long a start-up may take. A device that has never finished one is not waited for in full.
    pub fn patience(&self) -> Duration {
        self.bench.patience / if self.times_connected == 0 && self.timeouts > 3 { 5 } else { 1 }
    }

    /// The time that a Data_Exchange and its answer take on a wire.
    pub fn wire_time(&self) -> Duration {
        let lengths = self.bench.slave.lengths;
        self.line.characters(lengths.inputs + lengths.outputs + 18)
    }

    /// The bench's watchdog, made long enough for this link to judge and short enough to wait for.
    pub fn test_watchdog(&self) -> Duration {
        let wanted = self.bench.slave.watchdog.unwrap_or_default().min(Duration::from_millis(500));
        let least =
            2 * (self.line.latency + self.wire_time()) + 10 * self.bench.watchdog_tolerance();
        let steps = wanted.max(least).as_millis().div_ceil(10).min(65_025) as u32;
        Duration::from_millis(10) * steps.next_multiple_of(steps.div_ceil(255))
    }

    pub fn note_delay(&mut self, delay: Duration, retried: bool) {
        self.worst_delay = delay.max(self.worst_delay * 3 / 4);
        if !retried {
            self.usual_delay = (self.usual_delay * 7 + delay.min(self.nominal_answer_time())) / 8;
        }
    }

    /// Sends and records. `injected` says what is wrong with the bytes, if anything is.
    pub fn transmit(
        &mut self,
        line: &mut dyn Line,
        bytes: &[u8],
        parity: Parity,
        injected: Option<&str>,
    ) -> Stamp {
        let time = line.now();
        self.echo.note_sent(time, bytes);
        self.note_link(line.send(bytes, parity));
        self.busy_until = self.busy_until.max(time) + self.line.least_time(bytes.len());
        let mut piece = Piece::new(time, bytes.to_vec());
        if parity == Parity::Odd {
            piece.telegram = Err(Damage::Parity);
        }
        self.last_sent = self.evidence.push(time, true, bytes);
        self.checker.feed(self.last_sent.packet, &piece);
        if let Some(what) = injected {
            self.evidence.mark(self.last_sent.packet, Mark::Injected(what.into()));
        }
        self.last_sent
    }

    fn note_link<T: Default>(&mut self, result: Result<T, LinkError>) -> T {
        result.unwrap_or_else(|error| {
            self.health.link_trouble = Some((self.now, error.to_string()));
            T::default()
        })
    }

    fn take_in(&mut self, piece: Piece) {
        // A piece that waited in the framer must not stand before what was sent meanwhile.
        let packet =
            self.evidence.push(piece.time.max(self.last_sent.time), false, &piece.bytes).packet;
        let stamp = Stamp { time: piece.time, packet };
        if piece.telegram == Err(Damage::Parity) {
            self.evidence.mark(packet, Mark::Note(format!("received with {}", Damage::Parity)));
        }
        self.checker.feed(packet, &piece);
        if piece.telegram.is_ok() {
            self.last_received = stamp;
        }
        let heard = Heard { stamp, piece };
        match (&mut self.responder, heard.piece.request()) {
            (Some(responder), _) => responder.hear(&heard, &self.line),
            // The harness's own request is an echo that the filter has missed.
            (None, Some(request))
                if ![self.bench.harness, self.bench.spare].contains(&request.from) =>
            {
                let is_dp = request.service() != Service::Other;
                self.rival = self.rival.or(is_dp.then_some(request.from));
            }
            (None, _) => {}
        }
        if self.heard.len() == HEARD_KEPT {
            self.heard.pop_front();
        }
        self.heard.push_back(heard);
    }
}

impl Traffic for Bus {
    type Transport = Box<dyn Line>;

    fn clock(line: &Box<dyn Line>) -> Time {
        line.now()
    }

    fn link_status(line: &mut Box<dyn Line>) -> LinkStatus {
        LinkStatus { dropped: 0, carrier_losses: line.losses(), is_down: line.is_down() }
    }

    fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    fn next_due(&self) -> Time {
        // A slave that is late makes its master retry. Only a deadline shows that lateness.
        let tick = |it: &Responder| it.next_due().min(self.now + self.bench.cycle_time / 2);
        self.framer.deadline().min(self.responder.as_ref().map_or(Time::NEVER, tick))
    }

    fn send_due(&mut self, line: &mut Box<dyn Line>) {
        if let Some(answer) = self.responder.as_mut().and_then(|it| it.take_due(line.now())) {
            let sent = self.transmit(&mut **line, &answer.bytes, answer.parity, answer.injected);
            let end = sent.time + self.line.least_time(answer.bytes.len());
            self.responder.iter_mut().for_each(|responder| responder.line_idle_from = end);
        }
    }

    fn receive(&mut self, line: &mut Box<dyn Line>, deadline: Time, _: Precision) {
        // Idle time counts only if the line was looked at, and had nothing.
        let looked = line.now().max(deadline);
        let received = line.receive(deadline);
        let received = self.note_link(received);
        let idle_until = if received.is_empty() { looked.min(line.now()) } else { Time(0) };
        self.busy_until = self.busy_until.max(received.last().map_or(Time(0), |it| it.time));
        self.framer.push(&self.echo.filter(received));
        while let Some(piece) = self.framer.next(idle_until) {
            self.take_in(piece);
        }
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn health(&mut self) -> &mut Health {
        &mut self.health
    }
}
