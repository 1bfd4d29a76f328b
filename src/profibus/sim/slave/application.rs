//! What lies behind the simulated slave's bus interface: process data, diagnosis and records.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::time::Time;
use crate::profibus::bench::{Bench, Record};
use crate::profibus::sim::models::{F8628xModel, Is1Model};
use crate::profibus::sim::quirks::Quirks;
use crate::profibus::wire::configuration::{self, Lengths};
use crate::profibus::wire::diagnosis::{EXT_DIAG, FREEZE_MODE, STAT_DIAG, SYNC_MODE};
use crate::profibus::wire::{MAX_DATA, acyclic, command};

const LATE: Duration = Duration::from_millis(400);
/// A device block, an identifier block, and a short circuit in channel 1 of module 0.
const ALARM_BLOCKS: [u8; 8] = [0x03, 0x01, 0x00, 0x42, 0x01, 0x80, 0x41, 0x21];
const RECORD: &[u8] = b"isotest";

pub struct Application {
    bench: Arc<Bench>,
    quirks: Quirks,
    f8628x: Option<F8628xModel>,
    is1: Option<Is1Model>,
    identifiers: Vec<u8>,
    lengths: Lengths,
    /// The outputs that last arrived, and those at the terminals.
    received: Vec<u8>,
    pub outputs: Vec<u8>,
    safe_at: Time,
    pub inputs: Vec<u8>,
    frozen: Option<Vec<u8>>,
    pub synced: bool,
    pub cleared: bool,
    alarm: bool,
    diagnosis_is_new: bool,
    /// So many further diagnoses have Stat_Diag.
    static_diagnoses: u8,
    exchanges: u32,
    now: Time,
}

impl Application {
    pub fn new(bench: Arc<Bench>, quirks: Quirks) -> Application {
        let slave = &bench.slave;
        let mut application = Application {
            f8628x: slave.f8628x.clone().map(|it| F8628xModel::new(it, quirks.clone())),
            is1: slave
                .is1
                .clone()
                .map(|it| Is1Model::new(it, &slave.configuration, quirks.clone())),
            identifiers: slave.configuration.clone(),
            lengths: slave.lengths,
            received: Vec::new(),
            outputs: Vec::new(),
            safe_at: Time::NEVER,
            inputs: vec![0; slave.lengths.inputs],
            frozen: None,
            synced: false,
            cleared: false,
            alarm: false,
            diagnosis_is_new: false,
            static_diagnoses: 0,
            exchanges: 0,
            now: Time(0),
            bench,
            quirks,
        };
        application.go_safe();
        if application.has("starts-with-live-outputs") {
            application.received.fill(0x01);
        }
        application
    }

    fn has(&self, quirk: &str) -> bool {
        self.quirks.has(quirk)
    }

    /// Whether it has Sync, and whether it has Freeze.
    pub fn modes(&self) -> [bool; 2] {
        let slave = &self.bench.slave;
        [slave.sync, slave.freeze].map(|said| said.unwrap_or(!self.has("minimal")))
    }

    pub fn advance(&mut self, now: Time) {
        self.now = now;
        if now >= self.safe_at {
            self.go_safe();
        }
    }

    fn go_safe(&mut self) {
        let length = self.lengths.outputs;
        let given = self.bench.slave.safe_outputs.clone().filter(|safe| safe.len() == length);
        let safe = given.unwrap_or(vec![if self.has("sticky-faults") { 0x80 } else { 0 }; length]);
        let kept = usize::from(self.has("last-output-byte-holds") && self.outputs.len() == length);
        self.outputs = [
            &safe[..length.saturating_sub(kept)],
            &self.outputs[self.outputs.len().saturating_sub(kept)..],
        ]
        .concat();
        self.safe_at = Time::NEVER;
        if !self.has("old-outputs-return") || self.received.len() != length {
            self.received = self.outputs.clone();
        }
    }

    /// Data exchange has ended at `time`.
    pub fn stop(&mut self, time: Time, outputs_go_safe: bool) {
        let hold = self.is1.as_ref().map_or(self.bench.slave.hold_time, Is1Model::hold_time);
        let late = if self.has("outputs-safe-late") { LATE } else { Duration::ZERO };
        if outputs_go_safe {
            self.safe_at = self.safe_at.min(time + hold + late);
        }
        if !self.has("modes-survive-restart") {
            (self.synced, self.frozen) = (false, None);
        }
        self.cleared = false;
        self.advance(self.now);
    }

