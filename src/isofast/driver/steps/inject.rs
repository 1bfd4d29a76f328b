//! `send` and `keep_sending`: making something wrong out of a valid frame or message.

use std::fmt::Write;

use super::data::NO_OUTPUTS;
use super::indication::wrapped;
use crate::engine::net::IpShape;
use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::{Expr, Val};
use crate::isofast::driver::channel::Channel;
use crate::isofast::driver::connection::{Connection, Injected};
use crate::isofast::driver::malformed::{Malformed, flip};
use crate::isofast::driver::script::Script;
use crate::isofast::suite::injection::{
    FrameMutation, Injection, IpFeature, MessageMutation, MessagePart, Original, Part,
};
use crate::isofast::wire::{Field, FrameCodec, FrameType, HeaderField, ModuleKind};

/// The most that one UDP datagram holds without fragments.
const LONGEST_MESSAGE: usize = 1472;

struct Crafted {
    bytes: Vec<u8>,
    sequence: u32,
    what: String,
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
        self.resume();
        self.ensure_nothing_was_accepted()
    }

    pub async fn keep_sending(&mut self, injection: &Injection) -> Outcome {
        self.inject(injection).await?.map_err(Stop::Skipped)
    }

    /// Starts sending it. The inner error says why it would test nothing, or must not be sent.
    async fn inject(&mut self, injection: &Injection) -> Outcome<Result<(), String>> {
        self.take_control().await?;
        if !self.own.starved && self.with_connection(|c| c.injected.is_none()) {
            self.ensure_connected("a working connection before the wrong frame")?;
        }
        let Crafted { bytes, sequence, mut what } = match self.craft(injection) {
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
            let is_close = c.sending.kind(&bytes) == Some(FrameType::Close);
            let frame = malformed.is_none().then_some(bytes);
            let once = injection.once;
            c.injected = Some(Injected {
                frame,
                what,
                sequence,
                is_close,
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
        // A frame of an old connection is valid only if the device chose the same numbers again.
        let may_be_valid = is_delivered && injection.frame != Original::OldConnection;
        if drives_outputs && !bench.device.allow_outputs {
            Some(NO_OUTPUTS.into())
        } else {
            (may_be_valid && self.with_connection(|c| c.device_would_accept(frame)))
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
                Original::Idle => (0, "IDLE".into()),
                Original::Ones => {
                    bytes.fill(0xFF);
                    (0, "a frame of all ones".into())
                }
                Original::Random => {
                    noise.fill(&mut bytes);
                    (0, "a frame of noise".into())
                }
            };
            Ok(Crafted { bytes, sequence: due.sequence.wrapping_sub(back), what })
        })
    }

    fn craft(&self, injection: &Injection) -> Outcome<Crafted> {
        let Crafted { mut bytes, mut sequence, mut what } = self.original(injection.frame)?;
        let FrameMutation { connection_id, kind, ok, data, crc, flip: part, bit, reseal, .. } =
            &injection.mutate;
        let (codec, mut id) = self.with_connection(|c| (c.sending.clone(), c.spec.id));
        let mut changes = Vec::new();
        if let Some(other) = self.maybe(connection_id, Val::int)? {
            id = other as u16;
            codec.set(&mut bytes, Field::ConnectionId, id.into());
            changes.push(format!("ConnectionId {id}"));
        }
        let code = |kind: &Val| match kind {
            Val::Text(name) => {
                name.parse().map(|kind| codec.type_code(kind)).map_err(|e| e.to_string())
            }
            code => Val::whole(code),
        };
        if let Some(code) = self.maybe(kind, code)? {
            codec.set(&mut bytes, Field::Type, code);
            changes.push(
                codec
                    .kind(&bytes)
                    .map_or(format!("type code {code}"), |kind| format!("type {kind}")),
            );
        }
        if let Some(ok) = self.maybe(ok, Val::bool)? {
            codec.set(&mut bytes, Field::Ok, ok.into());
            changes.push(format!("OkBit {ok}"));
        }
        if let Some(number) = self.maybe(&injection.mutate.sequence, wrapped)? {
            changes.push(format!("sequence number {number} in place of {sequence}"));
            sequence = number;
            codec.set(&mut bytes, Field::Sequence, number.into());
        }
        if let Some(mut data) = self.maybe(data, Val::bytes)? {
            data.resize(codec.data_len(), 0);
            bytes[codec.data_range()].copy_from_slice(&data);
            changes.push("other data".into());
        }
        if !changes.is_empty() {
            codec.seal(&mut bytes, id, sequence);
        }
        if let Some(part) = part {
            let flipped = self.choose_bits(&bits_of(&codec, *part), bit, "frame format")?;
            flipped.iter().for_each(|bit| flip(&mut bytes, *bit));
            changes.push(format!("bit {} flipped", list(&flipped)));
            if *reseal {
                codec.seal(&mut bytes, id, sequence);
                changes.push("a CRC that fits".into());
            }
        }
        if let Some(crc) = self.maybe(crc, Val::int)? {
            codec.set(&mut bytes, Field::Crc, crc as u64);
            changes.push(format!("the CRC {:#x}", codec.get(&bytes, Field::Crc)));
        }
        if !changes.is_empty() {
            what = format!("{what} with {}", changes.join(" and "));
        }
        Ok(Crafted { bytes, sequence, what })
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
            .map(|bits| self.choose_bits(&bits, &message.bit, "profile"))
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

fn list(bits: &[usize]) -> String {
    bits.iter().map(usize::to_string).collect::<Vec<_>>().join(", ")
}
