//! One opening: the indication one way and the response the other, in pieces.

use super::{Connection, Feed, Phase};
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::suite::stage::Stage;
use crate::isofast::wire::{Assumption, Frame, Indication, Purpose, Response, ResultCode, Role};

#[derive(Clone, Debug, Default)]
pub struct Handshake {
    pub indication: Option<Indication>,
    pub response: Option<Response>,
    /// As a slave: the result to give in place of ACCEPTED, and the number to choose.
    pub result: Option<ResultCode>,
    pub first_sequence_no: u32,
    /// The master's first piece, if the harness saw it appear.
    pub began: Option<Stamp>,
    /// Pieces of the master's indication beyond those that it needs.
    pub extra_pieces: i64,
    /// The response that the harness is giving does not open the connection.
    pub refuses: bool,
    /// The number of the master's frame that is being exchanged.
    pub step: u32,
    outgoing: Vec<u8>,
    outgoing_pieces: usize,
    /// The harness's pieces that are done with.
    pub(super) pieces_sent: usize,
    pub(super) incoming: Vec<u8>,
}

impl Handshake {
    pub(super) fn all_sent(&self) -> bool {
        self.pieces_sent >= self.outgoing_pieces
    }
}

impl Connection {
    /// The indication that the bench describes, with a fresh first number.
    pub fn indication(&mut self, with_config: bool) -> Indication {
        let slave_config = self.spec.slave_config.as_ref();
        let config =
            slave_config.filter(|_| with_config).map_or(Vec::new(), |config| config.bytes.to_vec());
        Indication {
            first_sequence_no: self
                .session
                .dialect()
                .first_number(Role::Master, self.random.u32(..)),
            config_length: config.len(),
            config,
            ..self.session.opening().configured()
        }
    }

    /// As a master, starts an opening. The error says what the profile cannot carry.
    pub fn begin_opening(
        &mut self,
        indication: Indication,
        extra_pieces: i64,
    ) -> Result<(), String> {
        let is_misfit = extra_pieces != 0 || indication.config_length != indication.config.len();
        if is_misfit && !self.session.marks_indication_end() {
            return Err("under this profile only its length tells where an indication ends, so none is too short or too long".into());
        }
        let looks_like_config = extra_pieces > 0 || !indication.config.is_empty();
        if is_misfit && looks_like_config && !self.assumes(Assumption::AnnouncedLength) {
            return Err(format!(
                "it assumes `{}`: the profile does not",
                Assumption::AnnouncedLength
            ));
        }
        let outgoing = self
            .session
            .opening()
            .encode_indication(&indication)
            .map_err(|cause| cause.to_string())?;
        let needed = outgoing.len().div_ceil(self.sending.piece_len());
        let outgoing_pieces =
            usize::try_from(needed as i64 + extra_pieces).ok().filter(|pieces| *pieces > 0);
        let outgoing_pieces =
            outgoing_pieces.ok_or("the indication has too few pieces to leave any out")?;
        self.restart(Handshake {
            indication: Some(indication),
            outgoing,
            outgoing_pieces,
            ..Handshake::default()
        });
        Ok(())
    }

    /// As a slave, takes a master's first piece. `appeared` says that it was not there before.
    pub(super) fn hear_opening(&mut self, piece: &[u8], stamp: Stamp, appeared: bool) {
        let first_sequence_no =
            self.session.dialect().first_number(Role::Slave, self.random.u32(..));
        self.restart(Handshake {
            first_sequence_no,
            began: appeared.then_some(stamp),
            ..Handshake::default()
        });
        self.hear_indication(piece);
        self.show_idle();
        // Its timer started before the frame could show.
        let earliest = stamp.time - self.tolerance.device_period - self.tolerance.cycle;
        let stamp_at_start = Stamp { time: earliest, ..stamp };
        self.fed = Feed {
            stamp: stamp_at_start,
            latest: stamp.time,
            timer: self.timer(),
            ..Feed::default()
        };
    }

    fn restart(&mut self, handshake: Handshake) {
        if !self.first_frames.is_empty() {
            self.old_frames = std::mem::take(&mut self.first_frames);
        }
        if self.counts.openings > 0 && self.data_sent == 0 {
            self.opened_back_to_back = Some(self.fed.stamp.time);
        }
        self.handshake = handshake;
        self.phase = Phase::Indication;
        self.my_turn = true;
        self.lost_before = self.lost.take();
        self.fed_before = self.fed.stamp;
        (self.unsent_since, self.idled) = (None, None);
        (self.data_sent, self.data_heard) = (0, 0);
        self.counts.openings += 1;
        self.withdraw_injection();
    }

    /// Whether a late piece of one opening may have become part of the next, which numbers its
    /// pieces alike.
    pub fn may_have_mixed_openings(&self, since: Time) -> bool {
        self.opened_back_to_back.is_some_and(|time| time + self.tolerance.round_trip() >= since)
    }

