//! Finds the device, and says from the bytes on the line what is wrong where it is not found.

use std::collections::BTreeSet;
use std::time::Duration;

use super::bus::Bus;
use super::requester::{Transaction, ask, flush, transact};
use super::start_up::{self, diagnose, standard_parameters};
use crate::engine::outcome::Event;
use crate::engine::runner::{Flaw, Session};
use crate::engine::text::list;
use crate::engine::time::{Human, Time};
use crate::link::serial::{Character, Parity};
use crate::profibus::wire::diagnosis::{CFG_FAULT, NO_MASTER, PRM_REQ, REFUSALS};
use crate::profibus::wire::{Damage, Frame, Framer, Piece, Service, Telegram, spaced};

/// A master at the highest station claims the token after this many slot times of silence.
const CLAIM_SLOTS: u32 = 256;
const LISTEN: std::ops::Range<Duration> = Duration::from_secs(1)..Duration::from_secs(3);
/// More bytes than this in a second are another station's traffic, and not noise.
const NOISE_BYTES: usize = 100;

/// What the damaged pieces that were heard point to, if there are enough of them.
pub fn explain_garbage(bus: &Bus) -> Option<String> {
    let damaged: Vec<&Piece> =
        bus.heard.iter().map(|it| &it.piece).filter(|it| it.telegram.is_err()).collect();
    let bytes: Vec<u8> = damaged.iter().flat_map(|piece| piece.bytes.iter().copied()).collect();
    let inverted: Vec<u8> = bytes.iter().map(|byte| !byte).collect();
    let mut framer = Framer::new(Duration::ZERO);
    framer.push(&Character::all(Time(0), &inverted));
    let is_inverted =
        std::iter::from_fn(|| framer.next(Time(0))).any(|piece| piece.frame().is_some());
    let is_break = bytes.iter().all(|&byte| byte == 0);
    let only_parity = damaged
        .iter()
        .all(|it| it.telegram == Err(Damage::Parity) && Telegram::decode(&it.bytes).is_ok());
    let cause = match () {
        _ if bytes.len() < 3 => return None,
        _ if is_inverted || is_break => {
            "the line idles at the wrong level: swap the wires A and B, and check the termination"
                .into()
        }
        _ if only_parity => {
            "the telegrams are whole but for their parity: set every station to 8E1".into()
        }
        _ => format!(
            "another rate than {} bit/s looks like this: check `harness.baud`, and then the wires A and B",
            bus.line.baud
        ),
    };
    Some(format!(
        "{} bytes came that are no telegrams ({} ...), and {cause}",
        bytes.len(),
        spaced(&bytes[..bytes.len().min(12)])
    ))
}

/// Listens without sending, and fails if the bus has a master.
pub async fn listen(session: &Session<Bus>) -> Result<(), String> {
    let bench = session.state.borrow().bench.clone();
    let length = bench.bits(CLAIM_SLOTS * bench.rate.slot_time).clamp(LISTEN.start, LISTEN.end);
    // A token has no checksum, so noise may look like one, but not like the same one twice.
    let master = |bus: &Bus| {
        let mut tokens = BTreeSet::new();
        bus.heard.iter().find_map(|heard| match &heard.piece.telegram {
            Ok(Telegram::Token { to, from }) if !tokens.insert((to, from)) => Some(*from),
            _ => heard.piece.request().map(|request| request.from),
        })
    };
    session.wait(length, |bus| master(bus).is_some()).await;
    let mut bus = session.state.borrow_mut();
    bus.rival = master(&bus);
    if let Some(why) = rival_message(&bus) {
        return Err(why);
    }
    let garbage =
        bus.heard.iter().filter(|it| it.piece.telegram.is_err()).map(|it| it.piece.bytes.len());
    let is_busy = garbage.sum::<usize>() as f64 > NOISE_BYTES as f64 * length.as_secs_f64();
    match explain_garbage(&bus).filter(|_| is_busy) {
        Some(why) => Err(format!("something sends on this bus, so the harness does not: {why}")),
        None => Ok(()),
    }
}

