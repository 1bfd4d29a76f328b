//! Takes a slave to Data_Exch, and back to Wait_Prm.

use std::time::Duration;

use super::bus::Bus;
use super::requester::{Transaction, ask, counted, send};
use crate::engine::runner::Session;
use crate::profibus::bench::Bench;
use crate::profibus::suite::step::Fcb;
use crate::profibus::wire::diagnosis::{PRM_REQ, REFUSALS, STAT_DIAG};
use crate::profibus::wire::parameters::{LOCK_REQ, UNLOCK_REQ, WD_BASE_1MS, WD_ON};
use crate::profibus::wire::{Diagnosis, Frame, Parameters, Service};

/// The result of a series of requests. `Err` holds the one that was not answered as it must be.
pub type Series = Result<(Diagnosis, Transaction), Box<(Service, Transaction)>>;

/// The bench's parameters, with a watchdog that no hook and no pause of the harness outlasts.
pub fn standard_parameters(bench: &Bench) -> Parameters {
    let slave = &bench.slave;
    let mut parameters = Parameters {
        status: LOCK_REQ | WD_ON,
        // Both factors are large, so that a slave which ignores one fails only the watchdog's tests.
        factors: [30, 30],
        min_tsdr: slave.min_tsdr,
        ident: slave.ident,
        groups: 0,
        user: slave.user_parameters.clone(),
    };
    if bench.hooks.read.is_some()
        || bench.hooks.write.is_some()
        || parameters.user.len() >= 3 && parameters.has_dpv1_bit(WD_BASE_1MS)
    {
        parameters.factors = [99, 99];
    }
    parameters
}

async fn answered(
    session: &Session<Bus>,
    service: Service,
    station: u8,
    data: Vec<u8>,
) -> Result<Transaction, Box<(Service, Transaction)>> {
    let transaction = ask(session, service, station, data).await;
    if transaction.answer.is_some() {
        Ok(transaction)
    } else {
        Err(Box::new((service, transaction)))
    }
}

pub async fn diagnose(session: &Session<Bus>, station: u8) -> Series {
    let transaction = answered(session, Service::SlaveDiag, station, Vec::new()).await?;
    match transaction.diagnosis() {
        Some(diagnosis) => Ok((diagnosis, transaction)),
        None => Err(Box::new((Service::SlaveDiag, transaction))),
    }
}

/// Reads the diagnosis until `done` holds. It is also given the time since the first reading.
async fn diagnose_until(
    session: &Session<Bus>,
    station: u8,
    done: impl Fn(&Diagnosis, Duration) -> bool,
) -> Series {
    let began = session.now();
    loop {
        let (diagnosis, transaction) = diagnose(session, station).await?;
        if done(&diagnosis, transaction.sent.time.since(began)) {
            return Ok((diagnosis, transaction));
        }
        let pause = session.state.borrow().bench.cycle_time / 2;
        session.wait(pause, |_| false).await;
    }
}

fn unlock_data(bench: &Bench) -> Vec<u8> {
    Parameters { status: UNLOCK_REQ, ..standard_parameters(bench) }.encode()
}

pub async fn unlock_as_spare(session: &Session<Bus>, station: u8) {
    let bench = session.state.borrow().bench.clone();
    let request = Frame::request(Service::SetPrm, bench.spare, station, unlock_data(&bench));
    let request = counted(&session.state.borrow(), request, Fcb::First);
    send(session, &request, false, true).await;
}

/// Unlocks the slave as whichever of the harness's stations has it, and waits until that shows.
pub async fn release(session: &Session<Bus>, station: u8) -> Series {
    let (bench, settle) =
        (session.state.borrow().bench.clone(), session.state.borrow().settle_time());
    let (diagnosis, transaction) = diagnose(session, station).await?;
    if diagnosis.has(PRM_REQ) && !diagnosis.is_ready() && diagnosis.master != bench.spare {
        return Ok((diagnosis, transaction));
    }
    if diagnosis.master == bench.spare {
        unlock_as_spare(session, station).await;
    }
    answered(session, Service::SetPrm, station, unlock_data(&bench)).await?;
    diagnose_until(session, station, |it, waited| !it.is_ready() || waited >= settle).await
}

/// Starts the slave up from any state. The last diagnosis shows whether that has worked.
pub async fn start_up(
    session: &Session<Bus>,
    station: u8,
    parameters: &Parameters,
    identifiers: &[u8],
) -> Series {
    let (settle, patience) =
        (session.state.borrow().settle_time(), session.state.borrow().patience());
    release(session, station).await?;
    for (service, data) in
        [(Service::SetPrm, parameters.encode()), (Service::ChkCfg, identifiers.to_vec())]
    {
        answered(session, service, station, data).await?;
    }
    // The faults of an earlier start-up may stand until the slave has checked this one.
    let done = |it: &Diagnosis, waited| match it.is_ready() {
        true => !it.has(STAT_DIAG) || waited >= patience,
        false => waited >= if it.has(REFUSALS | PRM_REQ) { settle } else { patience },
    };
    let (diagnosis, transaction) = diagnose_until(session, station, done).await?;
    let mut bus = session.state.borrow_mut();
    match diagnosis.is_ready() && !diagnosis.has(STAT_DIAG) {
        true => bus.times_connected += 1,
        false => bus.timeouts += 1,
    }
    Ok((diagnosis, transaction))
}
