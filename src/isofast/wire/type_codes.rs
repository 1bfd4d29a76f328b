//! The code of each frame type, where several types may share one.

use super::slot::low_bits;
use super::spec::TypeCodes;
use super::terms::{FrameType, Purpose, Role};

#[derive(Clone, Copy, Debug, Default)]
pub struct Codes {
    /// In the order of `FrameType::ALL`.
    usual: [Option<u64>; 9],
    /// The same for the last piece of an indication or response, where that has its own.
    of_last_piece: [Option<u64>; 9],
    pub idle: Option<u64>,
}

impl Codes {
    pub fn new(spec: &TypeCodes) -> Codes {
        let mut of_last_piece = [None; 9];
        of_last_piece[FrameType::OpenFirst as usize] = spec.open_only.or(spec.open_last);
        of_last_piece[FrameType::OpenNext as usize] = spec.open_last;
        of_last_piece[FrameType::OpenResp as usize] = spec.open_resp_last;
        Codes { usual: spec.in_order(), of_last_piece, idle: spec.idle }
    }

    #[inline]
    pub fn code(&self, kind: FrameType, last: bool) -> Option<u64> {
        self.of_last_piece[kind as usize].filter(|_| last).or(self.usual[kind as usize])
    }

    pub fn marks_last_piece(&self, kind: FrameType) -> bool {
        self.of_last_piece[kind as usize].is_some()
    }

    /// Whether `code` is that of the last piece alone.
    #[inline]
    pub fn says_last(&self, code: u64) -> bool {
        self.of_last_piece.contains(&Some(code))
    }

    /// The first type with this code. One of `sender`'s comes before one of its partner's.
    #[inline]
    pub fn kind(&self, code: u64, sender: Role) -> Option<FrameType> {
        let has_code = |kind: &FrameType| self.usual[*kind as usize] == Some(code);
        let own = |kind: &FrameType| kind.sender() == sender;
        let ends = |kind: &FrameType| self.of_last_piece[*kind as usize] == Some(code);
        let all = FrameType::ALL.into_iter();
        (all.clone().filter(own).find(has_code))
            .or_else(|| all.clone().filter(own).rfind(ends))
            .or_else(|| all.clone().find(has_code))
            .or_else(|| all.clone().rfind(ends))
    }

    /// Whether a code alone names the type of a frame whose sender is known.
    pub fn are_distinct(&self) -> bool {
        self.of_last_piece == [None; 9] && self.twins(|_| true).is_none()
    }

    /// Two types of one sender that share a code, one of which is `chosen`.
    fn twins(&self, chosen: impl Fn(FrameType) -> bool) -> Option<(FrameType, FrameType)> {
        let all = FrameType::ALL.into_iter();
        let mut pairs = all.clone().flat_map(|one| all.clone().map(move |other| (one, other)));
        pairs.find(|&(one, other)| {
            let codes = [false, true].map(|last| self.code(other, last));
            let shared = self.code(one, false).is_some_and(|code| codes.contains(&Some(code)));
            one != other && one.sender() == other.sender() && chosen(one) && shared
        })
    }

    /// `may_be_zeros`: nothing but the type keeps a valid frame from being all zeros.
    pub fn check(&self, width: u32, may_be_zeros: bool) -> Result<(), String> {
        for kind in FrameType::ALL {
            if self.code(kind, false).is_none() && kind.purpose() != Purpose::Closing {
                return Err(format!("`types` has no code for {kind}"));
            }
            for code in [false, true].into_iter().filter_map(|last| self.code(kind, last)) {
                if code > low_bits(width) {
                    return Err(format!("{kind}'s code {code:#X} does not fit into {width} bits"));
                } else if Some(code) == self.idle {
                    return Err(format!("IDLE and {kind} share a code"));
                } else if code == 0 && may_be_zeros {
                    return Err(format!("with code 0, a valid {kind} can be all zeros, like IDLE"));
                }
            }
        }
        if let Some(code) = self.idle.filter(|code| *code > low_bits(width)) {
            return Err(format!("IDLE's code {code:#X} does not fit into {width} bits"));
        }
        match self.twins(|kind| matches!(kind.purpose(), Purpose::Data | Purpose::Closing)) {
            Some((one, other)) => Err(format!(
                "{one} and {other} share a code, which only the two directions and the types of an opening may"
            )),
            None => Ok(()),
        }
    }
}
