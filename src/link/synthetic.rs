//! Makes up the frames that would have carried a datagram, for links that never see them.

use super::{Outgoing, Packet};
use crate::engine::net::{Envelope, IpShape};
use crate::engine::time::Time;

#[derive(Default)]
pub struct Framer {
    frame: Vec<u8>,
    identification: u16,
}

impl Framer {
    pub fn report(&mut self, time: Time, outgoing: Outgoing<'_>, mut each: impl FnMut(Packet<'_>)) {
        let mut envelope = Envelope::synthetic(outgoing.route.local, outgoing.route.remote);
        self.identification = self.identification.wrapping_add(1);
        envelope.identification = self.identification;
        let datagram = Some(outgoing.datagram());
        if outgoing.shape == IpShape::Plain {
            envelope.write(outgoing.payload, &mut self.frame);
            return each(Packet { time, frame: &self.frame, datagram });
        }
        let frames = envelope.write_shaped(outgoing.payload, outgoing.shape);
        for (index, frame) in frames.iter().enumerate() {
            each(Packet { time, frame, datagram: datagram.filter(|_| index + 1 == frames.len()) });
        }
    }
}
