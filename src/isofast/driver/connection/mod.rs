//! The harness's side of one ISOfast connection.
//!
//! It knows which valid frame is due and notices what the device does. It has no watchdog of its
//! own and shares no code with the simulated device, so a test never agrees with itself.

mod handshake;
mod pace;
mod receiving;
mod sending;

use std::sync::Arc;
use std::time::Duration;

pub use handshake::Handshake;
use pace::Pace;
pub use sending::Injected;

use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::bench::Isofast;
use crate::isofast::suite::names::{MANUAL_ACTIVE_WDT, MANUAL_OPEN_TMO};
use crate::isofast::suite::tolerance::Tolerance;
use crate::isofast::wire::{Assumption, FrameCodec, FrameType, Profile, ResultCode, Role, Session};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Closed,
    Indication,
    Response,
    Refused,
    Data,
    Closing,
}

/// Who takes the harness's turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// A step does, one at a time.
    Held,
    /// They are taken as they come, until the connection is lost.
    Running,
    /// They are taken as they come, and a lost connection is opened again.
    Background,
}

/// The last thing that restarted the device's timer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Feed {
    /// The timer started no earlier than this packet.
    pub stamp: Stamp,
    /// And no later than this.
    pub latest: Time,
    pub timer: Duration,
    /// The time since the feed before, and the timer that ran meanwhile.
    pub gap: (Duration, Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LossCause {
    Idle,
    Close,
    Reopened,
    Unanswered,
}

/// The end of a connection or an opening.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    pub cause: LossCause,
    pub stamp: Stamp,
    /// The harness's last valid frame before it.
    pub fed: Stamp,
    /// How long the harness had left the device without a valid frame.
    pub starved: Duration,
    pub timer: Duration,
    /// The harness sent idle frames in that time.
    pub after_idle: bool,
}

/// A new frame from the device when it was the harness's turn.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub stamp: Stamp,
    pub kind: FrameType,
    /// It carries the number that an answer would.
    pub is_answer: bool,
}

/// The process data that the harness sends, and its manners.
#[derive(Clone, Debug, Default)]
pub struct SendOptions {
    pub data: Vec<u8>,
    pub ok: bool,
    pub delay: Duration,
    pub ignores_close: bool,
    /// This long after an answer, IDLE takes the place of the answered frame.
    pub idles_after: Option<Duration>,
    /// As a master, CLOSE follows the first data.
    pub closes: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Valid frames from the device that answer one of the harness's.
    pub answers: u64,
    pub openings: u64,
    /// Openings that led to data both ways.
    pub connects: u64,
    /// Valid CLOSE frames from a master.
    pub closes: u64,
    /// Openings and connections that ended without the harness's doing.
    pub losses: u64,
    /// Losses in the data phase.
    pub interruptions: u64,
    /// Frames that fit no reading.
    pub garbled: u64,
    /// New frames that answer nothing and end nothing, the garbled ones included.
    pub unasked: u64,
}

