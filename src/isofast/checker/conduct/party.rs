//! What masters and slaves have in common: they show frames, take offers and run a timer.

use std::time::Duration;

use super::diagnosis;
use super::offers::{Need, Offers};
use super::scene::{Scene, Setting};
use super::timer::{Timers, Watch};
use crate::isofast::checker::clock::Stamp;
use crate::isofast::checker::finding::Violation;
use crate::isofast::checker::frames::FrameReader;
use crate::isofast::wire::{FrameType, Role};

const PENDING_SUSPICIONS: usize = 8;
/// How long a network may hold a packet back.
const STRAGGLING: Duration = Duration::from_millis(150);

/// A sound frame of a type that its sender may send.
#[derive(Clone, Copy, Debug)]
pub struct Sent<'a> {
    pub bytes: &'a [u8],
    pub kind: FrameType,
    pub number: u32,
}

/// What a suspicion withstands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Footing {
    /// Nothing: the partner's next messages must follow without a gap.
    Slight,
    /// The end of the recording, because a bad frame was on offer.
    BadFrame,
    /// A gap too, because only a bad frame in it would be an excuse.
    Firm,
}

/// A violation, unless the partner's next messages show that the recording missed the reason.
#[derive(Debug)]
struct Suspicion {
    violation: Violation,
    at: Stamp,
    excused_by: Option<Need>,
    footing: Footing,
}

#[derive(Debug)]
pub struct Party {
    pub side: Role,
    pub own: FrameReader,
    pub offers: Offers,
    /// The first and the last new message that held its current frame.
    pub shown: Stamp,
    pub last_shown: Stamp,
    /// It may have taken steps since then that the recording does not show.
    pub unseen: bool,
    /// It sent nothing for a while before the message at hand.
    pub paused: bool,
    /// The frame at hand is out of line, and says nothing about its state.
    pub strayed: bool,
    idle: bool,
    pub timers: Option<Timers>,
    pub watch: Watch,
    /// The first frame that was overdue, and yet no finding.
    pub first_unproven_expiry: Option<u64>,
    /// The last message that offered it OPEN_FIRST.
    pub last_open_first: Option<Stamp>,
    suspicions: Vec<Suspicion>,
}

impl Party {
    pub fn new(side: Role, [own, partner]: [FrameReader; 2], setting: &Setting) -> Party {
        Party {
            side,
            own,
            offers: Offers::new(partner),
            shown: Stamp::default(),
            last_shown: Stamp::default(),
            unseen: true,
            paused: false,
            strayed: false,
            idle: false,
            timers: Timers::assumed(setting),
            watch: Watch::default(),
            first_unproven_expiry: None,
            last_open_first: None,
            suspicions: Vec::new(),
        }
    }

    #[inline]
    pub fn begin_message(&mut self, scene: &Scene<'_>) {
        self.paused =
            !self.unseen && scene.now.time > self.last_shown.time + scene.setting.leeway.lag;
    }

    #[inline]
    pub fn end_change(&mut self, idle: bool, scene: &Scene<'_>) {
        (self.shown, self.idle, self.unseen) = (scene.now, idle, self.strayed);
        self.watch.frame_changed();
        self.end_message(scene);
    }

    #[inline]
    pub fn end_repeat(&mut self, scene: &Scene<'_>) {
        if self.idle {
            self.offers.forget_older(scene.now, scene.setting.connection.open_tmo);
        }
        self.note_if_overdue(scene);
        self.end_message(scene);
    }

    #[inline]
    fn end_message(&mut self, scene: &Scene<'_>) {
        self.last_shown = scene.now;
        self.offers.close_blind_spot(scene.now, scene.setting.leeway.lag, scene.setting.first_hand);
    }

    /// Its frame after missing messages is the one from before them, so they hid nothing.
    pub fn is_seen_again(&mut self) {
        self.unseen = self.strayed;
    }

    pub fn lose_track(&mut self, setting: &Setting) {
        self.watch = Watch::default();
        if setting.first_hand {
            self.timers = None;
        }
    }

    #[inline]
    pub fn is_numbered(&self, sent: Sent<'_>, number: u32) -> bool {
        self.own.is_numbered(sent.bytes, sent.number, number)
    }

    /// How many numbers after `due` the frame is, if few enough for the offers to explain.
    pub fn steps_beyond(&self, sent: Sent<'_>, due: u32) -> Option<u32> {
        (0..16).find(|&steps| self.is_numbered(sent, due.wrapping_add(steps)))
    }

    pub fn strays(&mut self, violation: Violation, scene: &mut Scene<'_>) {
        self.strayed = true;
        scene.blame(violation);
    }

