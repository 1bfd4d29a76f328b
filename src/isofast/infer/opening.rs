//! Where the known values sit in the open indication and the response.

use std::time::Duration;

use super::advice;
use super::bits::{self, Start, order_of, unaligned_ends};
use super::draft_writer::{DraftWriter, Found, Record, constants, evidence};
use super::phases::{Opening, SEARCHED_BYTES};
use crate::engine::time::spell;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{ByteOrder, FrameCodec, Name, ResultCode, Role, Slot};

/// The units tried for a time, in microseconds, likeliest first.
const UNITS: [u64; 12] =
    [1000, 1_000_000, 100, 1, 10, 500, 250, 10_000, 100_000, 500_000, 250_000, 125];

/// An opening, and what the bench and the frames after it say about its content.
pub struct Example<'a> {
    pub connection: &'a Isofast,
    pub opening: &'a Opening,
    /// The master's and the slave's first data frame, if it was accepted.
    pub first_data: [Option<(FrameCodec, &'a [u8])>; 2],
}

impl Example<'_> {
    /// Whether `sender`'s data starts at this number. `None` if no data follows.
    fn starts_at(&self, sender: Role, number: u64) -> Option<bool> {
        let (codec, frame) = self.first_data[sender as usize].as_ref()?;
        Some(codec.verify(frame, self.connection.id, number as u32).is_ok())
    }

    /// Where the slave configuration starts in the indication, and its length.
    fn configuration(&self) -> Option<(usize, usize)> {
        let config = &self.connection.slave_config.as_ref()?.bytes;
        let indication = &self.opening.indication;
        let ends_it = |start: &usize| {
            let rest = indication.get(*start..).unwrap_or_default();
            rest.starts_with(config) && rest.len() - config.len() < self.connection.output_bytes
        };
        let start = (16..SEARCHED_BYTES).find(ends_it).filter(|_| config.iter().any(|it| *it != 0));
        Some((start?, config.len()))
    }
}

/// The indication or the response, while its bits are being given to fields.
struct FieldAssignment<'a> {
    what: &'static str,
    examples: &'a [Example<'a>],
    bytes: Vec<&'a [u8]>,
    /// The length lies between these, because the last piece is padded with zeros.
    shortest: usize,
    longest: usize,
    fields: Vec<Found>,
    is_complete: bool,
    writer: &'a mut DraftWriter,
}