#[derive(Clone)]
pub struct Connection {
    pub spec: Isofast,
    pub tolerance: Tolerance,
    pub harness: Role,
    /// The valid frames so far, on which the bytes of the next ones may depend.
    pub session: Session,
    pub sending: FrameCodec,
    pub receiving: FrameCodec,
    pub flow: Flow,
    pub phase: Phase,
    pub my_turn: bool,
    pub handshake: Handshake,
    pub offer: SendOptions,
    /// The numbers of the next data frame each way.
    pub sequence: u32,
    pub device_sequence: u32,
    pub fed: Feed,
    pub answered: Stamp,
    pub lost: Option<Loss>,
    /// How the attempt before this opening ended, and the harness's last valid frame in it.
    pub lost_before: Option<Loss>,
    pub fed_before: Stamp,
    /// The most recent loss in the data phase. A new opening does not clear it.
    pub interruption: Option<Loss>,
    /// How long the last interruption lasted.
    pub downtime: Duration,
    pub moved: Option<Move>,
    pub injected: Option<Injected>,
    pub counts: Counts,
    /// Recent response times in the data phase.
    pub responses: Vec<Duration>,
    pub pace: Pace,
    /// The device's frame as it stands, and the last one that was valid.
    pub showing: Vec<u8>,
    pub taken: Vec<u8>,
    /// The harness's last valid frame, and the one before it.
    pub current: Vec<u8>,
    pub older: Vec<u8>,
    /// A master's opening is left unanswered for a while, for the next test to use.
    pub in_background: bool,
    /// The slave's last refusal that the harness had no remedy for.
    pub refusal: Option<ResultCode>,
    /// The device has at some time stood still on a frame that fits no reading.
    pub has_repeated_unknown_frame: bool,
    profile: Arc<Profile>,
    random: fastrand::Rng,
    /// When an opening last followed another with no data between them.
    opened_back_to_back: Option<Time>,
    /// When the current frame was made, until it first leaves.
    unsent_since: Option<Time>,
    /// The device shows the expected answer already, left over from an earlier opening.
    stale_answer: bool,
    /// The last message held the idle frame in place of the first piece.
    withholds_opening: bool,
    /// When the harness last sent an idle frame in the middle of an opening or a connection.
    idled: Option<Time>,
    /// How many messages in a row have held one frame that fits no reading.
    unknown_repeats: u32,
    data_sent: u64,
    data_heard: u64,
    last_data: Time,
    /// The first data frames of this connection, and of the one before.
    first_frames: Vec<Vec<u8>>,
    old_frames: Vec<Vec<u8>>,
}

impl Connection {
    pub fn new(
        spec: &Isofast,
        profile: &Arc<Profile>,
        harness: Role,
        tolerance: Tolerance,
        seed: u64,
    ) -> Self {
        let session = spec.session(profile);
        let [sending, receiving] = [harness, harness.other()].map(|it| session.codec(it).clone());
        Connection {
            spec: spec.clone(),
            tolerance,
            harness,
            flow: Flow::Background,
            phase: Phase::Closed,
            my_turn: true,
            handshake: Handshake::default(),
            offer: SendOptions::default(),
            sequence: 0,
            device_sequence: 0,
            fed: Feed::default(),
            answered: Stamp::default(),
            lost: None,
            lost_before: None,
            fed_before: Stamp::default(),
            interruption: None,
            downtime: Duration::ZERO,
            moved: None,
            injected: None,
            counts: Counts::default(),
            responses: Vec::new(),
            showing: Vec::new(),
            taken: Vec::new(),
            current: sending.idle().to_vec(),
            older: sending.idle().to_vec(),
            in_background: false,
            refusal: None,
            has_repeated_unknown_frame: false,
            profile: profile.clone(),
            random: fastrand::Rng::with_seed(seed),
            opened_back_to_back: None,
            unsent_since: None,
            stale_answer: false,
            withholds_opening: false,
            idled: None,
            unknown_repeats: 0,
            data_sent: 0,
            data_heard: 0,
            last_data: Time::default(),
            pace: Pace::default(),
            first_frames: Vec::new(),
            old_frames: Vec::new(),
            session,
            sending,
            receiving,
        }
    }

    /// Takes the settings that a reload brings. The lengths and the format are the same.
    pub fn reconfigure(&mut self, spec: &Isofast, tolerance: Tolerance) {
        if spec.settings() != self.spec.settings() {
            self.session.reconfigure(spec.session(&self.profile));
            [self.sending, self.receiving] =
                [self.harness, self.harness.other()].map(|it| self.session.codec(it).clone());
        }
        (self.spec, self.tolerance) = (spec.clone(), tolerance);
    }