pub fn rival_message(bus: &Bus) -> Option<String> {
    bus.rival.map(|station| {
        format!("this bus has a master, at station {station}, so the harness does not send: disconnect that master, or listen with `isotest check`")
    })
}

fn silence(bus: &Bus, expected: &str, advice: &str) -> String {
    let trouble = bus.health.link_trouble.as_ref().map(|(_, why)| why.clone());
    match trouble.or(explain_garbage(bus)) {
        Some(cause) => format!("{expected}: {cause}"),
        None => format!("{expected} on {}: {advice}", bus.line.description),
    }
}

/// Polls until the slave answers. A slave that looks for the rate needs many requests for that.
pub async fn await_slave(session: &Session<Bus>, patience: Duration) -> Option<Transaction> {
    let (station, deadline) = (session.state.borrow().bench.device, session.now() + patience);
    loop {
        for service in [Service::FdlStatus, Service::SlaveDiag] {
            let transaction = ask(session, service, station, Vec::new()).await;
            if transaction.answer.is_some() || transaction.misframed().is_some() {
                return Some(transaction);
            }
        }
        if session.now() >= deadline || session.state.borrow().rival.is_some() {
            return None;
        }
    }
}

/// Finds the slave, and makes sure that the bench's parameters and configuration are its own.
pub async fn find_slave(session: &Session<Bus>) -> Result<(), String> {
    let bench = session.state.borrow().bench.clone();
    let (station, slave) = (bench.device, &bench.slave);
    if await_slave(session, bench.patience).await.is_none() {
        let (bus, expected) =
            (session.state.borrow(), format!("station {station} does not answer"));
        let advice = "check `device.station`, `harness.baud`, the power, and the wires A and B";
        return Err(rival_message(&bus).unwrap_or(silence(&bus, &expected, advice)));
    }
    let status = ask(session, Service::FdlStatus, station, Vec::new()).await;
    session.state.borrow_mut().answers_status = status.frame().is_some_and(|it| it.code() == 0);
    flush(session, station, false).await;
    // What is wrong with the answers themselves is for the tests to say.
    let deadline = session.now() + bench.patience;
    while let Ok((diagnosis, _)) = diagnose(session, station).await
        && ![NO_MASTER, bench.harness, bench.spare].contains(&diagnosis.master)
        && !diagnosis.has(PRM_REQ)
        && session.now() < deadline
    {
        session.wait(bench.patience / 20, |_| false).await;
    }
    let Ok((diagnosis, _)) =
        start_up::start_up(session, station, &standard_parameters(&bench), &slave.configuration)
            .await
    else {
        return Ok(());
    };
    let (owner, ident) = (diagnosis.master, diagnosis.ident);
    if owner < 126
        && owner != bench.harness
        && ask(session, Service::DataExchange, station, slave.idle_outputs(slave.lengths.outputs))
            .await
            .frame()
            .is_some_and(|it| !it.is_reply_data())
    {
        return Err(format!(
            "the slave is locked by master {owner}: restart the slave, or set `harness.station: {owner}`"
        ));
    }
    match () {
        _ if diagnosis.is_ready() || !diagnosis.has(REFUSALS) => Ok(()),
        _ if ident != slave.ident => Err(format!(
            "the slave refuses the bench's parameters, and has the ident number 0x{ident:04X}: check `slave.ident`"
        )),
        _ if diagnosis.status & REFUSALS == CFG_FAULT => {
            let own = ask(session, Service::GetCfg, station, Vec::new()).await;
            Err(format!(
                "the slave refuses the bench's configuration, and Get_Cfg gives [{}]: check `slave.configuration` or `slave.modules`",
                spaced(own.data())
            ))
        }
        _ => Err(format!(
            "the slave refuses the bench's parameters with {diagnosis}: check `slave.user_parameters`"
        )),
    }
}

