//! `doctor`: opens the port, listens, finds the device, and measures the adapter.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use super::rig;
use crate::cli::args::DoctorArgs;
use crate::cli::doctor::{Doctor, Finding};
use crate::engine::lab::Request;
use crate::engine::outcome::Event;
use crate::engine::runner::{Driver, Session};
use crate::engine::text::list;
use crate::engine::time::Human;
use crate::link::serial::Parity;
use crate::profibus::bench::{Bench, Role, Variable};
use crate::profibus::driver::{Bus, contact, requester};
use crate::profibus::wire::{BROADCAST, Frame, RATES, Service};

const MEASURING_TIME: Duration = Duration::from_secs(1);
/// A slave that looks for the rate may need this long at each.
const TIME_PER_RATE: Duration = Duration::from_millis(800);

pub fn examine(args: &DoctorArgs, doctor: &mut Doctor) -> anyhow::Result<()> {
    let bench = Arc::new(Bench::load(&args.bench)?);
    doctor.report(Finding::ok(
        "bench",
        format!("{}: a DP {} at station {}", bench.name, bench.role.name(), bench.device),
    ));
    doctor.report_bench_warnings(&bench.warnings);
    if examine_line(&bench, args, doctor) == Some(true) {
        try_other_rates(&bench, args, doctor);
    }
    let variable = if bench.role == Role::Slave { Variable::Outputs } else { Variable::Inputs };
    let hooked =
        bench.hooks.read.iter().map(|_| Request::read(variable, bench.slave_station().into()));
    let mapped = bench.variables.variables().map(|(variable, id)| Request::read(variable, id));
    doctor.check_hooks(bench.clone(), vec![hooked.collect(), mapped.collect()])?;
    doctor.check_timing(bench.cycle_time, "`cycle_time`");
    Ok(())
}

/// Returns whether the line is a physical one, if the device was not heard on it at all.
fn examine_line(bench: &Arc<Bench>, args: &DoctorArgs, doctor: &mut Doctor) -> Option<bool> {
    let rig = rig::real(bench, &args.link)
        .map_err(|it| doctor.report(Finding::from_message("port", &it.to_string())))
        .ok()?;
    let ((sender, events), cancel, line) =
        (channel(), doctor.cancel.clone(), rig.driver.line.clone());
    doctor.report(Finding::ok("port", &line.description));
    let session = Session::new(rig.driver, rig.transport, rig.lab, sender);
    let trouble = session.block_on(Bus::first_contact(&session), &cancel)?.into_values().next();
    for event in events.try_iter() {
        if let Event::Warning(text) = event {
            doctor.report(Finding::warning(
                "device",
                text,
                "swap `device.station` and `harness.station`",
            ));
        }
    }
    let (was_heard, has_sent) = {
        let bus = session.state.borrow();
        (bus.last_received.packet > 0, bus.last_sent.packet > 0)
    };
    if let Some(why) = trouble {
        doctor.report(Finding::from_message("device", &why));
        let scans =
            !was_heard && has_sent && contact::explain_garbage(&session.state.borrow()).is_none();
        let found = if scans { session.block_on(scan(&session), &cancel)? } else { Vec::new() };
        if !found.is_empty() {
            doctor.report(Finding::problem(
                "device",
                format!("station {} answers instead", list(&found)),
                "correct `device.station`",
            ));
        }
        return (!was_heard && found.is_empty()).then_some(line.physical);
    }
    doctor.report(Finding::ok(
        "device",
        format!("the {} answers, and fits the bench", bench.role.name()),
    ));
    if bench.role == Role::Slave {
        let (polls, delays) =
            session.block_on(contact::poll_plainly(&session, MEASURING_TIME), &cancel)?;
        judge_adapter(&session.state.borrow(), polls, delays, doctor);
    }
    let echo = if session.state.borrow().echo.adapter_echoes() {
        "echoes what it sends, which is removed"
    } else {
        "does not echo"
    };
    doctor.report(Finding::ok("adapter", format!("it {echo}")));
    if !line.physical || 2 * line.latency > bench.max_tsdr() {
        let text = format!(
            "it is too coarse to judge a Tsdr of {}, so those tests are skipped",
            Human(bench.max_tsdr())
        );
        doctor.report(Finding::warning(
            "adapter",
            text,
            "use a UART with an RS-485 driver, or a lower rate",
        ));
    }
    session.block_on(Bus::disconnect(&session), &cancel);
    None
}

fn judge_adapter(bus: &Bus, polls: usize, mut delays: Vec<Duration>, doctor: &mut Doctor) {
    delays.sort();
    if delays.len() < polls {
        let text = format!("{} of {polls} polls had no valid answer", polls - delays.len());
        doctor.report(Finding::warning(
            "adapter",
            text,
            "check the termination and the shield, and that the adapter releases the line in time",
        ));
    }
    let Some((least, most)) = delays.first().zip(delays.last()) else { return };
    let median = delays[delays.len() / 2];
    let text = format!(
        "{polls} answers were delayed by {} to {}, and mostly by {}",
        Human(*least),
        Human(*most),
        Human(median)
    );
    doctor.report(
        match median > bus.bench.max_tsdr() + 2 * bus.line.latency + bus.bench.cycle_time / 2 {
            true => Finding::warning(
                "adapter",
                text,
                format!("set `harness.latency: {}ms`", median.as_millis() + 1),
            ),
            false => Finding::ok("adapter", text),
        },
    );
}

/// The stations that answer FDL status. Answers name their sender, so none needs waiting for in full.
async fn scan(session: &Session<Bus>) -> Vec<u8> {
    let bench = session.state.borrow().bench.clone();
    session.state.borrow_mut().heard.clear();
    for station in (0..BROADCAST).filter(|&station| station != bench.harness) {
        let request = Frame::request(Service::FdlStatus, bench.harness, station, Vec::new());
        requester::transmit(session, &request.encode(), Parity::Even, None).await;
        session.wait(bench.bits(bench.rate.slot_time + 132), |_| false).await;
    }
    let last_answer = session.state.borrow().answer_time();
    session.wait(last_answer, |_| false).await;
    let bus = session.state.borrow();
    bus.heard
        .iter()
        .filter(|it| it.piece.is_answer())
        .filter_map(|it| Some(it.piece.frame()?.from))
        .collect()
}

fn try_other_rates(bench: &Bench, args: &DoctorArgs, doctor: &mut Doctor) {
    for rate in RATES.into_iter().filter(|rate| *rate != bench.rate) {
        let other = Arc::new(Bench { rate, patience: TIME_PER_RATE, ..bench.clone() });
        let Ok(rig) = rig::real(&other, &args.link) else { continue };
        let session = Session::new(rig.driver, rig.transport, rig.lab, channel().0);
        let look = async {
            match bench.role {
                Role::Slave if contact::listen(&session).await.is_ok() => {
                    drop(contact::await_slave(&session, TIME_PER_RATE).await)
                }
                Role::Slave => {}
                Role::Master => drop(session.wait(TIME_PER_RATE, |_| false).await),
            }
        };
        session.block_on(look, &doctor.cancel);
        if session.state.borrow().heard.iter().any(|it| it.piece.frame().is_some())
            || session.state.borrow().usual_delay > Duration::ZERO
        {
            let (text, fix) = (
                format!("the bus runs at {} bit/s", rate.baud),
                format!("set `harness.baud: {}`", rate.baud),
            );
            return doctor.report(Finding::problem("rate", text, fix));
        }
    }
}