    /// Whether the profile makes this assumption about the device.
    pub fn assumes(&self, assumption: Assumption) -> bool {
        self.profile.assumes(assumption, self.harness.other())
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.phase, Phase::Indication | Phase::Response)
    }

    /// Data has gone both ways, and the connection still stands.
    pub fn in_data(&self) -> bool {
        self.phase == Phase::Data && self.lost.is_none() && self.data_was_answered()
    }

    /// The device began an opening and went on with frames that fit no reading, and no response has
    /// ever been whole.
    pub fn is_stuck(&self) -> bool {
        self.counts.garbled > 0
            && self.counts.connects == 0
            && self.handshake.response.is_none()
            && self.counts.losses > 0
    }

    pub fn has_sent_data(&self) -> bool {
        self.data_sent > 0
    }

    fn data_was_answered(&self) -> bool {
        self.data_heard > u64::from(self.harness == Role::Slave)
    }

    /// An opening or a connection is under way.
    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Indication | Phase::Response | Phase::Data)
            && self.lost.is_none()
    }

    /// The timer that the device runs once it has the harness's current frame.
    pub fn timer(&self) -> Duration {
        let announced = self.handshake.indication.as_ref();
        let sane = |time: Option<Duration>, (least, most)| {
            time.filter(|time| (least..=most).contains(time))
        };
        let in_data =
            self.data_sent > 0 || (self.phase == Phase::Data && self.harness == Role::Slave);
        if in_data && self.phase != Phase::Refused {
            sane(announced.map(|i| i.active_wdt), MANUAL_ACTIVE_WDT).unwrap_or(self.spec.active_wdt)
        } else {
            sane(announced.map(|i| i.open_tmo), MANUAL_OPEN_TMO).unwrap_or(self.spec.open_tmo)
        }
    }

    /// How long to wait before silence means that a frame was not accepted. A lab that is slower
    /// than the bench says gets more.
    pub fn settle(&self) -> Duration {
        self.tolerance.answer().max((self.pace.fading_worst() * 5 / 4).min(self.timer() / 2))
    }

    /// A pause this long is an outage and not jitter.
    pub fn outage(&self) -> Duration {
        (self.spec.active_wdt / 2).max(self.tolerance.round_trip())
    }

    /// Forgets the connection and sends IDLE.
    pub fn hang_up(&mut self) {
        self.phase = Phase::Closed;
        self.my_turn = true;
        self.unsent_since = None;
        self.show_idle();
        self.withdraw_injection();
        // A master that still shows its first piece must be heard again.
        if self.opening_in(&self.showing).is_some() {
            self.showing.clear();
        }
    }

    fn show_idle(&mut self) {
        self.current.copy_from_slice(self.sending.idle());
    }

    /// The connection was opened with the timers of the configuration in force.
    pub fn runs_the_bench_timers(&self) -> bool {
        let announced = self.handshake.indication.as_ref().map(|i| (i.active_wdt, i.open_tmo));
        self.harness == Role::Slave || announced == Some((self.spec.active_wdt, self.spec.open_tmo))
    }

    /// The harness ends the connection on purpose.
    pub fn count_interruption(&mut self) {
        self.counts.interruptions += 1;
    }

    /// Hands the connection back after a test.
    pub fn release(&mut self) {
        self.withdraw_injection();
        self.flow = Flow::Background;
        self.in_background = false;
        if self.moved.take().is_some() && self.harness == Role::Slave {
            self.hang_up();
        }
    }

    fn lose(&mut self, cause: LossCause, stamp: Stamp) {
        if !self.is_live() && self.phase != Phase::Closing || self.lost.is_some() {
            return;
        }
        let (starved, timer) = if self.my_turn || self.unsent_since.is_some() {
            (stamp.time.since(self.fed.stamp.time), self.fed.timer)
        } else {
            self.fed.gap
        };
        let after_idle = self.idled.is_some_and(|at| at + starved > self.fed.stamp.time);
        let loss = Loss { cause, stamp, fed: self.fed.stamp, starved, timer, after_idle };
        self.counts.losses += 1;
        if self.in_data() {
            self.counts.interruptions += 1;
            self.interruption = Some(loss);
        }
        self.lost = Some(loss);
    }
}
