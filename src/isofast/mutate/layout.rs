//! Where each module is in the messages of one IsoTE connection and one sender.

use std::ops::Range;

use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::{FrameCodec, MessageCodec, Role};

#[derive(Clone, Debug)]
pub struct Place {
    pub id: u16,
    pub range: Range<usize>,
    /// None for an SPC.
    pub codec: Option<FrameCodec>,
}

#[derive(Clone, Debug)]
pub struct Layout {
    pub message: MessageCodec,
    pub places: Vec<Place>,
}

impl Layout {
    /// For both senders, indexed by `Role as usize`.
    pub fn both(bench: &Bench, isote: &Isote) -> [Layout; 2] {
        Role::ALL.map(|sender| {
            let message = isote.codec(&bench.profile, sender);
            let places = isote.modules.iter().enumerate().map(|(position, module)| Place {
                id: module.id(),
                range: message.frame_range(position),
                codec: module.as_isofast().map(|it| it.codec(&bench.profile, sender)),
            });
            Layout { places: places.collect(), message }
        })
    }

    /// The ISOfast connections, in Index order.
    pub fn connections(&self) -> impl Iterator<Item = (&Place, &FrameCodec)> {
        self.places.iter().filter_map(|place| Some((place, place.codec.as_ref()?)))
    }
}