    pub fn takes_parameters(&self, user: &[u8]) -> bool {
        let slave = &self.bench.slave;
        match (&self.f8628x, &self.is1) {
            _ if self.has("takes-any-user-bytes") => true,
            (Some(module), _) => module.takes_parameters(user),
            (_, Some(station)) => station.takes_parameters(user),
            _ => {
                user.len() == slave.user_parameters.len()
                    && slave.refused_parameters.as_deref() != Some(user)
            }
        }
    }

    /// Takes new parameters in data exchange, if it can do so without a new Chk_Cfg.
    pub fn changes_online(&mut self, user: &[u8]) -> bool {
        self.is1.as_mut().is_some_and(|station| station.change_parameters(user))
    }

    pub fn configure(&mut self, user: &[u8], identifiers: &[u8], running: bool) -> bool {
        let own = &self.bench.slave.configuration;
        let overlooked = self.has("takes-any-cfg")
            || self.has("takes-any-cfg-when-running") && running
            || self.has("compares-cfg-length") && identifiers.len() == own.len()
            || self.has("compares-cfg-prefix") && identifiers.iter().zip(own).all(|(a, b)| a == b);
        if overlooked && identifiers != own {
            return true;
        }
        let lengths = configuration::lengths(identifiers);
        let Some(lengths) = lengths.filter(|it| it.inputs.max(it.outputs) <= MAX_DATA) else {
            return false;
        };
        let is_modular =
            self.has("modular") && !self.bench.slave.compact && !identifiers.is_empty();
        let taken = match (&mut self.f8628x, &mut self.is1) {
            (Some(module), _) => module.configure(user, identifiers),
            (_, Some(station)) => station.configure(user, identifiers, running),
            _ => identifiers == own || is_modular,
        };
        if taken && self.identifiers != identifiers {
            (self.identifiers, self.lengths) = (identifiers.to_vec(), lengths);
            self.inputs.resize(lengths.inputs, 0);
            self.go_safe();
        }
        if taken && !running {
            self.static_diagnoses = if self.has("slow-start") { 4 } else { 0 };
            self.outputs = self.received.clone();
        }
        taken
    }

    pub fn configuration(&self, running: bool) -> Vec<u8> {
        match &self.is1 {
            Some(_) if !running && !self.has("is1-get-cfg-shows-modules") => vec![0; 17],
            _ if self.has("get-cfg-loses-a-module") => self.identifiers[1..].to_vec(),
            _ => self.identifiers.clone(),
        }
    }

    /// Takes the data of a Data_Exchange, unless its length is wrong.
    pub fn write_outputs(&mut self, data: &[u8]) -> bool {
        let length = self.lengths.outputs;
        self.exchanges += 1;
        if data.is_empty() && length > 0 && self.bench.slave.fail_safe {
            if !self.has("fail-safe-holds-outputs") {
                self.go_safe();
            }
            return !self.has("fail-safe-refused");
        }
        if data.len() != length && !self.has("takes-any-output-length") {
            return false;
        }
        for (kept, &byte) in self.received.iter_mut().zip(data) {
            let lost = self.quirks.has(if byte == 0 {
                "zero-means-unchanged"
            } else {
                "ff-means-unchanged"
            });
            if !(lost && matches!(byte, 0 | 0xFF)) {
                *kept = byte;
            }
        }
        if self.has("outputs-reversed") {
            self.received.reverse();
        }
        self.safe_at = Time::NEVER;
        let held = self.synced && !self.has("sync-holds-nothing");
        if !held && (!self.cleared || self.has("data-beats-clear")) {
            self.outputs = self.received.clone();
        }
        !(self.has("drops-every-256th-exchange") && self.exchanges.is_multiple_of(256))
    }

    pub fn read_outputs(&self) -> Vec<u8> {
        let skipped = usize::from(self.has("rd-outp-short")).min(self.outputs.len());
        self.outputs[skipped..].to_vec()
    }

    fn sample(&self) -> Vec<u8> {
        let mut inputs = self.inputs.clone();
        match (&self.f8628x, &self.is1) {
            (Some(module), _) => module.export(&self.outputs, &mut inputs),
            (_, Some(station)) => station.mark_faults(&mut inputs),
            _ if self.has("loopback") => {
                inputs.iter_mut().zip(&self.outputs).for_each(|(it, out)| *it ^= out)
            }
            _ => {}
        }
        inputs
    }

    pub fn read_inputs(&self) -> Vec<u8> {
        let frozen = self.frozen.clone().filter(|_| !self.has("freeze-holds-nothing"));
        let inputs = frozen.unwrap_or_else(|| self.sample());
        if self.has("rd-inp-gives-zeros") { vec![0; inputs.len()] } else { inputs }
    }

