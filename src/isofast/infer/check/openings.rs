//! The layers of an opening: its indication, its response, and the frames that carry neither.

use super::report::{Fit, Miss};
use crate::engine::time::Human;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, Filler, Frame, Indication, IndicationField, Profile, Purpose, Response, ResultCode,
    Role, Session,
};

pub struct OpeningCheck<'a> {
    profile: &'a Profile,
    connection: &'a Isofast,
    /// Each side's pieces of the current opening, until they have been checked.
    pieces: [Option<Pieces>; 2],
    /// The data with which each side's next acknowledgement is expected.
    fillers: [Vec<u8>; 2],
    pub has_seen_one: bool,
}

#[derive(Default)]
struct Pieces {
    bytes: Vec<u8>,
    first_packet: Option<u64>,
}

impl<'a> OpeningCheck<'a> {
    pub fn new(profile: &'a Profile, connection: &'a Isofast) -> OpeningCheck<'a> {
        OpeningCheck {
            profile,
            connection,
            pieces: [None, None],
            fillers: Default::default(),
            has_seen_one: false,
        }
    }

    /// Takes a valid frame. `session` has already advanced past it.
    pub fn take(&mut self, fit: &mut Fit, packet: u64, frame: &Frame<'_>, session: &Session) {
        let sender = frame.kind.sender();
        if frame.kind.starts_opening() {
            self.pieces = [(); 2].map(|()| Some(Pieces::default()));
        }
        match (frame.kind.purpose(), &mut self.pieces[sender as usize]) {
            (Purpose::Piece, Some(pieces)) => {
                pieces.bytes.extend_from_slice(&frame.data);
                pieces.first_packet.get_or_insert(packet);
            }
            (Purpose::Acknowledgement, _) => self.check_filler(fit, packet, frame),
            (Purpose::Data | Purpose::Closing, _) => return,
            (Purpose::Piece, None) => {}
        }
        self.fillers[sender.other() as usize] =
            session.empty_frame(sender.other(), Purpose::Acknowledgement).data.into_owned();
        // A slave that has begun its response has seen all pieces of the indication.
        let responds = self.pieces[1].as_ref().is_some_and(|it| it.first_packet.is_some());
        if responds && let Some(pieces) = self.pieces[0].take() {
            self.check_indication(fit, &pieces, session);
        }
        if let Some(response) = session.response()
            && let Some(pieces) = self.pieces[1].take()
        {
            self.has_seen_one = true;
            fit.note("response", self.wrong_response(response, &pieces, session));
        }
    }

    fn check_filler(&self, fit: &mut Fit, packet: u64, frame: &Frame<'_>) {
        let sender = frame.kind.sender();
        if !self.profile.assumes(Assumption::AcknowledgementContent, sender) {
            return;
        }
        let expected = self.fillers[sender as usize].iter().chain(std::iter::repeat(&0));
        let miss = || {
            let key = if sender == Role::Master { "poll" } else { "acknowledgement" };
            let stated = if self.profile.dialect().filler(sender) == Filler::Echo {
                "an echo"
            } else {
                "zeros"
            };
            let why = format!(
                "the data of {} is not {stated} (connection {})",
                frame.kind, self.connection.id
            );
            Miss::new(packet, why, &format!("`opening.{key}`, to `zeros`, `echo` or `any`"))
                .showing(&frame.data, &[])
        };
        fit.note(
            "acknowledgements",
            frame.data.iter().zip(expected).any(|(a, b)| a != b).then(miss),
        );
    }

    fn check_indication(&self, fit: &mut Fit, pieces: &Pieces, session: &Session) {
        let (codec, bytes, packet) =
            (session.opening(), &pieces.bytes, pieces.first_packet.unwrap_or(0));
        let sent = codec.decode_indication(bytes);
        let piece_len = session.codec(Role::Master).piece_len();
        let [count, due] =
            [bytes.len(), codec.needed_len(bytes)].map(|length| length.div_ceil(piece_len));
        let announces_length = self.profile.assumes(Assumption::AnnouncedLength, Role::Master);
        let lengths = [count, due]
            .map(|it| format!("enough for {} pieces", if announces_length { it } else { count }));
        let [sent_length, announced] = lengths;
        let mut compared: Vec<_> =
            fields_of(&sent).into_iter().zip(fields_of(&codec.configured())).collect();
        compared.push((
            (IndicationField::ConfigLength, announced),
            (IndicationField::ConfigLength, sent_length),
        ));
        let wrong_field = compared.into_iter().find(|(actual, expected)| actual != expected);
        let miss = wrong_field.map(|((field, actual), (_, expected))| {
            let why = format!(
                "{field} reads {actual} instead of {expected} (connection {})",
                self.connection.id
            );
            let bits = codec.formats().map_or(&[][..], |(format, _)| format.slot(field).bits());
            Miss::new(packet, why, &format!("`{field}` in `indication`, or the bench's value"))
                .showing(bytes, bits)
        });
        let encoded = codec.encode_indication(&sent).unwrap_or_default();
        fit.note("indication", miss.or_else(|| self.other_bytes(pieces, &encoded, "indication")));
        if !sent.config.is_empty()
            && self.profile.assumes(Assumption::ConfigurationSignature, Role::Slave)
        {
            let computed = self.profile.config_signature(&sent.config);
            let why =
                format!("the configuration's CRC is {computed:#010X}, which is not its signature");
            let miss = || Miss::contradicting(packet, why, Assumption::ConfigurationSignature);
            fit.note("config_signature", (computed != sent.config_parameter_signature).then(miss));
        }
    }

    fn wrong_response(
        &self,
        response: &Response,
        pieces: &Pieces,
        session: &Session,
    ) -> Option<Miss> {
        let (codec, id) = (session.opening(), self.connection.id);
        let miss = |why: String, keys: &str, bits: Option<&[usize]>| {
            let miss = Miss::new(
                pieces.first_packet.unwrap_or(0),
                format!("{why} (connection {id})"),
                keys,
            );
            Some(miss.showing(&pieces.bytes, bits.unwrap_or_default()))
        };
        let format = codec.formats().map(|(_, format)| format);
        let is_echoed =
            session.indication().is_none_or(|it| session.dialect().is_echoed(it, response));
        if response.result.symbol().is_none() {
            miss(
                format!("{} is no published result", response.result),
                "`result` in `response`",
                format.map(|it| it.result.bits()),
            )
        } else if response.result == ResultCode::ACCEPTED && !is_echoed {
            let keys =
                "`echo` in `response`, or leave it out; or `first_sequence_no` in `indication`";
            miss(
                "the echo is not the indication's first_sequence_no".into(),
                keys,
                format.map(|it| it.echo.bits()),
            )
        } else {
            self.other_bytes(pieces, &codec.encode_response(response), "response")
        }
    }

    /// The harness would send `encoded` for what it read, so the device's constants must agree.
    fn other_bytes(&self, pieces: &Pieces, encoded: &[u8], key: &str) -> Option<Miss> {
        let at = pieces.bytes.iter().zip(encoded).position(|(sent, encoded)| sent != encoded)?;
        let why = format!(
            "byte {at} is {:#04x} instead of {:#04x} (connection {})",
            pieces.bytes[at], encoded[at], self.connection.id
        );
        let miss =
            Miss::new(pieces.first_packet?, why, &format!("the `constant` entries of `{key}`"));
        Some(miss.showing(&pieces.bytes, &[at * 8]))
    }
}

/// The fields that the bench determines, as text.
fn fields_of(indication: &Indication) -> [(IndicationField, String); 5] {
    [
        (IndicationField::ProtocolVersion, indication.protocol_version.to_string()),
        (IndicationField::OpenTmo, Human(indication.open_tmo).to_string()),
        (IndicationField::ActiveWdt, Human(indication.active_wdt).to_string()),
        (
            IndicationField::SlaveConfigSignature,
            format!("{:#010X}", indication.slave_config_signature),
        ),
        (
            IndicationField::ConfigParameterSignature,
            format!("{:#010X}", indication.config_parameter_signature),
        ),
    ]
}