    /// The harness's piece that is due.
    pub(super) fn piece(&self) -> Frame<'static> {
        let Handshake { outgoing, outgoing_pieces, pieces_sent, .. } = &self.handshake;
        self.session.piece(self.harness, outgoing, *pieces_sent, *outgoing_pieces)
    }

    /// As a slave, takes a piece or a poll. Once the response is due, reads the whole indication.
    pub(super) fn hear_indication(&mut self, piece: &[u8]) {
        let (handshake, codec) = (&mut self.handshake, self.session.opening());
        handshake.incoming.extend_from_slice(piece);
        if self.session.next(Role::Slave).0.purpose() != Purpose::Piece {
            return;
        }
        let mut indication = codec.decode_indication(&handshake.incoming);
        let pieces = |bytes: usize| bytes.div_ceil(self.receiving.piece_len()) as i64;
        let came = pieces(handshake.incoming.len());
        handshake.extra_pieces = came - pieces(codec.needed_len(&handshake.incoming));
        // Without UseSlaveConfig the announced length is not used (HI 801 465 E, 5.1).
        if self.spec.slave_config.is_none()
            && handshake.extra_pieces < 0
            && came == pieces(codec.indication_len())
        {
            (handshake.extra_pieces, indication.config) = (0, Vec::new());
        }
        handshake.indication = Some(indication);
        self.phase = Phase::Response;
        self.prepare_response(None);
    }

    pub fn can_respond(&self, result: ResultCode) -> bool {
        let read = self.session.opening().try_response(&Response {
            result,
            echo: 0,
            first_sequence_no: 0,
        });
        read.is_some_and(|it| it.result == result)
    }

    /// The echo that the latest indication calls for.
    pub fn right_echo(&self) -> Option<u32> {
        Some(self.session.dialect().echo(self.handshake.indication.as_ref()?.first_sequence_no))
    }

    /// As a slave, makes the response to a whole indication, by default with the right echo.
    pub fn prepare_response(&mut self, echo: Option<u32>) {
        let echo = echo.or(self.right_echo()).unwrap_or(0);
        let (handshake, dialect) = (&mut self.handshake, self.session.dialect());
        let Some(indication) = &handshake.indication else { return };
        let response = Response {
            result: handshake.result.unwrap_or(ResultCode::ACCEPTED),
            echo: dialect.echo(echo),
            first_sequence_no: handshake.first_sequence_no & dialect.first_number_mask(Role::Slave),
        };
        handshake.refuses = !dialect.opens(indication, &response);
        handshake.outgoing = self.session.opening().encode_response(&response);
        handshake.outgoing_pieces = handshake.outgoing.len().div_ceil(self.sending.piece_len());
        handshake.response = Some(response);
    }

    /// As a master, takes a piece of the response.
    pub(super) fn hear_response_piece(&mut self, piece: &[u8]) {
        self.handshake.incoming.extend_from_slice(piece);
        self.phase = Phase::Response;
        if let Some(response) = self.session.response().copied() {
            self.end_opening(response.result == ResultCode::ACCEPTED);
            self.handshake.response = Some(response);
            if self.phase == Phase::Refused && !self.owes_config() {
                self.refusal = Some(response.result);
            }
        }
    }

    /// Switches to the numbers of the data phase, which a test also uses after a refusal.
    pub(super) fn end_opening(&mut self, is_accepted: bool) {
        self.phase = if is_accepted { Phase::Data } else { Phase::Refused };
        self.sequence = self.session.next(self.harness).1;
        self.device_sequence = self.session.next(self.harness.other()).1;
    }

    /// The harness has not yet had its first frame of this opening answered.
    pub fn is_at_start(&self) -> bool {
        self.is_opening() && self.handshake.step == 0
    }

    /// Whether the opening has come to this stage, or past it.
    pub fn has_reached(&self, stage: Stage) -> bool {
        let (handshake, codec) = (&self.handshake, self.session.opening());
        let responds = self.phase == Phase::Response;
        let on_last_piece = match self.harness {
            Role::Master => {
                handshake.incoming.len() + self.receiving.piece_len() >= codec.response_len()
            }
            Role::Slave => handshake.pieces_sent + 1 >= handshake.outgoing_pieces,
        };
        match stage {
            _ if !self.is_opening() => true,
            Stage::Start => true,
            Stage::Indication => handshake.step > 0,
            Stage::Informed => handshake.step > 0 && self.can_time_open_tmo(),
            Stage::Response => responds && self.can_time_open_tmo(),
            Stage::Last => responds && on_last_piece && self.can_time_open_tmo(),
            Stage::Accepted => false,
        }
    }

    /// Whether the device surely runs OpenTMO now, and waiting would not disturb it.
    fn can_time_open_tmo(&self) -> bool {
        let handshake = &self.handshake;
        // A slave may read no field before it has them all.
        let delivered = handshake.pieces_sent * self.sending.piece_len();
        let has_fields = delivered >= self.session.opening().indication_len();
        let knows = !handshake.incoming.is_empty()
            || has_fields && self.assumes(Assumption::PreliminaryTimeout);
        // A first piece that cannot be withdrawn would begin a new opening after the expiry.
        let shows_first_piece = handshake.step == 1 && !self.assumes(Assumption::IdleIgnored);
        self.harness == Role::Slave || knows && !shows_first_piece
    }

    /// A master's opening that the harness saw begin, has not answered, and that has time left.
    pub fn has_fresh_opening(&self, now: Time) -> bool {
        let young = |began: Stamp| now.since(began.time) < self.spec.open_tmo / 3;
        self.is_live()
            && self.my_turn
            && self.is_at_start()
            && self.handshake.began.is_some_and(young)
    }

    /// A master that was restarted between these two times began its opening between them too.
    pub fn date_opening(&mut self, earliest: Stamp, latest: Time) {
        if self.harness == Role::Slave && self.is_live() {
            if self.handshake.began.is_none() {
                (self.handshake.began, self.fed.stamp) = (Some(earliest), earliest);
            }
            self.fed.latest = latest;
        }
    }

    /// The slave asks for the configuration, and this attempt brought none.
    pub fn owes_config(&self) -> bool {
        let differs =
            self.handshake.response.as_ref().is_some_and(|r| r.result == ResultCode::CONFIG_DIFFER);
        let brought_none = self.handshake.indication.as_ref().is_some_and(|i| i.config_length == 0);
        differs && brought_none && self.spec.slave_config.is_some()
    }
}
