//! Follows a connection frame by frame, and says which key is wrong at the first frame that is not valid.

use super::fields::{fits_a_neighbour, key_of, located};
use super::openings::OpeningCheck;
use super::report::{Fit, Miss};
use crate::engine::time::Time;
use crate::isofast::infer::recording::{Message, Recording, Stream};
use crate::isofast::wire::{
    Assumption, Field, FrameType, HeaderField, ParsedFrame, Profile, Purpose, Role, Session,
    Tracker,
};

/// After a gap, this many data frames of a side are needed to find its numbers again.
const FRAMES_TO_REJOIN: u32 = 3;
/// A slave that sends this many messages after a closing frame has had time to answer it.
const MESSAGES_TO_ANSWER: u32 = 10;

/// One connection's frame in a new message.
#[derive(Clone, Copy)]
pub struct CarriedFrame<'a> {
    sender: Role,
    packet: u64,
    order: usize,
    time: Time,
    bytes: &'a [u8],
    /// True if the recording lacks messages of the sender before this one.
    after_gap: bool,
    /// True if it lacks some after this one, to which the partner may answer before the gap shows.
    before_gap: bool,
}

/// The frames at `position` in the new messages of the flows `first_flow` and the next, in order.
pub fn in_order<'a>(
    recording: &Recording<'_>,
    profile: &Profile,
    by_flow: &[Vec<&'a Message>],
    first_flow: usize,
    position: usize,
) -> Vec<CarriedFrame<'a>> {
    let mut frames: Vec<CarriedFrame<'a>> = Vec::new();
    for (flow, messages) in recording.flows.iter().zip(by_flow).skip(first_flow).take(2) {
        let (codec, mut last) = (flow.isote.codec(profile, flow.sender), None);
        let range = &flow.frames[position];
        for (index, Message { packet, order, time, bytes, .. }) in messages.iter().enumerate() {
            // The network can deliver a resend after a newer message.
            if messages[index.saturating_sub(4)..index]
                .iter()
                .any(|it| codec.same_message(&it.bytes, bytes))
            {
                continue;
            }
            let number = codec.get(bytes, HeaderField::Number) as u32;
            let after_gap = last
                .replace(number)
                .is_none_or(|last: u32| number.wrapping_sub(last) & codec.number_mask() > 1);
            if let Some(before) = frames.last_mut().filter(|it| it.sender == flow.sender) {
                before.before_gap = after_gap;
            }
            frames.push(CarriedFrame {
                before_gap: true,
                sender: flow.sender,
                packet: *packet,
                order: *order,
                time: *time,
                bytes: &bytes[range.clone()],
                after_gap,
            });
        }
    }
    frames.sort_by_key(|frame| frame.order);
    frames
}

#[derive(Default)]
struct Side<'a> {
    current: &'a [u8],
    /// True if the side's next message is missing from the recording.
    is_in_gap: bool,
    /// How many more frames may be unverifiable because of a gap.
    excused: u32,
    /// The side's last valid frame, unless it has been idle since.
    last_valid: Option<(FrameType, Time)>,
    /// The layer of the side's last miss, which the misses that follow from it share.
    failing_layer: Option<String>,
}

struct ConnectionCheck<'a> {
    fit: &'a mut Fit,
    profile: &'a Profile,
    streams: &'a [Stream<'a>; 2],
    tracker: Tracker,
    openings: OpeningCheck<'a>,
    sides: [Side<'a>; 2],
    /// True from a first piece until the next gap, while every number is known.
    is_anchored: bool,
    /// The packet of a closing frame that has no answer yet, and the slave's messages since.
    closing: Option<(u64, u32)>,
    /// A frame out of turn. If the capture lost a message, its resend may yet bring what it answers.
    early: Option<CarriedFrame<'a>>,
}

