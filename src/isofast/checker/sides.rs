//! Which sides of a recording are judged.

use crate::isofast::wire::Role;

/// The sides that the checker judges, which also says where the recording comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sides {
    /// Both sides of a recording made anywhere. It may lack packets, and its clock may step.
    Both,
    /// One device, in the harness's own recording. The other side may send anything. Every packet
    /// that it sent is fed, and before any answer to that packet.
    Only(Role),
}

impl Sides {
    pub(super) fn includes(self, side: Role) -> bool {
        self == Sides::Both || self == Sides::Only(side)
    }

    pub(super) fn is_own_recording(self) -> bool {
        self != Sides::Both
    }
}
