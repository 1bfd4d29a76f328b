//! Puts a replay on a link, and keeps what crosses it.

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use super::capture_file::CaptureFile;
use super::live::LivePlayer;
use super::recording::{Part, Recording};
use crate::engine::net::Datagram;
use crate::engine::outcome::Cancel;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::link::{Link, LinkError, Outgoing, Packet, Precision, Route};

/// How often a long wait looks for a cancellation.
const CANCEL_POLL: Duration = Duration::from_millis(100);
/// The last part of a wait is not interrupted. It must cover the longest spin of any [`Precision`].
const FINAL_WAIT: Duration = Duration::from_millis(50);
/// Time to get ready before the first deadline.
const START_DELAY: Duration = Duration::from_millis(5);

/// The number of the harness's messages in a part of a recording, and the times of the first and
/// the last.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    pub messages: u64,
    pub first: Duration,
    pub last: Duration,
}

/// Measures what a verbatim replay would send, and refuses it if that would drive outputs.
pub fn survey(recording: &Recording<'_>, bench: &Bench, part: &Part) -> anyhow::Result<Extent> {
    let (harness, mut extent, mut driving) = (bench.device.role.other(), Extent::default(), None);
    recording.for_each(part, |message| {
        if message.sender != harness {
            return ControlFlow::Continue(());
        }
        let first = if extent.messages == 0 { message.offset } else { extent.first };
        extent = Extent { messages: extent.messages + 1, first, last: message.offset };
        let isote = &bench.isote[message.isote];
        if !bench.device.allow_outputs && bench.drives_outputs(isote, message.payload) {
            driving = Some(message.frame);
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    })?;
    let name = &recording.name;
    if let Some(frame) = driving {
        anyhow::bail!(
            "frame {frame} of {name} would drive outputs, so nothing is sent: set \
             `allow_outputs: true` if nothing is wired to the device, or leave out --verbatim to \
             replay with zero outputs"
        );
    }
    anyhow::ensure!(
        extent.messages > 0,
        "{name} has no message from the {harness} in the part to play"
    );
    Ok(extent)
}

pub struct Playback<'a> {
    pub link: &'a mut dyn Link,
    pub cancel: Cancel,
    pub capture: Option<CaptureFile>,
    /// Whether every packet went into the capture.
    pub written: io::Result<()>,
    pub sent: u64,
    pub heard: u64,
    /// The most that a message left after its time.
    pub worst_lateness: Duration,
    /// Why the link was down, the last time that it was.
    pub link_failure: Option<String>,
}

impl<'a> Playback<'a> {
    pub fn new(link: &'a mut dyn Link, cancel: Cancel, capture: Option<CaptureFile>) -> Self {
        let (sent, heard, worst_lateness) = (0, 0, Duration::ZERO);
        Playback {
            link,
            cancel,
            capture,
            written: Ok(()),
            sent,
            heard,
            worst_lateness,
            link_failure: None,
        }
    }

    pub fn start(&self) -> Time {
        self.link.now() + START_DELAY
    }

    /// Sends the harness's side byte for byte. Deadlines are absolute, so errors do not
    /// add up.
    pub fn verbatim(
        &mut self,
        recording: &Recording<'_>,
        bench: &Bench,
        part: &Part,
        precision: Precision,
        due: impl Fn(Duration) -> Time,
    ) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        recording.for_each(part, |message| {
            if message.sender != bench.device.role {
                let (isote, due) = (&bench.isote[message.isote], due(message.offset));
                let route = Route { local: isote.harness, remote: isote.device };
                outcome = self.wait(due, precision, &mut |_| {}).and_then(|()| {
                    self.send(due, &[Outgoing::plain(route, message.payload)], |_| None)
                });
            }
            let stops = outcome.is_err() || self.cancel.requested();
            if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(outcome?)
    }

    pub fn live(&mut self, player: &mut LivePlayer) -> Result<(), LinkError> {
        while !player.is_done() && !self.cancel.requested() {
            let due = player.next_deadline();
            self.wait(due, Precision::Exact, &mut |datagram| player.handle_datagram(datagram))?;
            let now = self.link.now();
            let transmits: Vec<_> = std::iter::from_fn(|| player.poll_transmit(now)).collect();
            let batch: Vec<_> =
                transmits.iter().map(|it| Outgoing::plain(it.route, &it.payload)).collect();
            self.send(due, &batch, |index| transmits[index].injected.as_deref())?;
        }
        Ok(())
    }

    /// Listens until `due`, or until cancelled.
    pub fn wait(
        &mut self,
        due: Time,
        precision: Precision,
        receive: &mut dyn FnMut(Datagram<'_>),
    ) -> Result<(), LinkError> {
        loop {
            let soon = self.link.now() + CANCEL_POLL;
            let (until, precision) =
                if due > soon + FINAL_WAIT { (soon, Precision::Relaxed) } else { (due, precision) };
            let Playback { link, capture, written, heard, .. } = self;
            let received = link.receive(until, precision, &mut |packet| {
                keep(capture, written, &packet, false, &[]);
                if let Some(datagram) = packet.datagram {
                    *heard += 1;
                    receive(datagram);
                }
            });
            self.tolerate_link_down(received)?;
            if self.link.now() >= due || self.cancel.requested() {
                return Ok(());
            }
        }
    }

    fn send<'n>(
        &mut self,
        due: Time,
        batch: &[Outgoing<'_>],
        injected: impl Fn(usize) -> Option<&'n str>,
    ) -> Result<(), LinkError> {
        if batch.is_empty() || self.cancel.requested() {
            return Ok(());
        }
        let Playback { link, capture, written, sent, worst_lateness, .. } = self;
        let result = link.send(batch, &mut |index, packet| {
            let note = injected(index).map(|note| format!("injected: {note}"));
            *sent += 1;
            *worst_lateness = packet.time.since(due).max(*worst_lateness);
            keep(capture, written, &packet, true, note.as_slice());
        });
        self.tolerate_link_down(result)
    }

    /// A link that is down may come back, so that error is only noted.
    fn tolerate_link_down(&mut self, result: Result<(), LinkError>) -> Result<(), LinkError> {
        if let Err(LinkError::Down(why)) = result {
            self.link_failure = Some(why);
            return Ok(());
        }
        result
    }
}

fn keep(
    capture: &mut Option<CaptureFile>,
    written: &mut io::Result<()>,
    packet: &Packet<'_>,
    outbound: bool,
    comments: &[String],
) {
    if let Some(capture) = capture.as_mut().filter(|_| written.is_ok()) {
        *written = capture.writer.packet(packet.time, packet.frame, Some(outbound), comments);
    }
}
