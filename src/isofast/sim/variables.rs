//! The simulated device's variables and controls, through the lab and through SPC bytes.

use super::connection::Connection;
use super::device::{Device, DeviceQuirk};
use super::each_quirk::each_quirk;
use super::mirror::Mirror;
use super::station::{SpcData, Station};
use crate::engine::lab::Reply;
use crate::isofast::bench::{Scope, Value, Variable};
use crate::isofast::protocol::Control;

impl Device {
    pub(super) fn read(&mut self, variable: Variable, id: u16) -> Result<Value, String> {
        let written = variable.is_written(self.bench.device.role);
        if variable.is_data() {
            let mut data = self.data(variable, id)?.to_vec();
            each_quirk!(self.quirks, DeviceQuirk::Garbles(v, garble) if v == variable && !written => {
                garble(&mut data)
            });
            return Ok(Value::Data(data));
        }
        Ok(Value::Number(match variable {
            Variable::StatisticsReset => self.statistics_reset.into(),
            Variable::IsoteControl => self.station(id)?.deactivated.into(),
            Variable::IsoteSentCount => self.station(id)?.sender.sent_count.into(),
            Variable::IsoteReceiveCount => self.station(id)?.receiver.receive_count.into(),
            Variable::IsoteDropped => self.station(id)?.receiver.dropped.into(),
            _ => {
                let mut number = read_connection(self.connection(id)?, variable, written);
                each_quirk!(self.quirks, DeviceQuirk::Shows(v, show) if v == variable => {
                    number = show(self.connection(id)?, number)
                });
                number
            }
        }))
    }

    pub(super) fn write(&mut self, variable: Variable, id: u16, value: &Value) -> Reply {
        let role = self.bench.device.role;
        let written = match value {
            _ if !variable.is_written(role) => {
                return Reply::Rejected(format!("`{variable}` is read-only on a {role}"));
            }
            Value::Data(data) if variable.is_data() => self.write_data(variable, id, data),
            Value::Number(number) if !variable.is_data() => {
                let mut number = Some(*number);
                each_quirk!(self.quirks, DeviceQuirk::Writes(v, change) if v == variable => {
                    number = number.and_then(|number| change(self, id, number))
                });
                number.map_or(Ok(true), |number| self.write_number(variable, id, number))
            }
            _ => Ok(false),
        };
        match written {
            Ok(true) => Reply::Done,
            Ok(false) => Reply::Rejected(format!("`{variable}` cannot take the value {value}")),
            Err(missing) => Reply::Failed(missing),
        }
    }

    /// False if the data is too long. Short data is padded with zeros.
    fn write_data(&mut self, variable: Variable, id: u16, data: &[u8]) -> Result<bool, String> {
        let quirks = self.quirks.clone();
        let place = self.data(variable, id)?;
        if data.len() > place.len() {
            return Ok(false);
        }
        place.fill(0);
        place[..data.len()].copy_from_slice(data);
        each_quirk!(quirks, DeviceQuirk::Garbles(v, garble) if v == variable => garble(place));
        Ok(true)
    }

    /// False if the number is not one that the variable takes.
    fn write_number(&mut self, variable: Variable, id: u16, number: u64) -> Result<bool, String> {
        let now = self.now;
        match variable {
            Variable::Control => {
                let master = self.connection(id)?.master();
                let Some((master, control)) = master.zip(Control::from_value(number)) else {
                    return Ok(false);
                };
                master.set_control(control);
            }
            Variable::StatisticsReset => {
                let Ok(level) = u8::try_from(number) else { return Ok(false) };
                if self.statistics_reset == 0 && level != 0 {
                    self.stations.iter_mut().for_each(Station::reset_statistics);
                }
                self.statistics_reset = level;
            }
            Variable::IsoteControl => self.station(id)?.set_deactivated(now, number != 0),
            _ => self.connection(id)?.channel().sending.ok = number != 0,
        }
        Ok(true)
    }

    pub(super) fn take_from_spcs(&mut self) {
        for index in 0..self.mirrors.len() {
            let Mirror { variable, id, place, .. } = self.mirrors[index];
            if !variable.is_written(self.bench.device.role) {
                continue;
            }
            let spc = find_spc(&mut self.stations, place.spc).ok();
            let value = spc.map(|spc| place.decode(variable, &spc.received));
            if let Some(new) = &value
                && value != self.mirrors[index].taken
            {
                self.write(variable, id, new);
                self.reschedule();
            }
            self.mirrors[index].taken = value;
        }
    }

    pub(super) fn copy_into_spcs(&mut self) {
        for index in 0..self.mirrors.len() {
            let Mirror { variable, id, .. } = self.mirrors[index];
            if !variable.is_written(self.bench.device.role)
                && let Ok(value) = self.read(variable, id)
                && let Ok(spc) = find_spc(&mut self.stations, self.mirrors[index].place.spc)
            {
                self.mirrors[index].place.encode(&value, &mut spc.sending);
            }
        }
    }

    pub(super) fn connection(&mut self, id: u16) -> Result<&mut Connection, String> {
        let found = self.each_connection().find(|connection| connection.configured.id == id);
        found.ok_or_else(|| format!("the device has no ISOfast connection {id}"))
    }

    pub(super) fn station(&mut self, id: u16) -> Result<&mut Station, String> {
        let found = self.stations.iter_mut().find(|station| station.id == id);
        found.ok_or_else(|| format!("the device has no IsoTE connection {id}"))
    }

    fn data(&mut self, variable: Variable, id: u16) -> Result<&mut [u8], String> {
        let written = variable.is_written(self.bench.device.role);
        Ok(if variable.scope() == Scope::Spc {
            let spc = find_spc(&mut self.stations, id)?;
            if written { &mut spc.sending } else { &mut spc.received }
        } else {
            let channel = self.connection(id)?.channel();
            if written { &mut channel.sending.bytes } else { &mut channel.received.bytes }
        })
    }
}

fn find_spc(stations: &mut [Station], id: u16) -> Result<&mut SpcData, String> {
    let all = stations.iter_mut().flat_map(|station| &mut station.spcs);
    let found = all.map(|placed| &mut placed.module).find(|spc| spc.id == id);
    found.ok_or_else(|| format!("the device has no SPC {id}"))
}

fn read_connection(connection: &mut Connection, variable: Variable, written: bool) -> u64 {
    match (variable, connection.master()) {
        (Variable::State, Some(master)) => master.state as u64,
        (Variable::Control, Some(master)) => master.control as u64,
        (Variable::LastDiag, Some(master)) => master.last_diag.0.into(),
        (Variable::ResponseTime, Some(master)) => master.response_times.last.into(),
        (Variable::ResponseTimeMin, Some(master)) => master.response_times.min.into(),
        (Variable::ResponseTimeMax, Some(master)) => master.response_times.max.into(),
        (Variable::ResponseTimeAverage, Some(master)) => master.response_times.average().into(),
        (Variable::SequenceNo, _) => connection.channel().expected.into(),
        (Variable::BadReceiveCount, _) => connection.channel().bad_receive_count.into(),
        (Variable::ConnectedCount, _) => connection.channel().connected_count.into(),
        _ if written => connection.channel().sending.ok.into(),
        _ => connection.channel().received.ok.into(),
    }
}
