//! What a state machine needs from the program around it.

use super::Opening;
use crate::isofast::bench::Isofast;
use crate::isofast::wire::{Indication, Response};

/// Supplies randomness, and sees each indication and response on its way through a machine.
pub trait Host {
    /// The `first_sequence_no` for a new opening.
    fn fresh_number(&mut self) -> u32;

    /// A master is about to send this indication.
    fn sending_indication(&mut self, _connection: &Isofast, _indication: &mut Indication) {}

    /// A slave is about to send this response.
    fn sending_response(&mut self, _opening: &Opening<'_>, _response: &mut Response) {}

    /// A master is about to act on this response to its indication.
    fn received_response(&mut self, _indication: &Indication, _response: &mut Response) {}
}

impl Host for fastrand::Rng {
    fn fresh_number(&mut self) -> u32 {
        self.u32(..)
    }
}
