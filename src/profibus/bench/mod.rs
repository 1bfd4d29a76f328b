//! The bench file: the device, the harness's place on the bus, and the slave's setup.

mod load;
mod spec;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

pub use spec::{BenchSpec, Dpv1, Record, Role};

use super::devices::f8628x::F8628x;
use super::devices::is1::Is1;
use super::wire::Rate;
use super::wire::configuration::Lengths;
use crate::engine::bench::{Hooks, ModbusMap, ValueKind, VariableInfo, variables};
use crate::engine::yaml::FileError;
use crate::link::serial::{Address, bit_times};

variables! {
    Inputs "inputs" ValueKind::Data,
    Outputs "outputs" ValueKind::Data,
    Alarm "alarm" ValueKind::Boolean,
    Clear "clear" ValueKind::Boolean,
    SwitchOver "switch_over" ValueKind::Boolean,
}

/// The benches that are built in, by the name of their device.
pub const BUNDLED: [(&str, &str); 4] = [
    ("slave", include_str!("../../../fixtures/profibus-dp/slave.yaml")),
    ("master", include_str!("../../../fixtures/profibus-dp/master.yaml")),
    ("f8628x", include_str!("../../../fixtures/profibus-dp/f8628x.yaml")),
    ("is1", include_str!("../../../fixtures/profibus-dp/is1.yaml")),
];

#[derive(Clone, Debug)]
pub struct Bench {
    pub name: String,
    pub path: Option<PathBuf>,
    /// The file as it was read.
    pub text: String,
    pub role: Role,
    /// The stations of the two sides, and a free one.
    pub device: u8,
    pub harness: u8,
    pub spare: u8,
    pub cycle_time: Duration,
    pub patience: Duration,
    pub allow_outputs: bool,
    pub retries: Option<u8>,
    pub enforce: Vec<&'static str>,
    pub port: Address,
    pub device_port: Address,
    pub rate: Rate,
    pub latency: Option<Duration>,
    pub slave: Slave,
    pub hooks: Hooks,
    pub variables: ModbusMap,
    /// What the manuals leave in doubt about this bench.
    pub warnings: Vec<FileError>,
}

/// What the bench and its GSD file say about the slave. `None` means that they do not say.
#[derive(Clone, Debug)]
pub struct Slave {
    pub ident: u16,
    pub user_parameters: Vec<u8>,
    pub configuration: Vec<u8>,
    pub lengths: Lengths,
    /// Zero means that the watchdog is off.
    pub watchdog: Option<Duration>,
    pub min_tsdr: u8,
    pub max_tsdr: Option<u32>,
    pub min_interval: Duration,
    pub max_diagnosis: usize,
    pub max_user_bytes: Option<usize>,
    pub sync: Option<bool>,
    pub freeze: Option<bool>,
    pub set_slave_add: Option<bool>,
    pub fail_safe: bool,
    pub watchdog_1ms: bool,
    pub compact: bool,
    pub refused_parameters: Option<Vec<u8>>,
    pub safe_outputs: Option<Vec<u8>>,
    pub hold_time: Duration,
    /// Its first three user bytes are DP-V1's status bytes, which a master sets as it needs.
    pub has_status_bytes: bool,
    pub dpv1: Option<Dpv1>,
    pub f8628x: Option<F8628x>,
    pub is1: Option<Is1>,
}

impl Bench {
    pub fn slave_station(&self) -> u8 {
        if self.role == Role::Slave { self.device } else { self.harness }
    }

    pub fn master_station(&self) -> u8 {
        if self.role == Role::Slave { self.harness } else { self.device }
    }

    pub fn bits(&self, count: u32) -> Duration {
        bit_times(count, self.rate.baud)
    }

    pub fn max_tsdr(&self) -> Duration {
        self.bits(self.slave.max_tsdr.unwrap_or(self.rate.max_tsdr))
    }

    /// How far off the watchdog may be. The F 8628X's data sheet grants it 10 ms.
    pub fn watchdog_tolerance(&self) -> Duration {
        self.cycle_time.max(Duration::from_millis(self.slave.f8628x.as_ref().map_or(0, |_| 10)))
    }

    /// The station of the slave's redundant partner, where it has one of its own.
    pub fn partner_station(&self) -> Option<u8> {
        let Slave { f8628x, is1, user_parameters, .. } = &self.slave;
        let backup = is1.as_ref().filter(|is1| is1.redundant).and_then(|_| {
            super::devices::is1::backup_station(user_parameters, self.slave_station())
        });
        backup.or(f8628x.as_ref().and_then(|module| module.redundant_station))
    }
}

impl Slave {
    pub fn data_len(&self, variable: VariableInfo) -> Option<usize> {
        match Variable::of(variable)? {
            Variable::Inputs => Some(self.lengths.inputs),
            Variable::Outputs => Some(self.lengths.outputs),
            _ => None,
        }
    }

    /// The outputs that the harness sends unless a step gives others: the safe ones, or zeros.
    pub fn idle_outputs(&self, length: usize) -> Vec<u8> {
        self.safe_outputs.clone().filter(|safe| safe.len() == length).unwrap_or(vec![0; length])
    }

    /// A master's user bytes, with the bench's in place of the DP-V1 status bytes that it may choose.
    pub fn with_own_status_bytes(&self, mut user: Vec<u8>) -> Vec<u8> {
        let count = if self.has_status_bytes { 3 } else { 0 };
        user.iter_mut().zip(&self.user_parameters).take(count).for_each(|(sent, own)| *sent = *own);
        user
    }
}