    pub fn exchange_inputs(&self) -> Vec<u8> {
        let frozen = self.frozen.clone().filter(|_| !self.has("freeze-holds-nothing"));
        let mut inputs = frozen.unwrap_or_else(|| self.sample());
        if self.has("inputs-reversed") {
            inputs.reverse();
        }
        inputs.extend(self.has("one-input-byte-more").then_some(0));
        inputs
    }

    /// Obeys a Global_Control command, of whose pairs at most one bit is set.
    pub fn control(&mut self, bits: u8) {
        let has = |bit: u8| bits & bit != 0;
        if has(command::SYNC) && !(self.synced && self.has("second-sync-ignored"))
            || has(command::UNSYNC) && !self.has("unsync-ignored")
        {
            (self.outputs, self.synced) = (self.received.clone(), has(command::SYNC));
        }
        if has(command::FREEZE) && !(self.frozen.is_some() && self.has("second-freeze-ignored"))
            || has(command::UNFREEZE) && !self.has("unfreeze-ignored")
        {
            self.frozen = has(command::FREEZE).then(|| self.sample());
        }
        let clear_is_lost =
            self.has("clear-ignored") || self.has("sync-beats-clear") && self.synced;
        if has(command::CLEAR) && !clear_is_lost {
            self.cleared = true;
            self.go_safe();
        } else if !self.has("clear-never-ends") {
            self.cleared = false;
        }
    }

    pub fn set_alarm(&mut self, alarm: bool) {
        self.diagnosis_is_new |= alarm != self.alarm;
        self.alarm = alarm;
    }

    pub fn flags_diagnosis(&self) -> bool {
        self.diagnosis_is_new && !self.has("diagnosis-never-flagged")
    }

    /// The application's status bits and blocks.
    pub fn diagnosis(&mut self, to_owner: bool) -> (u32, Vec<u8>) {
        self.diagnosis_is_new &= !to_owner || self.has("flag-never-clears");
        let mut blocks = match &mut self.is1 {
            Some(station) => station.blocks(self.alarm),
            None if self.alarm => ALARM_BLOCKS.to_vec(),
            None => Vec::new(),
        };
        let shows_modes = self.is1.is_none() && !self.has("mode-bits-clear");
        let bits = [
            (EXT_DIAG, !blocks.is_empty()),
            (STAT_DIAG, self.static_diagnoses > 0),
            (SYNC_MODE, self.synced && shows_modes),
            (FREEZE_MODE, self.frozen.is_some() && shows_modes),
        ];
        self.static_diagnoses = self.static_diagnoses.saturating_sub(1);
        if blocks.is_empty() && self.has("sticky-faults") && self.is1.is_none() {
            blocks = vec![0x42, 0x00];
        }
        blocks.truncate(self.bench.slave.max_diagnosis - 6);
        if self.has("block-overruns-diagnosis") {
            blocks.extend([0x05, 0x01]);
        }
        if self.has("diagnosis-too-long") {
            blocks.resize(self.bench.slave.max_diagnosis.min(200), 0x01);
        }
        (bits.iter().filter(|(_, set)| *set).fold(0, |all, (bit, _)| all | bit), blocks)
    }

    /// Answers a DP-V1 read or write.
    pub fn access_record(&self, request: &[u8]) -> Vec<u8> {
        let refusal = |code| match self.has("dpv1-refusal-short") {
            true => vec![request[0] | acyclic::REFUSED, code],
            false => vec![request[0] | acyclic::REFUSED, acyclic::REFUSED, code, 0],
        };
        let &[function, slot, index, length, ref data @ ..] = request else { return refusal(0xA9) };
        let dpv1 = self.bench.slave.dpv1.clone().unwrap_or_default();
        let record = if function == acyclic::READ { dpv1.read } else { dpv1.write };
        let is_it = |record: &Record| (record.slot, record.index) == (slot, index);
        match function {
            _ if !record.as_ref().is_some_and(is_it) && !self.has("dpv1-any-record") => {
                refusal(if slot > 200 { acyclic::INVALID_SLOT } else { acyclic::INVALID_INDEX })
            }
            acyclic::READ => {
                let wanted = if self.has("dpv1-read-overruns") { u8::MAX } else { length };
                let data = &RECORD[..RECORD.len().min(wanted.into())];
                let stated = if self.has("dpv1-echoes-length") { length } else { data.len() as u8 };
                [&[function, slot, index, stated], data].concat()
            }
            acyclic::WRITE if data.len() != usize::from(length) => refusal(acyclic::WRITE_LENGTH),
            acyclic::WRITE if self.has("dpv1-echoes-write") => request.to_vec(),
            acyclic::WRITE => request[..4].to_vec(),
            _ => refusal(0xA9),
        }
    }
}
