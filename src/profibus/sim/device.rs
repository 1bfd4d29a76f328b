//! The simulated device as its line and its lab see it.

use std::sync::Arc;
use std::time::Duration;

use super::catalogue;
use super::master::Master;
use super::quirks::Quirks;
use super::slave::Slave;
use crate::engine::bench::Value;
use crate::engine::lab::{Reply, Request};
use crate::engine::simulation::{SimulatedDevice, VirtualDevice};
use crate::engine::time::Time;
use crate::link::serial::{Character, LineInfo, Station};
use crate::profibus::bench::{Bench, Role, Variable};
use crate::profibus::wire::{Frame, Framer, Service, fc};

const BOOT_TIME: Duration = Duration::from_millis(100);
const MILLISECOND: Duration = Duration::from_millis(1);

pub struct Device {
    bench: Arc<Bench>,
    quirks: Quirks,
    line: LineInfo,
    framer: Framer,
    master: Option<Master>,
    /// The slave, and its redundant partner if that has a station of its own.
    slaves: Vec<Slave>,
    due: Option<(Time, Vec<u8>)>,
}

impl Device {
    pub fn new(
        bench: Arc<Bench>,
        personality: &str,
        faults: &[&'static str],
        line: LineInfo,
        now: Time,
    ) -> Device {
        let quirks = Quirks([catalogue::habits(personality), faults].concat().into());
        Device::boot(bench, quirks, line, now)
    }

    fn boot(bench: Arc<Bench>, quirks: Quirks, line: LineInfo, now: Time) -> Device {
        let is_master = bench.role == Role::Master;
        let partner = bench.partner_station().filter(|_| !quirks.has("is1-backup-silent"));
        let stations = [bench.device].into_iter().chain(partner).filter(|_| !is_master);
        // A program at the other end of a line that is not physical may pause inside a telegram.
        let pause =
            line.longest_pause() + if line.physical { Duration::ZERO } else { bench.cycle_time };
        Device {
            framer: Framer::new(pause),
            master: is_master
                .then(|| Master::new(bench.clone(), quirks.clone(), line.clone(), now)),
            slaves: stations
                .map(|station| Slave::new(bench.clone(), quirks.clone(), station))
                .collect(),
            due: None,
            bench,
            quirks,
            line,
        }
    }

    /// Why a device on this bench can never serve the request, if so.
    pub fn cannot_serve(bench: &Bench, request: &Request) -> Option<String> {
        let is_slave = bench.role == Role::Slave;
        let served = match request {
            Request::Reset | Request::Firmware => true,
            Request::Reload { .. } => bench.slave.f8628x.is_some(),
            Request::Read { variable, .. } => {
                Variable::of(*variable)
                    == Some(if is_slave { Variable::Outputs } else { Variable::Inputs })
            }
            Request::Write { variable, .. } => match Variable::of(*variable) {
                Some(Variable::Inputs) => is_slave && bench.slave.f8628x.is_none(),
                Some(Variable::Alarm) => is_slave && bench.slave.max_diagnosis >= 14,
                Some(Variable::SwitchOver) => is_slave && bench.slave.is1.is_some(),
                _ => !is_slave,
            },
        };
        (!served).then(|| format!("the simulated device cannot {request}"))
    }

    fn write(&mut self, now: Time, variable: Option<Variable>, value: &Value) -> Option<()> {
        let on = !value.is_zero();
        match (variable?, value, &mut self.master, self.slaves.first_mut()) {
            (Variable::Outputs, Value::Data(data), Some(master), _)
                if data.len() == master.outputs.len() =>
            {
                master.outputs.clone_from(data)
            }
            (Variable::Clear, _, Some(master), _) => master.clear = on,
            (Variable::Inputs, Value::Data(data), _, Some(slave))
                if data.len() == slave.application.inputs.len() =>
            {
                slave.application.inputs.clone_from(data)
            }
            (Variable::Alarm, _, _, Some(slave)) => slave.application.set_alarm(on),
            (Variable::SwitchOver, _, _, Some(slave)) if on => {
                let takeover =
                    MILLISECOND * if self.quirks.has("is1-slow-switch-over") { 1500 } else { 400 };
                slave.away = now..now + slave.watchdog.unwrap_or_default() + takeover;
            }
            (Variable::SwitchOver, ..) => {}
            _ => return None,
        }
        Some(())
    }

    /// The two modules stop one after the other, and for a while both are stopped.
    fn reload(&mut self, now: Time) {
        let watchdog = self
            .bench
            .slave
            .f8628x
            .as_ref()
            .and_then(|it| it.controller_watchdog)
            .unwrap_or_default();
        let both = watchdog.0
            + MILLISECOND * if self.quirks.has("f8628x-slow-reload") { 2500 } else { 150 };
        let alone = MILLISECOND * if self.slaves.len() > 1 { 2000 } else { 0 };
        for (slave, start) in self.slaves.iter_mut().zip([now, now + alone]) {
            slave.away = start..start + alone + both;
        }
    }
}

impl Station for Device {
    fn hear(&mut self, characters: &[Character]) {
        self.framer.push(characters);
        if let (Some(master), Some(last)) = (&mut self.master, characters.last()) {
            master.line_is_busy(last.time);
        }
    }

