//! `send` and `keep_sending`: making something wrong out of a valid frame or message.

use std::fmt::Write;

use super::data::NO_OUTPUTS;
use super::indication::wrapped;
use crate::engine::net::IpShape;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::{Expr, Val};
use crate::isofast::driver::channel::Channel;
use crate::isofast::driver::connection::{Connection, Injected, Phase};
use crate::isofast::driver::malformed::{Malformed, flip};
use crate::isofast::driver::script::Script;
use crate::isofast::suite::injection::{
    FrameMutation, Injection, IpFeature, MessageMutation, MessagePart, Original, Part,
};
use crate::isofast::wire::{
    Assumption, FRESH_BITS, Field, FrameCodec, HeaderField, ModuleKind, Purpose, Rewrite,
};

/// The most that one UDP datagram holds without fragments.
const LONGEST_MESSAGE: usize = 1472;

struct Crafted {
    bytes: Vec<u8>,
    sequence: u32,
    what: String,
    /// The assumption without which a device might rightly accept the frame.
    assumption: Option<Assumption>,
}

fn bits_of(codec: &FrameCodec, part: Part) -> Vec<usize> {
    let fields: &[Field] = match part {
        Part::ConnectionId => &[Field::ConnectionId],
        Part::Type => &[Field::Type],
        Part::Ok => &[Field::Ok],
        Part::Sequence => &[Field::Sequence],
        Part::Reserved => &[Field::Reserved],
        Part::Data => &[Field::Data],
        Part::Crc => &[Field::Crc],
        Part::Overhead => {
            &[Field::ConnectionId, Field::Type, Field::Sequence, Field::Reserved, Field::Crc]
        }
        Part::Payload => &[Field::Data, Field::Ok],
    };
    fields.iter().flat_map(|field| codec.bits(*field)).collect()
}