    /// Explains a step by an offer, or by a blind spot. False if neither can.
    #[inline]
    pub fn explain(&mut self, need: Need, scene: &mut Scene<'_>) -> bool {
        if let Some(index) = self.offers.position(need) {
            self.judge_acceptance(index, scene);
            self.take(index, scene);
        } else if let Some(spot) = self.offers.blind_spot {
            self.watch.fed_after(spot.from);
        } else {
            return false;
        }
        true
    }

    #[inline]
    pub fn take(&mut self, index: usize, scene: &mut Scene<'_>) {
        let withdrawn = index + 1 < self.offers.all().len() && !self.offers.is_blind();
        let offer = self.offers.take(index);
        self.watch.fed_after(offer.earliest);
        // Its answer was missing from the recording for a while, but the offer had ended before.
        if self.unseen && withdrawn && !scene.setting.first_hand {
            self.watch.fed_before(offer.last);
        }
        if let Some(earliest) = offer.earliest {
            scene.witness.heard = Some((earliest, scene.now));
        }
    }

    /// Explains a step, or holds it against the side.
    pub fn require(&mut self, need: Need, sent: Sent<'_>, scene: &mut Scene<'_>) {
        if !self.explain(need, scene) {
            self.suspect_acceptance(need, sent, scene);
        }
    }

    pub fn suspect_acceptance(&mut self, need: Need, sent: Sent<'_>, scene: &mut Scene<'_>) {
        let violation = diagnosis::unexplained(&self.offers, need, sent, scene);
        let footing = self.offers.last_fresh().map_or(Footing::Slight, |_| Footing::BadFrame);
        self.hold(Suspicion { violation, at: scene.now, excused_by: Some(need), footing }, scene);
    }

    pub fn suspect(&mut self, violation: Violation, need: Option<Need>, scene: &mut Scene<'_>) {
        let footing = Footing::Slight;
        self.hold(Suspicion { violation, at: scene.now, excused_by: need, footing }, scene);
    }

    pub fn suspect_firmly(&mut self, violation: Violation, scene: &mut Scene<'_>) {
        let footing = Footing::Firm;
        self.hold(Suspicion { violation, at: scene.now, excused_by: None, footing }, scene);
    }

    /// Alone among frames, OPEN_FIRST is valid again when the network delivers a copy late.
    pub fn unless_restarted(&self, violation: Violation, scene: &Scene<'_>) -> Violation {
        match self.last_open_first {
            Some(last) if scene.now.time.since(last.time) < STRAGGLING => {
                violation.timing(scene.setting.leeway.period)
            }
            _ => violation,
        }
    }

    fn hold(&mut self, mut suspicion: Suspicion, scene: &mut Scene<'_>) {
        suspicion.violation = self.unless_restarted(suspicion.violation, scene);
        if scene.setting.first_hand {
            scene.blame(suspicion.violation);
        } else if self.suspicions.len() < PENDING_SUSPICIONS {
            self.suspicions.push(suspicion);
        }
    }

    pub fn peer_went_unseen(&mut self) {
        self.suspicions.retain(|suspicion| suspicion.footing == Footing::Firm);
    }

    /// A partner that starts afresh sends frames that are bad to a side still in the old connection.
    pub fn peer_restarted(&mut self) {
        self.suspicions.clear();
    }

    /// The partner's next message has come, and no number is missing before it.
    #[inline]
    pub fn settle_suspicions(&mut self, scene: &mut Scene<'_>) {
        if self.suspicions.is_empty() {
            return;
        }
        // A question can be recorded after its answer: out of order, or only by its resend.
        let leeway = scene.setting.leeway;
        let reordering = leeway.period + leeway.cycle;
        for suspicion in std::mem::take(&mut self.suspicions) {
            let Some(waited) = scene.now.at_most_after(suspicion.at) else { continue };
            let came = (suspicion.excused_by.zip(self.offers.current()))
                .is_some_and(|(need, offer)| self.offers.meets(offer, need));
            if came && scene.now.at_least_after(suspicion.at) <= reordering + leeway.unseen_original
            {
                continue;
            } else if waited > reordering {
                scene.blame(suspicion.violation);
            } else {
                self.suspicions.push(suspicion);
            }
        }
    }

    pub fn finish(&mut self, scene: &mut Scene<'_>) {
        for suspicion in self.suspicions.drain(..).filter(|it| it.footing != Footing::Slight) {
            // Right before the end, the frame that would excuse it may simply be cut off.
            if self.last_shown.at_least_after(suspicion.at) > scene.setting.leeway.lag {
                scene.blame(suspicion.violation.timing(Duration::ZERO));
            }
        }
        self.judge_never_closing(scene);
    }
}
