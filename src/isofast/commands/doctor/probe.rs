//! Talks to the device just enough to see that it is there and is the one in the bench.

use std::time::Duration;

use super::handshake::{Handshake, TRY_THE_PROFILE_TOOLS};
use crate::cli::doctor::{Finding, Level};
use crate::engine::net::Datagram;
use crate::engine::outcome::Cancel;
use crate::engine::time::{Human, Time};
use crate::isofast::bench::{Bench, Isote};
use crate::isofast::wire::{HeaderField, MessageCodec, MessageFault, Role};
use crate::link::{Link, LinkError, Outgoing, Precision, Route};

const PERIOD: Duration = Duration::from_millis(10);
/// How long a device may stay silent, on top of its ProductionRate.
const SILENCE: Duration = Duration::from_secs(3);
/// The longest wait for the next step of an opening, whatever the bench's timers are.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
const LONGEST_PROBE: Duration = Duration::from_secs(60);
/// More findings of one level than this are counted and not listed.
const LISTED: usize = 8;

struct Probe<'a> {
    isote: &'a Isote,
    ours: MessageCodec,
    theirs: MessageCodec,
    message: Vec<u8>,
    /// Each connection's handshake, with its module's position in a message.
    handshakes: Vec<(usize, Handshake<'a>)>,
    fitting: usize,
    mismatch: Option<MessageFault>,
}

pub fn examine(bench: &Bench, link: &mut dyn Link, cancel: &Cancel) -> Vec<Finding> {
    let mut probes: Vec<Probe<'_>> = bench.isote.iter().map(|it| Probe::new(bench, it)).collect();
    let started = link.now();
    let (mut heard, mut link_error) = (0, None);
    let (mut progress, mut progressed) = (0, started);
    let mut number = fastrand::u64(..);
    loop {
        let now = link.now();
        let steps = probes.iter().flat_map(|it| &it.handshakes).map(|(_, it)| it.progress).sum();
        if steps > progress {
            (progress, progressed) = (steps, now);
        }
        let done = heard > 0 && (bench.opaque || probes.iter().all(Probe::is_over));
        let time_limit = time_limit(bench, probes.iter().any(|probe| probe.fitting > 0));
        if done || now.since(progressed) > time_limit || now.since(started) > LONGEST_PROBE {
            break;
        }
        if cancel.requested() {
            return Vec::new();
        }
        number = number.wrapping_add(1);
        // With an unknown layout no message is known to be harmless, so none is sent.
        let sent = if bench.opaque { Ok(()) } else { send(link, &mut probes, number) };
        let listened = listen(link, now + PERIOD, &mut |datagram| {
            heard += 1;
            route(bench, &mut probes, datagram);
        });
        link_error = sent.and(listened).err();
        if matches!(link_error, Some(LinkError::Refused(_))) {
            break;
        }
    }
    match (link_error, heard) {
        (Some(link_error), _) => vec![Finding::from_message("link", &link_error.to_string())],
        (None, 0) => vec![silence(bench, link.now().since(started))],
        (None, _) => findings(bench, probes),
    }
}

/// How long to wait for the next step of any opening.
fn time_limit(bench: &Bench, messages_fit: bool) -> Duration {
    let slowest = bench.isote.iter().map(Isote::slower_production_rate).max().unwrap_or_default();
    // An earlier connection must time out first, and a master then waits before it reopens.
    let earlier_connection = bench.connections().map(|(_, it)| match bench.device.role {
        Role::Slave => it.active_wdt,
        Role::Master => it.reopen_wait() + it.open_tmo.max(it.active_wdt),
    });
    let earlier_connection = earlier_connection.max().filter(|_| messages_fit).unwrap_or_default();
    (SILENCE + slowest + earlier_connection).min(LONGEST_WAIT)
}