impl Script<'_> {
    pub async fn send(&mut self, injection: &Injection) -> Outcome {
        let duration = self.maybe(&injection.duration, Val::duration)?;
        if let Err(reason) = self.inject(injection).await? {
            self.note(format!("left out: {reason}"));
            self.own.injections.1 = Some(reason);
            return Ok(());
        }
        let first_sent =
            |c: &Connection| c.injected.as_ref().and_then(|injected| injected.first_sent);
        self.wait_for(
            self.now() + self.with_connection(|c| c.timer() + c.tolerance.round_trip()),
            |c| first_sent(c).is_some(),
        )
        .await;
        let Some(sent) = self.with_connection(|c| first_sent(c)) else {
            return Err(Stop::Unsure("the harness could not send".into()));
        };
        let settled = sent.time + duration.unwrap_or(self.with_connection(|c| c.settle()));
        self.wait_for(settled, |c| c.moved.is_some()).await;
        if duration.is_none() {
            let repeats =
                !injection.once && !injection.message.as_ref().is_some_and(|it| it.repeat_number);
            self.wait_until_heard(sent.time, repeats).await;
        }
        self.resume();
        self.ensure_nothing_was_accepted()
    }

    pub async fn keep_sending(&mut self, injection: &Injection) -> Outcome {
        self.inject(injection).await?.map_err(Stop::Skipped)
    }

    /// Starts sending it. The inner error says why it would test nothing, or must not be sent.
    async fn inject(&mut self, injection: &Injection) -> Outcome<Result<(), String>> {
        self.take_control().await?;
        if !self.own.starved
            && self.with_connection(|c| c.injected.is_none() && c.phase != Phase::Closing)
        {
            self.ensure_connected("a working connection before the wrong frame")?;
        }
        let Crafted { bytes, sequence, mut what, assumption } = match self.craft(injection) {
            Err(Stop::Skipped(reason)) => return Ok(Err(reason)),
            crafted => crafted?,
        };
        let malformed = injection
            .message
            .as_ref()
            .map(|message| self.malform(message, &bytes, injection.once, &mut what));
        let malformed = match malformed.transpose() {
            Err(Stop::Skipped(reason)) => return Ok(Err(reason)),
            malformed => malformed?,
        };
        let assumption = assumption.or(injection.message.as_ref().and_then(message_assumption));
        if let Some(unmet) = assumption.filter(|it| !self.with_connection(|c| c.assumes(*it))) {
            return Ok(Err(format!("it assumes `{unmet}`: the profile does not")));
        }
        if let Some(reason) = self.objection(injection, &bytes, malformed.as_ref()) {
            return Ok(Err(reason));
        }
        let needs_previous = malformed.as_ref().is_some_and(|wrong| wrong.repeats_number);
        if needs_previous {
            // The device must have taken the last regular message before its number comes again.
            self.with_channel(Channel::mute_after_copies);
            self.sleep(self.with_connection(|c| c.tolerance.cycle + c.tolerance.standoff())).await;
        }
        let (now, what) = (self.now(), format!("{}{what}", self.label));
        self.with_connection(|c| {
            let kind = c.sending.kind(&bytes);
            let frame = malformed.is_none().then_some(bytes);
            let once = injection.once;
            c.injected = Some(Injected {
                frame,
                what,
                sequence,
                is_close: kind.is_some_and(|it| it.purpose() == Purpose::Closing),
                starts_opening: kind.is_some_and(|it| it.starts_opening()),
                assumption,
                once,
                needs_previous,
                first_sent: None,
                messages: 0,
            });
        });
        self.with_channel(|channel| {
            channel.prompt(now);
            channel.malformed = malformed.or(channel.malformed.take());
        });
        self.own.injections.0 += 1;
        Ok(Ok(()))
    }

    fn objection(
        &self,
        injection: &Injection,
        frame: &[u8],
        malformed: Option<&Malformed>,
    ) -> Option<String> {
        let bench = self.session.state.borrow().bench.clone();
        let (drives_outputs, is_delivered) = self.with_channel(|channel| {
            let mut message = channel.message.clone();
            if let Some(slot) = channel.slot(ModuleKind::Isofast, self.id) {
                message[slot.sent.clone()].copy_from_slice(frame);
            }
            let message = malformed
                .map_or(message, |wrong| wrong.build(&channel.message, &channel.sending, 0));
            let arrives =
                |wrong: &Malformed| !wrong.repeats_number && message[wrong.place.clone()] == *frame;
            let is_delivered =
                channel.sending.check(&message).is_ok() && malformed.is_none_or(arrives);
            (bench.drives_outputs(&channel.isote, &message), is_delivered)
        });
        // A frame of an old connection is valid only if the device chose the same numbers again,
        // or if frames carry so little of the number that different ones can look alike.
        let is_outdated = injection.frame == Original::OldConnection
            && self.with_connection(|c| c.sending.sequence_mask().count_ones() >= FRESH_BITS);
        let may_be_valid = is_delivered && !is_outdated;
        if drives_outputs && !bench.device.allow_outputs {
            Some(NO_OUTPUTS.into())
        } else {
            // Where one bit numbers the frames, the next but one is the last one again.
            let is_renumbered =
                injection.frame == Original::Next && injection.mutate.sequence.is_some();
            let is_harmless = |c: &mut Connection| {
                c.device_would_accept(frame)
                    || is_renumbered && c.session.needs_history() && frame == c.current
            };
            (may_be_valid && self.with_connection(is_harmless))
                .then(|| "a frame that would be valid".into())
        }
    }

    fn original(&self, original: Original) -> Outcome<Crafted> {
        let mut noise = self.session.state.borrow_mut().random.fork();
        self.with_connection(|c| {
            let (due, mut bytes) = (c.due(), vec![0; c.sending.frame_len()]);
            let missing = |what: &str| Stop::Skipped(format!("there is no {what} yet"));
            let (back, what) = match original {
                Original::Next => {
                    c.encode_due(&mut bytes);
                    (0, due.kind.to_string())
                }
                Original::Last => {
                    bytes.clone_from(&c.current);
                    (1, "the last frame again".into())
                }
                Original::Older => {
                    bytes.clone_from(&c.older);
                    (2, "the frame before the last".into())
                }
                Original::OldConnection => {
                    bytes.copy_from_slice(c.old_frame().ok_or_else(|| missing("old connection"))?);
                    (0, "a frame of the previous connection".into())
                }
                Original::Echo => {
                    bytes.iter_mut().zip(&c.taken).for_each(|(to, from)| *to = *from);
                    (0, "the device's own frame".into())
                }
                Original::Idle => {
                    bytes.copy_from_slice(c.sending.idle());
                    (0, "IDLE".into())
                }
                Original::Ones => {
                    bytes.fill(0xFF);
                    (0, "a frame of all ones".into())
                }
                Original::Random => {
                    noise.fill(&mut bytes);
                    (0, "a frame of noise".into())
                }
            };
            Ok(Crafted { bytes, sequence: due.sequence.wrapping_sub(back), what, assumption: None })
        })
    }

    fn craft(&self, injection: &Injection) -> Outcome<Crafted> {
        let Crafted { mut bytes, mut sequence, mut what, .. } = self.original(injection.frame)?;
        let FrameMutation {
            connection_id,
            kind,
            ok,
            data,
            crc,
            flip: part,
            bit,
            bit_lsb,
            reseal,
            ..
        } = &injection.mutate;
        let (session, sender) = self.with_connection(|c| (c.session.clone(), c.harness));
        let (codec, data) = (session.codec(sender), self.maybe(data, Val::bytes)?);
        let named = |kind: &Val| match kind {
            Val::Text(name) => name.parse().map(|kind| (Some(kind), None)),
            code => Val::whole(code).map(|code| (None, Some(code))),
        };
        let (kind, code) = self.maybe(kind, named)?.unwrap_or_default();
        let connection_id = self.maybe(connection_id, Val::int)?.map(|id| id as u16);
        let change = Rewrite {
            connection_id,
            kind,
            code,
            ok: self.maybe(ok, Val::bool)?,
            data: data.as_deref(),
        };
        let (original, due) = (bytes.clone(), sequence);
        let number = self.maybe(&injection.mutate.sequence, wrapped)?;
        sequence = number.unwrap_or(due);
        let mut changes = Vec::new();
        changes.extend(connection_id.map(|id| format!("ConnectionId {id}")));
        changes.extend(
            kind.map(|kind| format!("type {kind}"))
                .or(code.map(|code| format!("type code {code}"))),
        );
        changes.extend(change.ok.map(|ok| format!("OkBit {ok}")));
        changes.extend(number.map(|number| format!("sequence number {number} in place of {due}")));
        changes.extend(change.data.map(|_| "other data".into()));
        if !changes.is_empty() {
            session.rewrite(sender, &mut bytes, sequence, &change).map_err(Stop::Skipped)?;
        }
        let id = connection_id.unwrap_or(session.id());
        let is_retyped = codec.get(&bytes, Field::Type) != codec.get(&original, Field::Type);
        let mut assumption = match codec.kind(&bytes) {
            _ if !is_retyped || id != session.id() => None,
            Some(kind) if kind.starts_opening() && sequence == 0 => Some(Assumption::NoTakeover),
            _ => (sequence == due).then_some(Assumption::TypesChecked),
        };
        if let Some(part) = part {
            let (mut bits, data_bits) = (bits_of(codec, *part), codec.bits(Field::Data));
            if bit_lsb.is_some() {
                bits.iter_mut().filter(|at| data_bits.contains(at)).for_each(|at| *at ^= 7);
            }
            let chosen = if bit_lsb.is_some() { bit_lsb } else { bit };
            let flipped = self.choose_bits(&bits, chosen, "frame format")?;
            flipped.iter().for_each(|bit| flip(&mut bytes, *bit));
            changes.push(format!("bit {} flipped", list(&flipped)));
            assumption = assumption.filter(|_| flipped.is_empty());
            if *reseal {
                if codec.layout().is_none()
                    && matches!(
                        part,
                        Part::Reserved
                            | Part::Type
                            | Part::Sequence
                            | Part::ConnectionId
                            | Part::Overhead
                    )
                {
                    return Err(Stop::Skipped(
                        "a script makes no CRC for bits that it would not send".into(),
                    ));
                }
                session.seal(sender, &mut bytes, id, sequence).map_err(Stop::Skipped)?;
                changes.push("a CRC that fits".into());
                assumption = (*part == Part::Reserved).then_some(Assumption::ConstantsChecked);
            }
        }
        if let Some(crc) = self.maybe(crc, Val::int)? {
            codec.set(&mut bytes, Field::Crc, crc as u64);
            changes.push(format!("the CRC {:#x}", codec.get(&bytes, Field::Crc)));
            assumption = None;
        }
        if !changes.is_empty() {
            what = format!("{what} with {}", changes.join(" and "));
        }
        Ok(Crafted { bytes, sequence, what, assumption })
    }

    fn choose_bits(
        &self,
        bits: &[usize],
        chosen: &Option<Expr>,
        whole: &str,
    ) -> Outcome<Vec<usize>> {
        if bits.is_empty() {
            return Err(Stop::Skipped(format!("this {whole} does not send that field")));
        }
        let chosen = self.maybe(chosen, Val::numbers)?.unwrap_or(vec![0]);
        let mut chosen: Vec<usize> =
            chosen.iter().map(|at| bits[at.rem_euclid(bits.len() as i64) as usize]).collect();
        chosen.sort_unstable();
        chosen.dedup();
        Ok(chosen)
    }

    fn malform(
        &self,
        message: &MessageMutation,
        frame: &[u8],
        once: bool,
        what: &mut String,
    ) -> Outcome<Malformed> {
        let (codec, at, last) = self.with_channel(|channel| {
            let own = channel
                .slots
                .iter()
                .position(|slot| slot.kind == ModuleKind::Isofast && slot.id == self.id);
            (channel.sending.clone(), own.unwrap_or_default(), channel.slots.len() - 1)
        });
        let chosen = self.maybe(&message.module, Val::int)?;
        let byte =
            codec.fragment_byte(chosen.map_or(at, |n| n.rem_euclid(last as i64 + 1) as usize));
        let bits: Option<Vec<usize>> = message.flip.map(|part| match part {
            MessagePart::Version => codec.bits(HeaderField::Version),
            MessagePart::Id => codec.bits(HeaderField::Id),
            MessagePart::Fragment => (0..8).rev().map(|bit| 8 * byte + bit).collect(),
        });
        let flips = bits
            .map(|bits| {
                self.choose_bits(&bits, &message.bit_lsb.clone().or(message.bit.clone()), "profile")
            })
            .transpose()?
            .unwrap_or_default();
        let module = |at| codec.fragment_byte(at)..codec.frame_range(at).end;
        if message.swap && last == 0 {
            return Err(Stop::Skipped("add a second module to the IsoTE connection".into()));
        }
        if message.ip.is_some() && !self.session.with_link(|link| link.shapes_ip()) {
            return Err(Stop::Skipped(
                "set `harness.interface`, because a UDP socket cannot shape IP packets".into(),
            ));
        }
        let length = self
            .maybe(&message.length, Val::int)?
            .map(|length| length.clamp(0, LONGEST_MESSAGE as i64) as usize);
        if let Some(length) = length {
            let room = self.session.with_link(|link| link.require_room_for(length));
            room.map_err(|why| Stop::Skipped(why.to_string()))?;
        }
        let traits = [
            length.map(|length| format!("{length} bytes in place of {}", codec.message_len())),
            (!flips.is_empty()).then(|| format!("bit {} flipped", list(&flips))),
            message.swap.then(|| "its first and last module exchanged".into()),
            message.repeat_number.then(|| "the number of the one before".into()),
            message.ip.map(|feature| format!("IP {feature:?}").to_lowercase().replace("ip", "IP")),
        ];
        let _ = write!(
            what,
            " in a message with {}",
            traits.into_iter().flatten().collect::<Vec<_>>().join(" and ")
        );
        Ok(Malformed {
            connection: self.id,
            frame: frame.to_vec(),
            place: codec.frame_range(at),
            flips,
            swap: message.swap.then(|| (module(0), module(last))),
            length,
            repeats_number: message.repeat_number,
            shape: match message.ip {
                None => IpShape::Plain,
                Some(IpFeature::Options) => IpShape::WithOptions,
                Some(IpFeature::Fragments) => IpShape::Fragmented,
            },
            once: once || message.repeat_number,
        })
    }
}

/// The assumption without which a device might rightly take such a message.
fn message_assumption(message: &MessageMutation) -> Option<Assumption> {
    match message.flip {
        _ if message.length.is_some() => None,
        Some(MessagePart::Version | MessagePart::Fragment) => Some(Assumption::HeaderChecked),
        _ => message.repeat_number.then_some(Assumption::MessageNumbers),
    }
}

fn list(bits: &[usize]) -> String {
    bits.iter().map(usize::to_string).collect::<Vec<_>>().join(", ")
}