    fn poll(&mut self, now: Time) -> Option<Vec<u8>> {
        while let Some(piece) = self.framer.next(now) {
            self.master.iter_mut().for_each(|master| master.hear(&piece, now));
            let answers: Vec<_> =
                self.slaves.iter_mut().filter_map(|slave| slave.hear(&piece, now)).collect();
            self.due = answers.into_iter().next().map(|(delay, bytes)| (now + delay, bytes));
        }
        if let Some(master) = &mut self.master {
            return master.poll(now);
        }
        let (_, bytes) = self.due.take_if(|(time, _)| *time <= now)?;
        if self.quirks.has("speaks-unasked") && bytes.len() > 6 {
            let request = Frame::request(
                Service::DataExchange,
                self.bench.harness,
                self.bench.device,
                Vec::new(),
            );
            self.due = Some((now + 700 * MILLISECOND, request.answer(fc::DH, Vec::new()).encode()));
        }
        Some(bytes)
    }

    fn deadline(&self) -> Time {
        let own = self.master.as_ref().map(|it| it.deadline).or(self.due.as_ref().map(|it| it.0));
        self.framer.deadline().min(own.unwrap_or(Time::NEVER))
    }
}

impl SimulatedDevice for Device {
    fn lacks(&self, request: &Request) -> Option<String> {
        Device::cannot_serve(&self.bench, request)
    }

    fn serve(&mut self, now: Time, request: &Request) -> Reply {
        if let Some(why) = self.lacks(request) {
            return Reply::Unsupported(why);
        }
        self.slaves.iter_mut().for_each(|slave| slave.advance(now));
        match request {
            Request::Firmware => {
                return Reply::Text(format!("isotest {} simulator", env!("CARGO_PKG_VERSION")));
            }
            Request::Read { .. } => {
                let outputs = self.slaves.first().map(|slave| &slave.application.outputs);
                let data = outputs.or(self.master.as_ref().map(|master| &master.inputs));
                return Reply::Value(Value::Data(data.cloned().unwrap_or_default()));
            }
            Request::Write { variable, value, .. } => {
                if self.write(now, Variable::of(*variable), value).is_none() {
                    return Reply::Rejected(format!("{variable} does not take {value}"));
                }
            }
            Request::Reload { .. } => self.reload(now),
            Request::Reset => {
                *self = Device::boot(
                    self.bench.clone(),
                    self.quirks.clone(),
                    self.line.clone(),
                    now + BOOT_TIME,
                );
                self.slaves.iter_mut().for_each(|slave| slave.away = now..now + BOOT_TIME);
            }
        }
        Reply::Done
    }
}

impl Station for VirtualDevice<Device> {
    fn hear(&mut self, characters: &[Character]) {
        self.device.hear(characters);
    }

    fn poll(&mut self, now: Time) -> Option<Vec<u8>> {
        self.serve_due(now);
        self.device.poll(now)
    }

    fn deadline(&self) -> Time {
        self.device.deadline().min(self.next_request())
    }
}