pub fn infer(examples: &[Example<'_>], writer: &mut DraftWriter) {
    let mut indication = FieldAssignment::new("indication", Role::Master, examples, writer);
    let number = indication.find_indication_fields();
    let announced: Option<Vec<u64>> =
        number.map(|slot| indication.bytes.iter().map(|it| slot.get(it)).collect());
    indication.write();

    let mut response = FieldAssignment::new("response", Role::Slave, examples, writer);
    let echoes = |index: usize, value| announced.as_ref().map(|it| it[index] == value);
    let places = response.places(32, echoes);
    response.take(Name::Echo, places, "equals the indication's first_sequence_no", advice::OPENING);
    let places = response.places(32, |index, value| examples[index].starts_at(Role::Master, value));
    response.take(Name::FirstSequenceNo, places, "numbers the first DATA_OUT", advice::OPENING);
    let places = response.places(8, |index, value| {
        let result = ResultCode(value as u8);
        match examples[index].first_data[0] {
            Some(_) => Some(result == ResultCode::ACCEPTED),
            None => result.symbol().is_none().then_some(false),
        }
    });
    response.take(Name::Result, places, "is ACCEPTED (0xAF) where data follows", advice::OPENING);
    response.write();
}

impl<'a> FieldAssignment<'a> {
    fn new(
        what: &'static str,
        sender: Role,
        examples: &'a [Example<'a>],
        writer: &'a mut DraftWriter,
    ) -> FieldAssignment<'a> {
        let bytes = examples
            .iter()
            .map(|it| [&it.opening.indication[..], &it.opening.response][sender as usize]);
        let bytes: Vec<&[u8]> = bytes.collect();
        let longest = bytes.iter().map(|it| it.len()).fold(SEARCHED_BYTES, usize::min);
        let least = |(example, bytes): (&Example<'_>, &&[u8])| {
            let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            used.max((bytes.len() + 1).saturating_sub(example.connection.data_len(sender)))
        };
        // An example that needs more than another allows has a configuration in it.
        let shortest = examples.iter().zip(&bytes).map(least).filter(|it| *it <= longest).max();
        let exact =
            examples.iter().find_map(Example::configuration).filter(|_| sender == Role::Master);
        let (shortest, longest) =
            exact.map_or((shortest.unwrap_or(longest), longest), |(it, _)| (it, it));
        FieldAssignment {
            what,
            examples,
            bytes,
            shortest,
            longest,
            fields: Vec::new(),
            is_complete: true,
            writer,
        }
    }

    fn is_free(&self, bit: usize) -> bool {
        self.fields.iter().all(|field| !field.slot.bits().contains(&bit))
    }

    fn is_clear(&self, bit: usize) -> bool {
        self.bytes.iter().all(|bytes| Slot::new(vec![bit]).get(bytes) == 0)
    }

    /// How unlike the first field found a place is.
    fn unusualness(&self, slot: &Slot) -> (u32, bool) {
        let mixes = self.fields.first().is_some_and(|first| bits::orders_differ(&first.slot, slot));
        (unaligned_ends(slot), mixes)
    }

    /// The plainest free places that some example confirms and none contradicts.
    fn places(&self, width: u32, fits: impl Fn(usize, u64) -> Option<bool>) -> Vec<Slot> {
        let mut places = bits::slots(width, self.longest);
        places.retain(|slot| {
            let verdicts =
                self.bytes.iter().enumerate().filter_map(|(index, it)| fits(index, slot.get(it)));
            slot.bits().iter().all(|bit| self.is_free(*bit)) && verdicts.min() == Some(true)
        });
        let plainest = places.iter().map(|slot| self.unusualness(slot)).min();
        places.retain(|slot| Some(self.unusualness(slot)) == plainest);
        places
    }

    fn take(
        &mut self,
        name: Name,
        places: Vec<Slot>,
        text: &str,
        advice: &'static str,
    ) -> Option<Slot> {
        let what = self.what;
        let Some(slot) = places.first() else {
            self.is_complete = false;
            self.writer.leave_open(format!("{what}: where `{name}` is"), advice);
            return None;
        };
        if places.len() > 1 {
            self.writer.leave_open(format!("{what}: `{name}` has other readings that fit"), advice);
        }
        let text = format!("{text}, in {} opening(s)", self.examples.len());
        self.fields.push(Found::new(name, slot, evidence(places.len() > 1, text)));
        Some(slot.clone())
    }

    /// Returns the place of `first_sequence_no`.
    fn find_indication_fields(&mut self) -> Option<Slot> {
        let examples = self.examples;
        // A zero would match any padding, so it can contradict a place but not confirm it.
        let equals =
            |value: u64, known: u64| (value != known || known != 0).then_some(value == known);
        let places = self.places(32, |index, value| {
            equals(value, examples[index].connection.slave_config_signature.into())
        });
        self.take(Name::SlaveConfigSignature, places, "equals the bench's", advice::OPENING);
        let places = self.places(32, |index, value| {
            let config = examples[index].connection.slave_config.as_ref();
            equals(value, config.map_or(0, |config| config.signature.into()))
        });
        self.take(
            Name::ConfigParameterSignature,
            places,
            "equals the bench's",
            advice::CONFIGURATION,
        );
        let places = self.places(32, |index, value| {
            let response = &examples[index].opening.response;
            let is_echoed = || {
                let places = bits::slots(32, response.len().min(SEARCHED_BYTES));
                places.iter().any(|slot| slot.get(response) == value)
            };
            examples[index].starts_at(Role::Slave, value).map(|starts| starts && is_echoed())
        });
        let number =
            self.take(Name::FirstSequenceNo, places, "numbers the first DATA_IN", advice::OPENING);
        let lengths: Vec<_> =
            examples.iter().map(|it| it.configuration().map_or(0, |it| it.1)).collect();
        let places = self.places(16, |index, value| equals(value, lengths[index] as u64));
        self.take(
            Name::ConfigLength,
            places,
            "is the length of the configuration",
            advice::CONFIGURATION,
        );
        let times = [
            self.find_time(Name::ActiveWdt, |it| it.active_wdt, Duration::from_millis(1)),
            self.find_time(Name::OpenTmo, |it| it.open_tmo, Duration::from_secs(1)),
        ];
        self.find_version();
        // The time with the greater range gets the first claim on zeros that both could have.
        for (index, start, greatest) in times.into_iter().flatten() {
            self.widen(index, start, greatest);
        }
        number
    }

    /// Takes only the bits that the values need. Returns the field's index, its start, and the
    /// count that the top of its published range needs.
    fn find_time(
        &mut self,
        name: Name,
        known: fn(&Isofast) -> Duration,
        resolution: Duration,
    ) -> Option<(usize, Start, u64)> {
        let mut candidates = Vec::new();
        for unit in UNITS.map(Duration::from_micros) {
            let count = |index: usize| {
                let time = known(self.examples[index].connection).as_nanos();
                time.is_multiple_of(unit.as_nanos()).then(|| (time / unit.as_nanos()) as u64)
            };
            let Some(greatest) = (0..self.examples.len()).filter_map(count).max() else { continue };
            let needed = greatest.max(1).ilog2() + 1;
            for width in [needed.next_multiple_of(8), needed] {
                let places = self.places(width, |index, value| Some(count(index) == Some(value)));
                // A unit coarser than the published resolution could not carry every value.
                candidates.extend(
                    places
                        .into_iter()
                        .map(|it| ((self.unusualness(&it), unit > resolution), it, unit)),
                );
            }
        }
        let plainest = candidates.iter().map(|(unusualness, ..)| *unusualness).min();
        candidates.retain(|(unusualness, ..)| Some(*unusualness) == plainest);
        candidates.dedup();
        let places = candidates.iter().map(|(_, slot, _)| slot.clone()).collect();
        let slot = self.take(name, places, "equals the bench's", advice::TIMES)?;
        let (unit, index) = (candidates[0].2, self.fields.len() - 1);
        self.fields[index].keys = Some(format!("unit: {}", spell(unit)));
        if unit > resolution {
            let point = format!(
                "indication: `{name}` counts in {}, too coarse for HIMA's range",
                spell(unit)
            );
            self.writer.leave_open(point, advice::TIMES);
        }
        let order = order_of(&slot).or(order_of(&self.fields[0].slot)).unwrap_or(ByteOrder::Big);
        let top = Duration::from_secs(if name == Name::OpenTmo { 512 } else { 500 });
        Some((
            index,
            Start { bit: slot.bits()[0], order },
            (top.as_nanos() / unit.as_nanos()) as u64,
        ))
    }

    /// Extends a time over the zeros above it.
    fn widen(&mut self, index: usize, start: Start, greatest: u64) {
        let own = self.fields[index].slot.width() as usize;
        let upper = start
            .bits(self.longest)
            .skip(own)
            .take_while(|it| self.is_free(*it) && self.is_clear(*it));
        let room = (own + upper.count()).min(32) as u32;
        let needed = (greatest.ilog2() + 1).next_multiple_of(8);
        // Zeros beyond the need may be a field that was not found.
        let width =
            if self.is_complete && self.shortest == self.longest { room } else { room.min(needed) };
        let Found { name, slot, .. } = &mut self.fields[index];
        *slot = start.slot(width, self.longest).unwrap_or_else(|| slot.clone());
        if slot.max() < greatest {
            let point = format!(
                "indication: how `{name}` carries the top of its range; it may need a `table`"
            );
            self.writer.leave_open(point, advice::TIMES);
        }
    }

    /// The bench does not state the version, so it is known only as the constant that is left.
    fn find_version(&mut self) {
        let first = self.bytes[0];
        let is_left = |byte: &usize| {
            (byte * 8..byte * 8 + 8).all(|bit| self.is_free(bit))
                && self
                    .bytes
                    .iter()
                    .all(|it| it.get(*byte).is_some_and(|own| *own != 0 && *own == first[*byte]))
        };
        let left = (0..self.longest).filter(is_left);
        let places = left.map(|byte| Slot::new((byte * 8..byte * 8 + 8).rev().collect())).collect();
        let text = "the constant that no known value explains";
        if let Some(slot) = self.take(Name::ProtocolVersion, places, text, advice::TIMES) {
            let last = self.fields.len() - 1;
            self.fields[last].keys = Some(format!("value: {}", slot.get(first)));
        }
    }

    fn write(self) {
        let FieldAssignment { what, bytes, longest, fields, is_complete, writer, .. } = self;
        let length = fields.iter().map(|field| field.slot.end()).fold(self.shortest, usize::max);
        if length < longest {
            let point = format!("{what}: its length, which is {length} to {longest} bytes");
            writer.leave_open(point, advice::ONE_BYTE);
        }
        let byte = |bytes: &[u8], index: usize| bytes.get(index).copied().unwrap_or(0);
        let usual: Vec<u8> = (0..length).map(|index| byte(bytes[0], index)).collect();
        let unsteady = (0..length).map(|index| match is_complete {
            true => bytes.iter().fold(0, |bits, it| bits | (byte(it, index) ^ usual[index])),
            false => 0xFF,
        });
        let constants = constants(&usual, &unsteady.collect::<Vec<_>>());
        let record = Record { fields, constants, data_offset: None };
        if is_complete && record.unknown_bits() > 0 {
            writer.leave_open(format!("{what}: some bits change and fit no field"), advice::ASK);
        }
        writer.line(format!("\n{what}:"));
        writer.record("  ", &record);
    }
}