/// Waits until the master polls the harness, and takes its answers.
pub async fn find_master(session: &Session<Bus>) -> Result<(), String> {
    let bench = session.state.borrow().bench.clone();
    let polls = |bus: &Bus, from, to| {
        bus.heard
            .iter()
            .filter_map(|it| it.piece.request())
            .any(|it| (it.from, it.to) == (from, to))
    };
    let (device, harness) = (bench.device, bench.harness);
    session
        .wait(bench.patience, |bus| polls(bus, device, harness) || polls(bus, harness, device))
        .await;
    let is_swapped = !polls(&session.state.borrow(), device, harness);
    if is_swapped && polls(&session.state.borrow(), harness, device) {
        // A slave's bench with only its role changed has the two stations the other way round.
        let mut bus = session.state.borrow_mut();
        bus.responder.iter_mut().for_each(|it| (it.station, it.master) = (device, harness));
        session.emit(Event::Warning(format!("the master is station {harness} and polls station {device}, so the harness answers there")));
    } else if is_swapped {
        let bus = session.state.borrow();
        let requests =
            bus.heard.iter().filter_map(|it| it.piece.request()).filter(|it| it.is_srd());
        let heard: BTreeSet<String> =
            requests.map(|it| format!("{} polls {}", it.from, it.to)).collect();
        let expected = format!("master {device} does not poll station {harness}");
        return Err(match heard.is_empty() {
            true => silence(
                &bus,
                &expected,
                "check that it runs and has this slave in its project, `harness.baud`, and the wires A and B",
            ),
            false => format!(
                "{expected}, but {}: check `device.station` and `harness.station`",
                list(heard)
            ),
        });
    }
    let asks_for_more = |bus: &Bus| {
        let last = bus.responder.as_ref().and_then(|it| it.last.as_ref());
        last.is_some_and(|it| it.frame.service() != Service::SlaveDiag)
    };
    match session.wait(bench.patience, asks_for_more).await {
        true => Ok(()),
        false => Err(format!(
            "the master polls the harness but does not take its answers: raise the master's slot time above {}, and check its ident number",
            Human(session.state.borrow().nominal_answer_time())
        )),
    }
}

/// Plain polls, each sent once. Returns how many there were, and the delays of those answered.
pub async fn poll_plainly(session: &Session<Bus>, length: Duration) -> (usize, Vec<Duration>) {
    let (bench, answers_status) =
        (session.state.borrow().bench.clone(), session.state.borrow().answers_status);
    let service = if answers_status { Service::FdlStatus } else { Service::GetCfg };
    let request = Frame::request(service, bench.harness, bench.device, Vec::new()).encode();
    let (end, mut polls, mut delays) = (session.now() + length, 0, Vec::new());
    while session.now() < end {
        let poll = transact(session, &request, Parity::Even, None, 1).await;
        let is_late = poll.answer.is_none()
            && poll.misframed().is_none()
            && session
                .wait(length / 4, |bus| bus.heard.iter().any(|it| it.piece.is_answer()))
                .await;
        if poll.answer.is_some() || poll.misframed().is_some() {
            delays.push(poll.arrival.1.since(poll.arrival.0));
        }
        polls += usize::from(!is_late);
        session.wait(bench.cycle_time / 8, |_| false).await;
    }
    (polls, delays)
}

/// Looks for lost and damaged telegrams in plain traffic.
pub async fn check_line(session: &Session<Bus>, length: Duration) -> Option<Flaw> {
    let (all, lost) = if session.state.borrow().responder.is_none() {
        let (polls, delays) = poll_plainly(session, length).await;
        (polls, polls - delays.len())
    } else {
        session.state.borrow_mut().heard.clear();
        session.wait(length, |_| false).await;
        let heard = &session.state.borrow().heard;
        let is_noise =
            |piece: &Piece| piece.telegram.as_ref().is_err_and(|it| !it.leaves_framing());
        (heard.len(), heard.iter().filter(|it| is_noise(&it.piece)).count())
    };
    (lost >= 2)
        .then(|| Flaw::Outages(format!("the line lost or damaged {lost} of {all} plain telegrams")))
}
