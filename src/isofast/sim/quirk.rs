//! The places where a personality or a fault steps in between the wire and the state machines.

use std::time::Duration;

use super::connection::{Connection, Memo, Step};
use super::cycle::Cycle;
use super::device::Device;
use super::reload::Reloading;
use super::station::{Arrival, Emission, Station};
use super::suspect::Suspect;
use crate::engine::net::IpShape;
use crate::engine::time::Time;
use crate::isofast::bench::{Isofast, Variable};
use crate::isofast::protocol::{Opening, Phase};
use crate::isofast::wire::{Indication, Response};

/// One departure from the standard device.
#[derive(Clone, Copy, Debug)]
pub enum Quirk {
    /// Sees a frame before its machine does. Zeroing it hides it.
    Receives(fn(&mut Connection, Time, &mut [u8])),
    /// Says whether a bad frame passes as valid.
    Accepts(fn(&Suspect<'_>) -> bool),
    /// The same, by what the connection's other quirks have noted.
    AcceptsWith(fn(&Suspect<'_>, &Memo) -> bool),
    /// Runs after each frame, expiry and opening.
    After(fn(&mut Connection, &Step<'_>)),
    /// Changes the length of the timer that runs in a phase.
    Timer(Phase, fn(&mut Connection, Duration) -> Duration),
    /// Changes a frame as it goes into a message.
    Sends(fn(&mut Connection, &mut [u8])),
    /// Turns a random number into the `first_sequence_no` of an opening, counted from 0.
    Picks(fn(u32, u32) -> u32),
    /// Changes a master's indication.
    Indicates(fn(&Isofast, &mut Indication)),
    /// Changes a slave's response.
    Responds(fn(&Opening<'_>, &mut Response)),
    /// Changes what a master takes the response to be.
    Hears(fn(&Indication, &mut Response)),

    /// Runs when an IsoTE connection is set up, at the start and in each reload.
    Built(fn(&mut Station)),
    /// Sees a message before it is checked.
    Arrives(fn(&mut Station, Time, &mut Vec<u8>)),
    /// Runs after each message.
    Took(fn(&mut Station, &Arrival<'_>)),
    /// Changes a message on its way out.
    Emits(fn(&mut Station, &mut Emission)),
    /// Runs for each ARP request.
    AskedByArp(fn(&mut Station, Time)),
    /// Sends IP packets of this shape, which a UDP socket cannot.
    Shapes(IpShape),
    /// Hangs on an IP packet of this shape.
    ChokesOn(IpShape),

    /// Works in cycles, where the standard device works at once.
    Cycles(Cycle),
    /// Runs at the start and after each reset.
    Boots(fn(&mut Device)),
    /// Changes a number that is read from an ISOfast connection.
    Shows(Variable, fn(&Connection, u64) -> u64),
    /// Changes process data between the variable and the wire.
    Garbles(Variable, fn(&mut [u8])),
    /// Changes a number that is written to the given id, or swallows it.
    Writes(Variable, fn(&mut Device, u16, u64) -> Option<u64>),
    /// Changes a reload before it is applied or rejected.
    Reloads(fn(&mut Reloading)),
    /// Runs after a reload, applied or rejected.
    Reloaded(fn(&mut Device, &Reloading)),
}

/// A personality's quirks, then a fault's.
pub type Quirks = std::sync::Arc<[Quirk]>;

/// Runs `$body` for each quirk that matches. `$quirks` is not borrowed meanwhile.
macro_rules! each_quirk {
    ($quirks:expr, $pattern:pat $(if $guard:expr)? => $body:expr) => {{
        let mut index = 0;
        while index < $quirks.len() {
            match $quirks[index] {
                $pattern $(if $guard)? => $body,
                _ => {}
            }
            index += 1;
        }
    }};
}
pub(super) use each_quirk;
