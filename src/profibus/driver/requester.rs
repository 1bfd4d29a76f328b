//! The harness as a master: one request at a time, with retries.

use std::time::Duration;

use super::bus::Bus;
use super::responder::Heard;
use crate::engine::runner::{Session, Stamp};
use crate::engine::time::{Precision, Time};
use crate::link::serial::Parity;
use crate::profibus::suite::step::Fcb;
use crate::profibus::wire::{
    Damage, Diagnosis, Frame, MAX_TELEGRAM, Piece, SYNC_BITS, Service, Telegram, fc, spaced,
};

const TRIES: u32 = 3;
/// A receiver that cannot see idle time may take this many requests for the rest of a damaged one.
const RESYNC_TRIES: u32 = MAX_TELEGRAM as u32 / 6 + TRIES;

/// A request and what came of it.
#[derive(Clone, Default)]
pub struct Transaction {
    pub sent: Stamp,
    /// The request reached the slave between these two times, if it was answered.
    pub arrival: (Time, Time),
    pub answer: Option<Heard>,
    /// The last damaged piece that came in place of an answer.
    pub damaged: Option<Heard>,
    pub retries: u32,
}

impl Transaction {
    pub fn frame(&self) -> Option<&Frame> {
        self.answer.as_ref()?.piece.frame()
    }

    pub fn data(&self) -> &[u8] {
        self.frame().map_or(&[], |frame| &frame.data)
    }

    pub fn is_confirmed(&self) -> bool {
        self.answer.as_ref().is_some_and(|it| it.piece.telegram == Ok(Telegram::ShortConfirmation))
    }

    /// Whether the slave served the request, with data or without.
    pub fn is_served(&self) -> bool {
        self.is_confirmed() || self.frame().is_some_and(Frame::is_reply_data)
    }

    pub fn diagnosis(&self) -> Option<Diagnosis> {
        Diagnosis::decode(self.data()).filter(|_| self.is_served())
    }

    /// What came, to follow "but".
    pub fn outcome(&self) -> String {
        match (self.frame(), &self.answer, &self.damaged) {
            (Some(frame), ..) if frame.data.is_empty() => {
                format!("the answer was {}", frame.code_name().unwrap_or("unknown"))
            }
            (Some(frame), ..) => format!(
                "the answer was {} with {}",
                frame.code_name().unwrap_or("unknown"),
                spaced(&frame.data)
            ),
            (_, Some(_), _) => "the answer was SC".into(),
            (.., Some(Heard { piece: Piece { telegram: Err(damage), .. }, .. })) => {
                format!("the answer had {damage}")
            }
            _ => "no answer came".into(),
        }
    }

    /// The damage of an answer that is whole but for one field, which noise rarely leaves.
    pub fn misframed(&self) -> Option<Damage> {
        let piece = &self.damaged.as_ref().filter(|_| self.answer.is_none())?.piece;
        let damage = piece.telegram.as_ref().err()?;
        Frame::read_unchecked(&piece.bytes)
            .filter(|it| !it.is_request() && damage.leaves_framing())
            .map(|_| *damage)
    }

    /// The request, and whatever came for it.
    pub fn packets(&self) -> Vec<Stamp> {
        let came = self.answer.as_ref().or(self.damaged.as_ref());
        [self.sent].into_iter().chain(came.map(|heard| heard.stamp)).collect()
    }
}

fn is_status_answer(piece: &Piece) -> bool {
    piece.frame().is_some_and(|it| !it.is_request() && it.code() == fc::OK && it.data.is_empty())
}

/// Sends as soon as the line has been idle for long enough. Returns the earliest end on the wire
/// too. Nothing is sent once another master has spoken.
pub async fn transmit(
    session: &Session<Bus>,
    bytes: &[u8],
    parity: Parity,
    injected: Option<&str>,
) -> (Stamp, Time) {
    let idle_at = |bus: &Bus| match bus.framer.is_receiving() {
        true => bus.framer.deadline(),
        false => bus.busy_until + bus.line.bits(SYNC_BITS),
    };
    let give_up = session.now() + session.state.borrow().line.characters(2 * MAX_TELEGRAM);
    loop {
        let due = idle_at(&session.state.borrow()).min(give_up);
        if session.now() >= due {
            break;
        }
        session.wait_for(due, Precision::Relaxed, |bus| idle_at(bus) < due).await;
    }
    let mut bus = session.state.borrow_mut();
    if bus.rival.is_some() {
        return (bus.last_sent, session.now());
    }
    let stamp = bus.transmit(&mut **session.transport.borrow_mut(), bytes, parity, injected);
    (stamp, stamp.time + bus.line.least_time(bytes.len()))
}

/// Waits for a piece that `wanted` takes, and longer if a telegram is arriving at the deadline.
async fn await_piece(
    session: &Session<Bus>,
    deadline: Time,
    wanted: impl Fn(&Piece) -> bool,
) -> Option<Heard> {
    let has_come = |bus: &Bus| bus.heard.iter().any(|heard| wanted(&heard.piece));
    if !session.wait_for(deadline, Precision::Relaxed, has_come).await {
        let longest = session.state.borrow().line.characters(2 * MAX_TELEGRAM)
            + session.state.borrow().answer_time();
        session.wait(longest, |bus| has_come(bus) || bus.framer.deadline() == Time::NEVER).await;
    }
    take_piece(session, wanted)
}