pub fn check(
    fit: &mut Fit,
    profile: &Profile,
    streams: &[Stream<'_>; 2],
    frames: &[CarriedFrame<'_>],
) {
    let connection = streams[0].connection;
    let mut connection_check = ConnectionCheck {
        fit,
        profile,
        streams,
        tracker: Tracker::new(connection.session(profile)),
        openings: OpeningCheck::new(profile, connection),
        sides: Default::default(),
        is_anchored: false,
        closing: None,
        early: None,
    };
    frames.iter().for_each(|frame| connection_check.take(frame));
    if let Some(early) = connection_check.early.take() {
        connection_check.take_changed(&early, false);
    }
    if !connection_check.openings.has_seen_one {
        fit.skip(format!("the opening of connection {}: none could be read whole", connection.id));
    }
}

impl<'a> ConnectionCheck<'a> {
    fn take(&mut self, carried: &CarriedFrame<'a>) {
        let CarriedFrame { sender, bytes, .. } = *carried;
        let side = &mut self.sides[sender as usize];
        let is_first = side.current.is_empty();
        let has_changed = std::mem::replace(&mut side.current, bytes) != bytes;
        side.is_in_gap = carried.before_gap;
        let after_gap = carried.after_gap || self.sides[sender.other() as usize].is_in_gap;
        if has_changed {
            self.take_in_turn(CarriedFrame { after_gap, ..*carried }, is_first);
        }
        if let (Role::Slave, Some((packet, messages))) = (sender, &mut self.closing) {
            *messages += 1;
            if *messages == MESSAGES_TO_ANSWER {
                let why = located("the master's closing frame gets no answer", &self.streams[0]);
                self.fit.note(
                    "closing",
                    Some(Miss::contradicting(*packet, why, Assumption::CloseAnswered)),
                );
            }
        }
    }

    /// Takes a changed frame, and puts an answer that was recorded too early after its question.
    fn take_in_turn(&mut self, carried: CarriedFrame<'a>, is_first: bool) {
        let is_due =
            |tracker: &Tracker| tracker.peek(carried.sender, carried.bytes).frame().is_some();
        if let Some(early) = self.early.take() {
            if early.sender != carried.sender && is_due(&self.tracker) {
                self.take_changed(&carried, is_first);
                return self.take_changed(&early, false);
            }
            self.take_changed(&early, false);
        }
        let session = self.tracker.session();
        let is_out_of_turn = session.turn() != carried.sender
            && !session.codec(carried.sender).is_idle(carried.bytes);
        // An answer in an opening can also fit an earlier opening, so being valid proves nothing.
        let may_be_early = match self.tracker.peek(carried.sender, carried.bytes).frame() {
            Some(frame) if frame.kind.starts_opening() => false,
            Some(frame) => {
                matches!(frame.kind.purpose(), Purpose::Piece | Purpose::Acknowledgement)
            }
            None => true,
        };
        if !is_first && is_out_of_turn && may_be_early {
            self.early = Some(carried);
        } else {
            self.take_changed(&carried, is_first);
        }
    }

    /// A gap may hide any frame. The start of the recording hides none if a side is idle there, or
    /// begins an opening.
    fn note_gap(&mut self, carried: &CarriedFrame<'_>, is_first: bool) {
        let codec = self.tracker.session().codec(carried.sender);
        let begins = codec.is_idle(carried.bytes)
            || codec.kind(carried.bytes).is_some_and(FrameType::starts_opening);
        if !(is_first && (begins || self.is_anchored)) {
            Role::ALL.into_iter().for_each(|side| self.tracker.missed(side));
            self.sides.iter_mut().for_each(|side| side.excused = FRAMES_TO_REJOIN);
            (self.is_anchored, self.closing) = (false, None);
        }
    }

    fn take_changed(&mut self, carried: &CarriedFrame<'_>, is_first: bool) {
        let sender = carried.sender;
        if carried.after_gap && self.tracker.peek(sender, carried.bytes).frame().is_none() {
            self.note_gap(carried, is_first);
        }
        let before = self.tracker.session().clone();
        let tracked = self.tracker.follow_changed(sender, carried.bytes);
        match (tracked.parsed, tracked.due) {
            (ParsedFrame::Idle, _) => self.take_idle(carried),
            (ParsedFrame::Valid { kind, .. }, None) => {
                self.is_anchored |= kind.starts_opening();
                if let Some(frame) = tracked.frame() {
                    self.openings.take(self.fit, carried.packet, frame, self.tracker.session());
                    self.sides[sender as usize].excused *=
                        u32::from(!self.is_anchored && !kind.is_data());
                }
                self.take_valid(carried, kind);
            }
            _ => self.take_unverified(carried, &before),
        }
    }

    fn take_valid(&mut self, carried: &CarriedFrame<'_>, kind: FrameType) {
        let side = &mut self.sides[carried.sender as usize];
        (side.last_valid, side.failing_layer) = (Some((kind, carried.time)), None);
        self.fit.verified_frames += 1;
        let format = self.streams[0].connection.format;
        ["crc", "sequence"]
            .iter()
            .for_each(|layer| self.fit.note(&format!("{format} {layer}"), None));
        let is_answered = self.profile.assumes(Assumption::CloseAnswered, Role::Slave);
        match (kind.purpose(), carried.sender) {
            (Purpose::Closing, Role::Master) if is_answered => {
                self.closing = Some((carried.packet, 0))
            }
            (Purpose::Closing, _) => {
                self.closing = None;
                self.fit.note("closing", None);
            }
            _ => {}
        }
    }

    /// A master that goes idle while its slave still answers has closed without a closing frame.
    fn take_idle(&mut self, carried: &CarriedFrame<'_>) {
        self.fit.note("idle frames", None);
        let connection = self.streams[0].connection;
        let is_fresh_data = |(kind, time): (FrameType, Time)| {
            kind.is_data() && carried.time.since(time) < connection.active_wdt / 2
        };
        let was_running = self
            .sides
            .iter()
            .all(|side| side.last_valid.is_some_and(is_fresh_data) && side.excused == 0);
        if carried.sender == Role::Master
            && was_running
            && self.profile.assumes(Assumption::CloseFrame, Role::Master)
        {
            let why = located("it leaves the data phase without a closing frame", &self.streams[0]);
            self.fit.note(
                "closing",
                Some(Miss::contradicting(carried.packet, why, Assumption::CloseFrame)),
            );
        }
        self.sides[carried.sender as usize].last_valid = None;
    }

    /// Decides whether a frame that the tracker could not verify is excused by a gap, or is a miss.
    fn take_unverified(&mut self, carried: &CarriedFrame<'_>, before: &Session) {
        let (stream, codec) =
            (&self.streams[carried.sender as usize], before.codec(carried.sender));
        let kind = codec.kind(carried.bytes).filter(|kind| kind.sender() == carried.sender);
        if carried.bytes.iter().all(|byte| *byte == carried.bytes[0]) {
            let miss = Miss::new(
                carried.packet,
                located("every byte is the same, as in an idle frame", stream),
                "`idle.fill`",
            );
            return self.fit.note("idle frames", Some(miss.showing(carried.bytes, &[])));
        }
        let has_wrong_field = kind.is_none() || codec.foreign_id(carried.bytes).is_some();
        if has_wrong_field && codec.layout().is_some() {
            // The layers of the fields have reported it.
            return;
        }
        let index =
            Some(stream.frames_before(carried.order)).filter(|it| *it < stream.frames.len());
        let is_data = kind.is_some_and(FrameType::is_data);
        let side = &mut self.sides[carried.sender as usize];
        if !self.is_anchored && !has_wrong_field && !kind.is_some_and(FrameType::starts_opening) {
            if let Some(kind) = kind.filter(|_| {
                !before.needs_history()
                    && index.is_some_and(|it| fits_a_neighbour(codec, stream, it))
            }) {
                return self.take_valid(carried, kind);
            } else if side.excused > 0 {
                side.excused -= u32::from(is_data);
                return;
            } else if before.needs_history() && !codec.recovery_is_exact() {
                return self.fit.skip(format!(
                    "frames of connection {} whose opening is not in the recording",
                    before.id()
                ));
            }
        }
        let (layer, why, keys) = self.diagnose(carried, kind, before);
        let side = &mut self.sides[carried.sender as usize];
        let layer =
            side.failing_layer.get_or_insert(format!("{} {layer}", stream.connection.format));
        let field = if layer.ends_with("crc") { Field::Crc } else { Field::Sequence };
        let miss = Miss::new(carried.packet, located(&why, stream), &keys)
            .showing(carried.bytes, &codec.bits(field));
        self.fit.note(layer, Some(miss));
    }

    /// Names the layer, the symptom and the keys for a frame that is not valid, by its place in the
    /// connection and by whether its CRC is right under some other number.
    fn diagnose(
        &self,
        carried: &CarriedFrame<'_>,
        kind: Option<FrameType>,
        before: &Session,
    ) -> (&'static str, String, String) {
        let (sender, bytes) = (carried.sender, carried.bytes);
        let (codec, key) = (before.codec(sender), key_of(self.streams[0].connection.format));
        let name = kind.map_or("the frame", FrameType::name);
        let last = self.sides[sender as usize].last_valid.map(|(kind, _)| kind);
        let (due, _) = before.next(sender);
        let is_first_data =
            kind.is_some_and(FrameType::is_data) && last.is_some_and(|it| !it.is_data());
        let is_first = !kind.is_some_and(FrameType::is_data) && last.is_none_or(FrameType::is_data);
        let number_keys = match sender {
            Role::Master if is_first_data => {
                "`sequence.outputs_start_at`, or `first_sequence_no` in `response`"
            }
            Role::Slave if is_first_data => {
                "`sequence.inputs_start_at`, or `first_sequence_no` in `indication`"
            }
            _ if is_first => "`sequence.opening_starts_at`",
            _ => "`sequence.generator`, `sequence.highest` or `sequence.wraps_to`",
        };
        if self.is_anchored
            && last.is_some()
            && kind.is_some_and(|it| it.is_data() != due.is_data())
        {
            let keys = "`opening.response_starts`, or the length of `indication` or `response`";
            return ("sequence", format!("{name} comes where {due} is due"), keys.into());
        } else if codec.layout().is_none() {
            let why = format!("the script does not encode {name} to these bytes");
            return ("crc", why, format!("the script's `encode` or `split`, or {number_keys}"));
        }
        let recovered = codec.recover_sequence(bytes, before.id());
        // Any bytes fit some number under a CRC that hides a number as wide as itself.
        let is_plausible =
            |number: &u32| codec.crc_proves_frame() || *number < 0x100 || is_first_data;
        match recovered.filter(is_plausible) {
            Some(number) => {
                let toggle =
                    if is_first_data { "" } else { ", or `sequence` or `toggle` in the `layout`" };
                (
                    "sequence",
                    format!("{name} has the number {number}, which is not the one due"),
                    format!("{number_keys}{toggle}"),
                )
            }
            None => {
                let partner_fits = self.sides[sender.other() as usize].last_valid.is_some();
                let keys = match last {
                    _ if is_first_data => {
                        format!("`while_opening` in `{key}.crc_covers` or `{key}.crc_seed`")
                    }
                    Some(last) if last.is_data() => {
                        format!("{number_keys}, unless the frame is corrupted")
                    }
                    Some(_) => format!(
                        "`{key}.crc_covers`, which may lack `previous_crc` or `answered_crc`, or `sequence.generator`"
                    ),
                    None if partner_fits => {
                        format!("`{key}.crc_covers`, which may lack `direction` or `answered_crc`")
                    }
                    None => format!("`{key}.crc`, `{key}.crc_covers` or `{key}.crc_seed`"),
                };
                ("crc", format!("the CRC of {name} is wrong"), keys)
            }
        }
    }
}
