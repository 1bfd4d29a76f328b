//! What a channel learns from the device's packets.

use std::time::Duration;

use super::{Channel, End};
use crate::cip_safety::wire::{Coordination, DataMessage, IoPacket, TICK, is_newer, ticks};
use crate::engine::runner::{Disturbance, DisturbanceKind, Health, Stamp};
use crate::engine::time::Time;

impl Channel {
    pub fn receive(
        &mut self,
        stamp: Stamp,
        packet: IoPacket<'_>,
        dscp: u8,
        cycle_time: Duration,
        health: &mut Health,
    ) {
        let (interval, heard) = (self.interval(self.role.other()), &mut self.heard);
        if let Some(last) = heard.sequence {
            if !is_newer(packet.sequence, last) {
                if packet.sequence != last {
                    health.last_reordered = Some(stamp.time);
                }
                return;
            }
            let (gap, lost) =
                (stamp.time.since(heard.latest.time), packet.sequence.wrapping_sub(last) - 1);
            let excess = gap.saturating_sub(interval.max(heard.gap) + cycle_time);
            if lost > 0 {
                health.note(Disturbance {
                    time: stamp.time,
                    kind: DisturbanceKind::Lost,
                    size: gap.min(interval.saturating_mul(lost)),
                });
            } else if self.end != End::Producer && heard.count > 1 && !excess.is_zero() {
                health.note(Disturbance {
                    time: stamp.time,
                    kind: DisturbanceKind::Gap,
                    size: excess,
                });
            }
            if lost > 0 || self.end != End::Producer && excess > cycle_time {
                health.note_pause(heard.latest.time, stamp.time);
            }
            heard.gap = gap;
        }
        (heard.sequence, heard.latest, heard.dscp) = (Some(packet.sequence), stamp, dscp);
        heard.count += 1;
        heard.first.get_or_insert(stamp);
        match self.end {
            End::Producer => self.take_coordination(stamp, packet.data, cycle_time, health),
            End::Consumer => DataMessage::parse(packet.data)
                .into_iter()
                .for_each(|message| self.take_data(stamp, message)),
            End::Class1 => {
                let start = 2 + 4 * usize::from(self.headers[self.role.other() as usize]);
                heard.data = packet.data.get(start..).unwrap_or_default().to_vec();
            }
        }
    }

    fn take_coordination(
        &mut self,
        stamp: Stamp,
        bytes: &[u8],
        cycle_time: Duration,
        health: &mut Health,
    ) {
        let (Some(safety), Some(Coordination { ping, time })) =
            (self.safety, Coordination::parse(bytes))
        else {
            return;
        };
        if safety.coordination_codec().flaws(bytes, 0).has_wrong_crc() {
            return;
        }
        let pings = &mut self.pings;
        let Some(sent) = pings.sent[usize::from(ping)].take() else { return };
        let delay = stamp.time.since(sent.time);
        // The first answer may have waited for the device to finish the opening.
        if pings.answered.is_some() && !pings.slowest.is_zero() {
            let excess = delay.saturating_sub(pings.slowest + safety.epi + cycle_time);
            health.note(Disturbance { time: stamp.time, kind: DisturbanceKind::Gap, size: excess });
        }
        pings.slowest = pings.slowest.max(delay);
        pings.quickest = Some(pings.quickest.map_or(delay, |quickest| quickest.min(delay)));
        pings.answered = Some((sent, stamp));
        // An answer that was held up makes the consumer's clock look early, so it moves the
        // estimate back only as far as the clocks can drift.
        let shown = time
            .wrapping_sub((ticks(stamp.time.since(self.opened.time)) + safety.drift() + 1) as u16);
        let step = |origin: u16| {
            (shown.wrapping_sub(origin) as i16).max(-(safety.drift().min(0x1000) as i16))
        };
        self.stamps.origin = Some(
            self.stamps.origin.map_or(shown, |origin| origin.wrapping_add_signed(step(origin))),
        );
    }

    fn take_data(&mut self, stamp: Stamp, message: DataMessage<'_>) {
        let (clock, heard) = (self.clock(stamp.time), &mut self.heard);
        self.rollovers += u32::from(message.stamp < heard.stamp);
        (heard.data, heard.stamp) = (message.data.to_vec(), message.stamp);
        heard.age = TICK * (clock.wrapping_sub(message.stamp) as i16).unsigned_abs().into();
        heard.left_idle = heard.left_idle.or((message.run || message.stamp != 0).then_some(stamp));
        if heard.ping.is_none_or(|(ping, _)| ping != message.ping) {
            heard.ping_interval =
                heard.ping.map_or(Duration::ZERO, |(_, since)| stamp.time.since(since));
            (heard.ping, self.next_due) = (Some((message.ping, stamp.time)), stamp.time);
        } else if heard.left_idle.is_some_and(|first| first.packet == stamp.packet) {
            self.next_due = Time::NEVER;
        }
    }
}