fn take_piece(session: &Session<Bus>, wanted: impl Fn(&Piece) -> bool) -> Option<Heard> {
    let heard = &mut session.state.borrow_mut().heard;
    heard.remove(heard.iter().position(|heard| wanted(&heard.piece))?)
}

/// Sends the bytes until they are answered, at most `tries` times.
pub async fn transact(
    session: &Session<Bus>,
    bytes: &[u8],
    parity: Parity,
    injected: Option<&str>,
    tries: u32,
) -> Transaction {
    let request = Piece::new(Time(0), bytes.to_vec()).request().cloned();
    let asks_status = request.as_ref().is_some_and(|it| it.service() == Service::FdlStatus);
    let mut transaction = Transaction::default();
    for retries in 0..tries {
        let (sent, earliest) = transmit(session, bytes, parity, injected).await;
        if retries == 0 {
            session.state.borrow_mut().heard.clear();
            (transaction.sent, transaction.arrival) = (sent, (earliest, earliest));
        }
        let (deadline, skips_status) = {
            let bus = session.state.borrow();
            let wait = bus.answer_time() * if retries + 1 == TRIES { 4 } else { 1 };
            (
                sent.time + bus.line.characters(bytes.len()) + wait,
                bus.late_statuses > 0 && !asks_status,
            )
        };
        let wanted =
            |piece: &Piece| piece.is_answer() && !(skips_status && is_status_answer(piece));
        let fits = |piece: &Piece| request.as_ref().is_none_or(|it| it.fits(piece.frame()));
        // An answer that does not fit may be an earlier request's, so it counts only if no other comes.
        transaction.answer = match await_piece(session, deadline, |it| wanted(it) && fits(it)).await
        {
            None => take_piece(session, wanted),
            fitting => fitting,
        };
        transaction.retries = retries;
        if transaction.answer.is_some() {
            break;
        }
    }
    let mut bus = session.state.borrow_mut();
    transaction.damaged = bus.heard.iter().rfind(|heard| heard.piece.telegram.is_err()).cloned();
    if let Some(Heard { stamp, piece }) = &transaction.answer {
        let earliest = transaction.arrival.0;
        transaction.arrival.1 = (stamp.time - bus.line.least_time(piece.bytes.len())).max(earliest);
        bus.note_delay(transaction.arrival.1.since(earliest), transaction.retries > 0);
        bus.late_statuses = if asks_status { bus.late_statuses + transaction.retries } else { 0 };
        bus.silent = false;
    }
    transaction
}

/// Gives an SRD request its FCB and FCV.
pub fn counted(bus: &Bus, mut request: Frame, fcb: Fcb) -> Frame {
    let last = bus.fcbs.get(&(request.from, request.to)).filter(|_| fcb != Fcb::First);
    request.control |= match last {
        _ if !request.is_srd() => 0,
        None => fc::FCB,
        Some(&last) if last == (fcb == Fcb::Same) => fc::FCV | fc::FCB,
        Some(_) => fc::FCV,
    };
    request
}

/// Sends a request that has its FCB, as a master would.
pub async fn send(
    session: &Session<Bus>,
    request: &Frame,
    sd3: bool,
    with_retries: bool,
) -> Transaction {
    let tries = if with_retries { TRIES } else { 1 };
    let transaction = transact(session, &request.encode_as(sd3), Parity::Even, None, tries).await;
    if request.is_srd() {
        let (fcbs, key) = (&mut session.state.borrow_mut().fcbs, (request.from, request.to));
        match transaction.answer {
            Some(_) => fcbs.insert(key, request.fcb()),
            None => fcbs.remove(&key),
        };
    }
    if transaction.retries > 0 && request.service() != Service::FdlStatus {
        // Each try may still be answered, and the next request must not take that for its own.
        flush(session, request.to, false).await;
    }
    transaction
}

/// A plain request from the harness's own station, with retries.
pub async fn ask(session: &Session<Bus>, service: Service, to: u8, data: Vec<u8>) -> Transaction {
    let request = {
        let bus = session.state.borrow();
        counted(&bus, Frame::request(service, bus.bench.harness, to, data), Fcb::Next)
    };
    send(session, &request, false, true).await
}

/// Returns the first answer that is still under way. Answers keep their order, so once an FDL
/// status is answered, no earlier request will be.
pub async fn flush(session: &Session<Bus>, station: u8, after_damage: bool) -> Option<Heard> {
    let (status, wait, tries, usable) = {
        let bus = session.state.borrow();
        let status = Frame::request(Service::FdlStatus, bus.bench.harness, station, Vec::new());
        let tries = if after_damage && !bus.line.physical { RESYNC_TRIES } else { TRIES + 1 };
        (status.encode(), bus.answer_time(), tries, bus.answers_status)
    };
    let (mut answered, mut sent) = (false, 0);
    while usable && !answered && sent < tries {
        let (stamp, _) = transmit(session, &status, Parity::Even, None).await;
        sent += 1;
        let deadline = stamp.time + session.state.borrow().line.characters(status.len()) + wait;
        answered = await_piece(session, deadline, is_status_answer).await.is_some();
    }
    session.wait(if usable { Duration::ZERO } else { 2 * wait }, |_| false).await;
    let mut bus = session.state.borrow_mut();
    // A first request follows, so that nothing depends on what this did to the FCB.
    bus.fcbs.clear();
    bus.late_statuses += sent - u32::from(answered);
    bus.silent = usable && !answered;
    bus.heard.iter().find(|it| it.piece.is_answer() && !is_status_answer(&it.piece)).cloned()
}
