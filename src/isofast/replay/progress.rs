//! How far one ISOfast connection has come, whether it is recorded or live.

use crate::isofast::wire::{Frame, FrameType, Indication, Purpose, ResultCode, Role, Session};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Closed,
    Opening,
    Data,
}

/// What a valid frame says, apart from its number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValidFrame {
    pub kind: FrameType,
    pub ok: bool,
    pub data: Vec<u8>,
    /// Set in the frame that completes a response.
    pub result: Option<ResultCode>,
    /// Set in the frame that completes an indication.
    pub indication: Option<Box<Indication>>,
}

impl ValidFrame {
    pub fn of_kind(kind: FrameType) -> ValidFrame {
        ValidFrame { kind, ok: false, data: Vec::new(), result: None, indication: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub phase: Phase,
    /// The type of the latest valid frame of either side.
    pub last: Option<FrameType>,
    has_indication: bool,
}

impl Progress {
    pub fn is_turn_of(&self, side: Role) -> bool {
        self.last.is_some_and(|kind| kind.sender() != side)
    }

    /// Notes a valid frame. `session` has already advanced past it.
    pub fn advance(&mut self, frame: &Frame<'_>, session: &Session) -> ValidFrame {
        let mut valid = ValidFrame {
            ok: frame.ok,
            data: frame.data.to_vec(),
            ..ValidFrame::of_kind(frame.kind)
        };
        if frame.kind.starts_opening() {
            (self.phase, self.has_indication) = (Phase::Opening, false);
        }
        if self.phase == Phase::Opening {
            let completed = session.indication().filter(|_| !self.has_indication);
            valid.indication = completed.cloned().map(Box::new);
            self.has_indication |= completed.is_some();
            valid.result = session.response().map(|response| response.result);
        }
        self.phase = match (valid.result, frame.kind.purpose(), frame.kind.sender()) {
            (Some(ResultCode::ACCEPTED), ..) | (_, Purpose::Data, _) => Phase::Data,
            (Some(_), ..) | (_, Purpose::Closing, Role::Slave) => Phase::Closed,
            _ => self.phase,
        };
        self.last = Some(frame.kind);
        valid
    }
}