fn send(link: &mut dyn Link, probes: &mut [Probe<'_>], number: u64) -> Result<(), LinkError> {
    let batch: Vec<Outgoing<'_>> =
        probes.iter_mut().map(|probe| probe.next_message(number)).collect();
    link.send(&batch, &mut |_, _| {})
}

fn listen(
    link: &mut dyn Link,
    until: Time,
    each: &mut dyn FnMut(Datagram<'_>),
) -> Result<(), LinkError> {
    let mut outcome = Ok(());
    while link.now() < until && !matches!(outcome, Err(LinkError::Refused(_))) {
        outcome = link.receive(until, Precision::Relaxed, &mut |packet| {
            packet.datagram.into_iter().for_each(&mut *each);
        });
    }
    outcome
}

/// A datagram with an id that the bench lacks counts against the unheard connections on its port.
fn route(bench: &Bench, probes: &mut [Probe<'_>], datagram: Datagram<'_>) {
    let id = bench.profile.peek_isote_id(datagram.payload);
    let known = probes.iter().any(|probe| Some(probe.isote.id) == id);
    for probe in probes.iter_mut().filter(|probe| probe.isote.harness == datagram.destination) {
        if Some(probe.isote.id) == id || !known {
            probe.take(datagram.payload);
        }
    }
}

fn silence(bench: &Bench, waited: Duration) -> Finding {
    let (device, harness) = (bench.device.address, bench.harness.address);
    let text = format!("nothing came from {device} in {}", Human(waited));
    if bench.opaque && bench.device.role == Role::Slave {
        let fix = "a slave may wait for its master, and `profile: opaque` gives no way to call it: \
                   add a `relay:` block, or a profile";
        return Finding::warning("device", text, fix);
    }
    let fix = format!(
        "check its power, cable and address, that it is running, that it sends to {harness}, and \
         that no firewall is in the way. A slave also ignores messages whose IsoTE id, modules or \
         layout are not its own"
    );
    Finding::problem("device", text, fix)
}

fn findings(bench: &Bench, probes: Vec<Probe<'_>>) -> Vec<Finding> {
    let mut findings = vec![Finding::ok("device", format!("{} is sending", bench.device.address))];
    if bench.opaque {
        return findings;
    }
    let mut details: Vec<Finding> = probes.into_iter().flat_map(Probe::finish).collect();
    for level in [Level::Ok, Level::Warning, Level::Problem] {
        let mut alike = details.extract_if(.., |finding| finding.level == level);
        findings.extend(alike.by_ref().take(LISTED));
        if let more @ 1.. = alike.count() {
            let mut summary = Finding::ok("device", format!("and {more} more like these"));
            summary.level = level;
            findings.push(summary);
        }
    }
    findings
}

impl<'a> Probe<'a> {
    fn new(bench: &'a Bench, isote: &'a Isote) -> Probe<'a> {
        let (profile, device) = (&*bench.profile, bench.device.role);
        let ours = isote.codec(profile, device.other());
        let connections = isote.modules.iter().enumerate().filter_map(|(position, module)| {
            Some((position, Handshake::new(profile, module.as_isofast()?, device)))
        });
        Probe {
            isote,
            message: ours.blank(),
            ours,
            theirs: isote.codec(profile, device),
            handshakes: connections.collect(),
            fitting: 0,
            mismatch: None,
        }
    }

    fn is_over(&self) -> bool {
        self.fitting > 0 && self.handshakes.iter().all(|(_, handshake)| handshake.is_over())
    }

    fn next_message(&mut self, number: u64) -> Outgoing<'_> {
        self.ours.set(&mut self.message, HeaderField::Number, number);
        for (position, handshake) in &self.handshakes {
            self.message[self.ours.frame_range(*position)].copy_from_slice(&handshake.frame);
        }
        Outgoing::plain(
            Route { local: self.isote.harness, remote: self.isote.device },
            &self.message,
        )
    }

    fn take(&mut self, payload: &[u8]) {
        if let Err(fault) = self.theirs.check(payload) {
            self.mismatch = Some(fault);
            return;
        }
        self.fitting += 1;
        for (position, handshake) in &mut self.handshakes {
            handshake.take(&payload[self.theirs.frame_range(*position)]);
        }
    }

    fn finish(self) -> Vec<Finding> {
        let name = format!("IsoTE {}", self.isote.id);
        let problem =
            |text, fix| vec![Finding::problem("messages", format!("{name}: {text}"), fix)];
        match (self.fitting, self.mismatch) {
            (0, Some(fault)) => problem(
                format!("the device's messages do not fit the bench and profile ({fault})"),
                TRY_THE_PROFILE_TOOLS,
            ),
            (0, None) => problem(
                "the device sends nothing on it".to_owned(),
                "check its id, ports and modules against the device's project",
            ),
            _ => [Finding::ok("messages", format!("{name}: the device's messages fit"))]
                .into_iter()
                .chain(self.handshakes.into_iter().map(|(_, handshake)| handshake.finish()))
                .collect(),
        }
    }
}
