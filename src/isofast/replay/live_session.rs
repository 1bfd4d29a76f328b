//! Encodes the harness's scheduled frames for a live connection, and reads the device's.

use super::progress::{Phase, Progress, ValidFrame};
use super::schedule::Content;
use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::wire::{Frame, FrameType, Purpose, Response, Rewrite, Role, Session};

pub struct LiveSession {
    pub session: Session,
    pub progress: Progress,
    /// The harness's role.
    role: Role,
    /// The process data that replaces the recorded, unless the bench allows outputs.
    safe_data: Option<Vec<u8>>,
}

impl LiveSession {
    pub fn new(bench: &Bench, connection: &Isofast) -> LiveSession {
        let role = bench.device.role.other();
        LiveSession {
            session: connection.session(&bench.profile),
            progress: Progress::default(),
            role,
            safe_data: (!bench.device.allow_outputs).then(|| vec![0; connection.data_len(role)]),
        }
    }

    pub fn idle_frame(&self) -> &[u8] {
        self.session.codec(self.role).idle()
    }

    /// The device's frame in `bytes`, if its type may come in this phase and its number is due.
    pub fn verify<'a>(&self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let device = self.role.other();
        let (next, number) = self.session.next(device);
        let answers_closing =
            self.progress.last.is_some_and(|last| last.purpose() == Purpose::Closing);
        self.session.verify(device, bytes, |kind| match kind.purpose() {
            _ if kind.sender() != device => None,
            _ if kind.starts_opening() => Some(0),
            _ if self.progress.phase == Phase::Closed => None,
            Purpose::Closing => (device == Role::Master || answers_closing).then_some(number),
            // A master's indication may be too short or too long.
            Purpose::Piece | Purpose::Acknowledgement if device == Role::Master => {
                (!next.is_data()).then_some(number)
            }
            _ => (kind == next).then_some(number),
        })
    }

    /// Moves on past a valid frame of either side.
    pub fn advance(&mut self, frame: &Frame<'_>, bytes: &[u8]) -> ValidFrame {
        self.session.advance(frame.kind.sender(), frame, bytes);
        self.progress.advance(frame, &self.session)
    }

    /// Encodes the harness's next frame into `out`, and moves on past it.
    pub fn send_valid(&mut self, content: &Content, out: &mut [u8]) {
        let Content { kind, ok, last, .. } = *content;
        let filler = || self.session.empty_frame(self.role, kind.purpose()).data.into_owned();
        let (mut data, ok) = match &self.safe_data {
            Some(safe) if kind.is_data() => (safe.clone(), false),
            _ => (content.data.clone().unwrap_or_else(filler), ok),
        };
        if let Some((recorded, answered)) = content.response {
            self.adapt_echo(&mut data, recorded, answered);
        }
        let frame =
            Frame { ok, last, ..Frame::new(self.session.id(), kind, self.due(Some(kind)), &data) };
        self.session.encode(self.role, &frame, out);
        self.advance(&frame, out);
    }

    /// Makes a bad frame that is wrong in the same way as the recorded one.
    pub fn send_invalid(&self, bytes: &[u8], ahead: u32, damage: &[u8], out: &mut [u8]) {
        let kind = self.session.codec(self.role).kind(bytes);
        let data = self.safe_data.as_deref().filter(|_| kind.is_some_and(FrameType::is_data));
        let change = Rewrite { data, ok: data.map(|_| false), ..Rewrite::default() };
        out.copy_from_slice(bytes);
        // Bytes that a script cannot read go out as they were recorded.
        self.session.rewrite(self.role, out, self.due(kind).wrapping_add(ahead), &change).ok();
        out.iter_mut().zip(damage).for_each(|(byte, damage)| *byte ^= damage);
    }

    fn due(&self, kind: Option<FrameType>) -> u32 {
        if kind.is_some_and(FrameType::starts_opening) { 0 } else { self.session.next(self.role).1 }
    }

    /// Changes a piece of the recorded response, which answered the first number `answered`, so
    /// that its echo is as right or as wrong for the live indication.
    fn adapt_echo(&self, piece: &mut [u8], recorded: Response, answered: u32) {
        let (dialect, codec) = (self.session.dialect(), self.session.opening());
        let indicated = self.session.indication().map_or(0, |it| it.first_sequence_no);
        let live =
            Response { echo: recorded.echo ^ dialect.echo(answered ^ indicated), ..recorded };
        let changes =
            codec.encode_response(&live).into_iter().zip(codec.encode_response(&recorded));
        let changes = changes.skip(self.session.bytes_sent(self.role));
        piece.iter_mut().zip(changes).for_each(|(byte, (live, recorded))| *byte ^= live ^ recorded);
    }
}
