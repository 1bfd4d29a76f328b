//! Takes one connection through its opening and no further: no DATA frame, no configuration.

use crate::cli::doctor::Finding;
use crate::engine::time::spell;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Frame, FrameCodec, FrameFault, FrameType, Indication, Profile, Response, ResultCode, Role,
};

const TOPIC: &str = "opening";
pub const TRY_THE_PROFILE_TOOLS: &str = "check the bench's ids, formats and lengths; if they are \
    right, the device has another layout: see `isotest profile check` and `isotest relay`";

pub struct Handshake<'a> {
    profile: &'a Profile,
    connection: &'a Isofast,
    device: Role,
    ours: FrameCodec,
    theirs: FrameCodec,
    /// The frame that the harness repeats. It starts as IDLE.
    pub frame: Vec<u8>,
    /// The opening's frames that the device has had accepted.
    pub progress: u32,
    /// The device's indication or response, so far.
    received: Vec<u8>,
    /// The harness's indication.
    indication: Vec<u8>,
    fault: Option<FrameFault>,
    closing: bool,
    verdict: Option<Finding>,
}

impl<'a> Handshake<'a> {
    pub fn new(profile: &'a Profile, connection: &'a Isofast, device: Role) -> Handshake<'a> {
        let ours = connection.codec(profile, device.other());
        let mut handshake = Handshake {
            profile,
            connection,
            device,
            theirs: connection.codec(profile, device),
            frame: vec![0; ours.frame_len()],
            ours,
            progress: 0,
            received: Vec::new(),
            indication: Vec::new(),
            fault: None,
            closing: false,
            verdict: None,
        };
        if device == Role::Slave {
            // Loading the bench has shown that the profile can hold its values.
            let indication = connection.indication(profile, fastrand::u32(..));
            handshake.indication = profile.encode_indication(&indication).unwrap_or_default();
            handshake.send_next_request();
        }
        handshake
    }

    pub fn is_over(&self) -> bool {
        self.verdict.is_some() && !self.closing
    }

    pub fn take(&mut self, bytes: &[u8]) {
        if self.verdict.is_some() {
            self.closing &= self.theirs.kind(bytes) != Some(FrameType::CloseAck);
            return;
        }
        let id = self.connection.id;
        let restart =
            self.theirs.verify(bytes, id, 0).is_ok_and(|it| it.kind == FrameType::OpenFirst);
        if restart && self.progress > 1 {
            (self.progress, self.received) = (0, Vec::new());
        }
        match self.theirs.verify(bytes, id, self.progress) {
            Ok(frame) if frame.kind.sender() != self.device => {}
            Ok(frame) if self.device == Role::Slave => self.take_answer(frame),
            Ok(frame) => self.take_request(frame),
            Err(_) if self.theirs.is_idle(bytes) => {}
            // A repeat, or a frame of an earlier connection, is sound under another number.
            Err(fault) => {
                let number = self.theirs.recover_sequence(bytes, id);
                let first = matches!(self.theirs.kind(bytes), Some(FrameType::OpenFirst));
                let sound =
                    number.is_some_and(|number| self.theirs.verify(bytes, id, number).is_ok());
                if !sound || first && !restart {
                    self.fault = Some(fault);
                }
            }
        }
    }

    fn send_empty(&mut self, kind: FrameType, sequence: u32) {
        let frame = Frame::new(self.connection.id, kind, sequence, &[]);
        self.ours.encode(&frame, &mut self.frame);
    }

    fn send_next_request(&mut self) {
        let piece = self.indication.chunks(self.ours.data_len()).nth(self.progress as usize);
        let kind = match (piece, self.progress) {
            (None, _) => FrameType::OpenPoll,
            (_, 0) => FrameType::OpenFirst,
            _ => FrameType::OpenNext,
        };
        let (sequence, data) = (self.progress, piece.unwrap_or_default());
        let frame = Frame::new(self.connection.id, kind, sequence, data);
        self.ours.encode(&frame, &mut self.frame);
    }

    fn take_answer(&mut self, frame: Frame<'_>) {
        let polling = self.ours.kind(&self.frame) == Some(FrameType::OpenPoll);
        match (frame.kind, polling) {
            (FrameType::OpenAck, false) => {}
            (FrameType::OpenResp, true) => self.received.extend(&*frame.data),
            _ => return,
        }
        self.progress += 1;
        if self.received.len() < self.profile.response_len() {
            return self.send_next_request();
        }
        let Response { result, first_sequence_no, .. } =
            self.profile.decode_response(&self.received);
        self.closing = result == ResultCode::ACCEPTED;
        if self.closing {
            self.send_empty(FrameType::Close, first_sequence_no);
        }
        self.verdict = Some(self.judge_result(result));
    }

    fn take_request(&mut self, frame: Frame<'_>) {
        if !matches!(
            (frame.kind, self.progress),
            (FrameType::OpenFirst, 0) | (FrameType::OpenNext, 1..)
        ) {
            return;
        }
        self.received.extend(&*frame.data);
        self.send_empty(FrameType::OpenAck, self.progress);
        self.progress += 1;
        if self.received.len() >= self.profile.indication_len() {
            self.verdict =
                Some(self.judge_indication(&self.profile.decode_indication(&self.received)));
        }
    }

    fn judge_result(&self, result: ResultCode) -> Finding {
        let text = format!("connection {}: the slave answers {result}", self.connection.id);
        let fix = match result {
            ResultCode::ACCEPTED => return Finding::ok(TOPIC, text),
            ResultCode::CONFIG_DIFFER if self.connection.slave_config.is_some() => {
                return Finding::ok(TOPIC, format!("{text}, and so asks for its configuration"));
            }
            ResultCode::CONFIG_DIFFER => "check `slave_config_signature`, or add a `slave_config`",
            ResultCode::CONFIG_MISSMATCH => {
                "take `slave_config_signature` from the slave's project"
            }
            ResultCode::OPEN_IND_ABORT => {
                "check `active_wdt` and `open_tmo` against the slave's IDD"
            }
            _ => TRY_THE_PROFILE_TOOLS,
        };
        Finding::problem(TOPIC, text, fix)
    }

    fn judge_indication(&self, sent: &Indication) -> Finding {
        let values = |it: &Indication| {
            [
                ("active_wdt", spell(it.active_wdt)),
                ("open_tmo", spell(it.open_tmo)),
                ("slave_config_signature", format!("0x{:08X}", it.slave_config_signature)),
                ("slave_config.signature", format!("0x{:08X}", it.config_parameter_signature)),
                ("the protocol version", it.protocol_version.to_string()),
            ]
        };
        let differences: Vec<String> = values(sent)
            .into_iter()
            .zip(values(&self.connection.indication(self.profile, 0)))
            .filter(|(sent, configured)| sent != configured)
            .map(|((key, sent), (_, configured))| format!("{key} {sent}, not {configured}"))
            .collect();
        let opens = format!("connection {}: the master opens with", self.connection.id);
        if differences.is_empty() {
            return Finding::ok(TOPIC, format!("{opens} the bench's values"));
        }
        let fix = "make the bench agree with the master's project";
        Finding::problem(TOPIC, format!("{opens} {}", differences.join("; ")), fix)
    }

    pub fn finish(self) -> Finding {
        let id = self.connection.id;
        match (self.verdict, self.fault, self.device) {
            (Some(verdict), ..) => verdict,
            (None, Some(fault), _) => {
                let text = format!("connection {id}: its frames do not fit the profile ({fault})");
                Finding::problem(TOPIC, text, TRY_THE_PROFILE_TOOLS)
            }
            (None, None, Role::Slave) => {
                let text = format!(
                    "connection {id}: the slave answers {} frames of an opening, and no more",
                    self.progress
                );
                Finding::problem(TOPIC, text, TRY_THE_PROFILE_TOOLS)
            }
            (None, None, Role::Master) => Finding::warning(
                TOPIC,
                format!("connection {id}: the master has not sent a whole indication"),
                format!(
                    "it may be in its reopen wait of {}; otherwise check its ISOfast-Control",
                    spell(self.connection.reopen_wait())
                ),
            ),
        }
    }
}
