//! Takes one connection through its opening and no further: no DATA frame, no configuration.

use crate::cli::doctor::Finding;
use crate::engine::time::spell;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, Frame, FrameType, Indication, Profile, Purpose, ResultCode, Role, Session,
};

const TOPIC: &str = "opening";
/// Some slaves do not answer a closing frame, so the wait for that is short.
const CLOSING_MESSAGES: u32 = 20;
pub const TRY_THE_PROFILE_TOOLS: &str = "check the bench's ids, formats and lengths; if they are \
    right, the device has another layout: see `isotest profile check` and `isotest relay`";

pub struct Handshake<'a> {
    connection: &'a Isofast,
    device: Role,
    session: Session,
    /// The frame that the harness repeats. It starts as the idle frame.
    pub frame: Vec<u8>,
    /// How many of the device's frames of this opening were valid.
    pub progress: u32,
    /// The harness's indication, if it is the master.
    indication: Vec<u8>,
    /// The device's latest frame that was valid.
    accepted: Vec<u8>,
    /// What is wrong with the device's latest frame that no earlier connection explains.
    error: Option<String>,
    /// How many more of the device's messages to wait for the answer to the closing frame.
    closing_for: u32,
    verdict: Option<Finding>,
}

impl<'a> Handshake<'a> {
    pub fn new(profile: &Profile, connection: &'a Isofast, device: Role) -> Handshake<'a> {
        let session = connection.session(profile);
        // Loading the bench has shown that the profile can hold its values.
        let indication = connection.indication(profile, fastrand::u32(..));
        let mut handshake = Handshake {
            connection,
            device,
            frame: session.codec(device.other()).idle().to_vec(),
            progress: 0,
            indication: session.opening().encode_indication(&indication).unwrap_or_default(),
            accepted: Vec::new(),
            error: None,
            closing_for: 0,
            verdict: None,
            session,
        };
        if device == Role::Slave {
            handshake.send(&handshake.session.next_in_opening(Role::Master, &handshake.indication));
        }
        handshake
    }

    pub fn is_over(&self) -> bool {
        self.verdict.is_some() && self.closing_for == 0
    }

    /// Takes this connection's frame from a message of the device.
    pub fn take(&mut self, bytes: &[u8]) {
        if self.accepted == bytes {
            self.closing_for = self.closing_for.saturating_sub(1);
            return;
        } else if self.verdict.is_some() {
            self.closing_for = 0;
            return;
        }
        let (next, number) = self.session.next(self.device);
        let is_its_turn = self.session.turn() == self.device;
        let expects = |kind: FrameType| match kind.starts_opening() {
            true => (self.device == Role::Master).then_some(0),
            false => (is_its_turn && kind == next).then_some(number),
        };
        let Some(frame) = self.session.verify(self.device, bytes, expects) else {
            return self.note_error(bytes);
        };
        self.session.advance(self.device, &frame, bytes);
        bytes.clone_into(&mut self.accepted);
        self.progress = if frame.kind.starts_opening() { 1 } else { self.progress + 1 };
        match (self.device, self.session.indication(), self.session.response()) {
            (Role::Master, Some(indication), _) => {
                self.verdict = Some(self.judge_indication(indication))
            }
            (Role::Slave, _, Some(response)) => self.finish_opening(response.result),
            _ => self.send(&self.session.next_in_opening(self.device.other(), &self.indication)),
        }
    }

    fn send(&mut self, frame: &Frame<'_>) {
        let harness = self.device.other();
        self.session.encode(harness, frame, &mut self.frame);
        self.session.advance(harness, frame, &self.frame);
    }

    /// Closes a connection that the slave has accepted, if the profile has a frame for that.
    fn finish_opening(&mut self, result: ResultCode) {
        if result == ResultCode::ACCEPTED
            && self.session.dialect().assumes(Assumption::CloseFrame, self.device)
        {
            self.send(&self.session.empty_frame(Role::Master, Purpose::Closing));
            self.closing_for = CLOSING_MESSAGES;
        }
        self.verdict = Some(self.judge_result(result));
    }

    /// A frame of an earlier connection is valid under another number, and is no error. A first
    /// piece has no such excuse, and nor has a frame whose id, type or constants are wrong.
    fn note_error(&mut self, bytes: &[u8]) {
        let (codec, id) = (self.session.codec(self.device), self.connection.id);
        let Some(kind) = codec.kind(bytes).filter(|_| codec.foreign_id(bytes).is_none()) else {
            let error = codec
                .foreign_id(bytes)
                .map_or("an undefined type".into(), |id| format!("the ConnectionId {id}"));
            self.error = Some(error).filter(|_| !codec.is_idle(bytes)).or(self.error.take());
            return;
        };
        let is_valid_alone = || {
            codec.recover_sequence(bytes, id).is_some_and(|it| codec.verify(bytes, id, it).is_ok())
        };
        let may_be_old = kind.is_data() && self.session.needs_history()
            || !kind.starts_opening() && is_valid_alone();
        if !may_be_old && !codec.is_idle(bytes) {
            self.error = Some(format!("a wrong CRC, number or constant in {kind}"));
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
            .zip(values(&self.session.opening().configured()))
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
        match (self.verdict, self.error, self.device) {
            (Some(verdict), ..) => verdict,
            (None, Some(error), _) => {
                let text = format!("connection {id}: its frames do not fit the profile ({error})");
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
