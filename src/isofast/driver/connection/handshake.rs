//! One opening: the indication one way and the response the other, in pieces.

use super::{Connection, Feed, Phase};
use crate::engine::runner::Stamp;
use crate::engine::time::Time;
use crate::isofast::suite::step::Stage;
use crate::isofast::wire::{Indication, Response, ResultCode, Role};

#[derive(Clone, Debug, Default)]
pub struct Handshake {
    pub indication: Option<Indication>,
    pub response: Option<Response>,
    /// As a slave: the result to give in place of ACCEPTED, and the number to choose.
    pub result: Option<ResultCode>,
    pub first_sequence_no: u32,
    /// The master's OPEN_FIRST, if the harness saw it appear.
    pub began: Option<Stamp>,
    /// Pieces of the master's indication beyond those that it needs.
    pub extra_pieces: i64,
    /// The number of the master's frame that is being exchanged.
    pub(super) step: u32,
    outgoing: Vec<u8>,
    outgoing_pieces: usize,
    /// The harness's pieces that are done with.
    pub(super) pieces_sent: usize,
    pub(super) incoming: Vec<u8>,
}

impl Handshake {
    pub(super) fn piece(&self, length: usize) -> &[u8] {
        let start = (self.pieces_sent * length).min(self.outgoing.len());
        &self.outgoing[start..(start + length).min(self.outgoing.len())]
    }

    pub(super) fn all_sent(&self) -> bool {
        self.pieces_sent >= self.outgoing_pieces
    }

    /// The response that the harness is giving does not open the connection.
    pub fn refuses(&self) -> bool {
        let echo = self.indication.as_ref().map(|indication| indication.first_sequence_no);
        self.response
            .as_ref()
            .is_some_and(|r| r.result != ResultCode::ACCEPTED || Some(r.echo) != echo)
    }
}

impl Connection {
    /// The indication that the bench describes, with a fresh first number.
    pub fn indication(&mut self, with_config: bool) -> Indication {
        let slave_config = self.spec.slave_config.as_ref();
        let config =
            slave_config.filter(|_| with_config).map_or(Vec::new(), |config| config.bytes.to_vec());
        Indication {
            protocol_version: self.profile.protocol_version(),
            open_tmo: self.spec.open_tmo,
            active_wdt: self.spec.active_wdt,
            slave_config_signature: self.spec.slave_config_signature,
            config_parameter_signature: slave_config.map_or(0, |config| config.signature),
            first_sequence_no: self.random.u32(..),
            config_length: config.len(),
            config,
        }
    }

    /// As a master, starts an opening. The error says what the profile cannot carry.
    pub fn begin_opening(
        &mut self,
        indication: Indication,
        extra_pieces: i64,
    ) -> Result<(), String> {
        let outgoing =
            self.profile.encode_indication(&indication).map_err(|cause| cause.to_string())?;
        let needed = outgoing.len().div_ceil(self.sending.data_len());
        let outgoing_pieces =
            usize::try_from(needed as i64 + extra_pieces).ok().filter(|pieces| *pieces > 0);
        let outgoing_pieces =
            outgoing_pieces.ok_or("the indication has too few pieces to leave any out")?;
        self.device_sequence = indication.first_sequence_no;
        self.restart(Handshake {
            indication: Some(indication),
            outgoing,
            outgoing_pieces,
            ..Handshake::default()
        });
        Ok(())
    }

    /// As a slave, takes a master's OPEN_FIRST. `appeared` says that it was not there before.
    pub(super) fn hear_opening(&mut self, piece: &[u8], stamp: Stamp, appeared: bool) {
        let (began, first_sequence_no) = (appeared.then_some(stamp), self.random.u32(..));
        self.restart(Handshake {
            first_sequence_no,
            began,
            incoming: piece.to_vec(),
            ..Handshake::default()
        });
        self.current.fill(0);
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
        self.handshake = handshake;
        self.phase = Phase::Indication;
        self.my_turn = true;
        self.lost_before = self.lost.take();
        self.fed_before = self.fed.stamp;
        self.unsent_since = None;
        (self.data_sent, self.data_heard) = (0, 0);
        self.counts.openings += 1;
        self.withdraw_injection();
    }

    /// As a slave, reads the whole indication and prepares the response.
    pub(super) fn finish_indication(&mut self) {
        let handshake = &mut self.handshake;
        let indication = self.profile.decode_indication(&handshake.incoming);
        let piece = self.receiving.data_len();
        let needed = (self.profile.indication_len() + indication.config_length).div_ceil(piece);
        handshake.extra_pieces = (handshake.incoming.len() / piece) as i64 - needed as i64;
        self.sequence = indication.first_sequence_no;
        handshake.indication = Some(indication);
        self.phase = Phase::Response;
        self.prepare_response(self.sequence);
    }

    pub fn prepare_response(&mut self, echo: u32) {
        let handshake = &mut self.handshake;
        let result = handshake.result.unwrap_or(ResultCode::ACCEPTED);
        let response = Response { result, echo, first_sequence_no: handshake.first_sequence_no };
        handshake.outgoing = self.profile.encode_response(&response);
        handshake.outgoing_pieces = handshake.outgoing.len().div_ceil(self.sending.data_len());
        handshake.response = Some(response);
        self.device_sequence = handshake.first_sequence_no;
    }

    /// As a master, takes a piece of the response.
    pub(super) fn hear_response_piece(&mut self, piece: &[u8]) {
        self.handshake.incoming.extend_from_slice(piece);
        if self.handshake.incoming.len() >= self.profile.response_len() {
            let response = self.profile.decode_response(&self.handshake.incoming);
            self.sequence = response.first_sequence_no;
            self.phase =
                if response.result == ResultCode::ACCEPTED { Phase::Data } else { Phase::Refused };
            self.handshake.response = Some(response);
            if self.phase == Phase::Refused && !self.owes_config() {
                self.refusal = Some(response.result);
            }
        }
    }

    /// The latest stage that the opening has reached.
    pub fn stage(&self) -> Stage {
        let handshake = &self.handshake;
        let on_last_piece = match self.harness {
            Role::Master => {
                handshake.incoming.len() + self.receiving.data_len() >= self.profile.response_len()
            }
            Role::Slave => handshake.pieces_sent + 1 >= handshake.outgoing_pieces,
        };
        match self.phase {
            Phase::Indication if handshake.step == 0 => Stage::Start,
            Phase::Indication if self.slave_knows_open_tmo() => Stage::Informed,
            Phase::Indication => Stage::Indication,
            Phase::Response if on_last_piece => Stage::Last,
            Phase::Response => Stage::Response,
            _ => Stage::Accepted,
        }
    }

    pub(super) fn slave_knows_open_tmo(&self) -> bool {
        let delivered = self.handshake.pieces_sent * self.sending.data_len();
        // It may read no field before it has them all.
        self.harness == Role::Slave || delivered >= self.profile.indication_len()
    }

    /// A master's opening that the harness saw begin, has not answered, and that has time left.
    pub fn has_fresh_opening(&self, now: Time) -> bool {
        let young = |began: Stamp| now.since(began.time) < self.spec.open_tmo / 3;
        self.is_live()
            && self.my_turn
            && self.stage() == Stage::Start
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
