//! Which sides of a recording are judged.

use crate::isofast::wire::Role;

/// Who is judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sides {
    /// For a recording made anywhere, which may lack packets and whose clock may step.
    Both,
    /// For the harness's own record of a device. The other side may do anything, and all that it
    /// sent is fed, each packet before any answer to it.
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
