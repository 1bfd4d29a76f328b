//! The DP services of the simulated slave, and its three states.

use std::time::Duration;

use super::{Slave, State};
use crate::profibus::wire::diagnosis::{self, CFG_FAULT, NO_MASTER, NOT_SUPPORTED, PRM_FAULT};
use crate::profibus::wire::parameters::{self, DPV1_ENABLE, FREEZE_REQ, SYNC_REQ, UNLOCK_REQ};
use crate::profibus::wire::{BROADCAST, Diagnosis, Frame, Parameters, Service, command, fc};

/// An answer's status and data.
type Reply = (u8, Vec<u8>);

const CONFIRMED: Reply = (fc::DL, Vec::new());
const NOT_ACTIVE: Reply = (fc::RS, Vec::new());
/// How long the application of a slow slave takes to check parameters or a configuration.
const SLOW_CHECK: Duration = Duration::from_millis(120);

impl Slave {
    pub(super) fn serve(&mut self, request: &Frame) -> Option<Reply> {
        let (master, data) = (request.from, &*request.data);
        let foreign = self.state != State::WaitPrm && self.owner != Some(master);
        let exchanging = self.state == State::DataExch;
        let readable = exchanging || self.has("readable-in-any-state");
        let service = request.service();
        if matches!(service, Service::SetPrm | Service::ChkCfg)
            && self.has("slow-start")
            && !foreign
        {
            self.checked_at = self.now + SLOW_CHECK;
        }
        Some(match service {
            Service::SlaveDiag => (fc::DL, self.diagnosis(master)),
            Service::GetCfg | Service::RdInp | Service::RdOutp
                if foreign && self.has("refuses-other-readers") =>
            {
                NOT_ACTIVE
            }
            Service::GetCfg if !exchanging && self.has("get-cfg-needs-exchange") => NOT_ACTIVE,
            Service::GetCfg => (fc::DL, self.application.configuration(exchanging)),
            Service::RdInp if readable => (fc::DL, self.application.read_inputs()),
            Service::RdOutp if readable => (fc::DL, self.application.read_outputs()),
            Service::SetPrm => self.set_prm(master, data, foreign),
            Service::ChkCfg => self.chk_cfg(master, data, foreign),
            Service::DataExchange => return self.data_exchange(data, foreign),
            Service::SetSlaveAdd => self.set_slave_add(data),
            Service::Acyclic if exchanging && !foreign => self.acyclic(data),
            Service::Other if self.has("unknown-sap-confirmed") => CONFIRMED,
            _ => NOT_ACTIVE,
        })
    }

    fn diagnosis(&mut self, asker: u8) -> Vec<u8> {
        let checked = self.now >= self.checked_at;
        let running = self.state == State::DataExch;
        let refusals = if checked { self.refusals } else { 0 };
        let wd_on = self.state != State::WaitPrm && self.parameters.has(parameters::WD_ON);
        let bits = [
            (diagnosis::NOT_READY, (!running || !checked) && !self.has("never-says-not-ready")),
            (diagnosis::PRM_REQ, self.state == State::WaitPrm && !self.has("never-asks-for-prm")),
            (diagnosis::ALWAYS_ONE, !self.has("always-one-bit-clear")),
            (diagnosis::WD_ON, wd_on && !self.has("wd-on-bit-clear") || self.has("wd-on-bit-set")),
            (
                diagnosis::MASTER_LOCK,
                running && self.owner != Some(asker) && self.has("sets-master-lock"),
            ),
        ];
        let own = bits.iter().filter(|(_, set)| *set).fold(refusals, |all, (bit, _)| all | bit);
        let (status, extended) = self.application.diagnosis(self.owner == Some(asker));
        let master = match self.owner {
            Some(_) if self.has("names-asker-as-master") => asker,
            Some(_) if self.has("names-no-master") => NO_MASTER,
            owner => owner.unwrap_or(NO_MASTER),
        };
        let ident = self.bench.slave.ident;
        let ident = if self.has("ident-bytes-swapped") { ident.swap_bytes() } else { ident };
        Diagnosis { status: own | status, master, ident, extended }.encode()
    }

    /// Refuses a Set_Prm or a Chk_Cfg, which shows only in the diagnosis.
    fn refuse(&mut self, fault: u32) -> Reply {
        let hidden = self.has(if fault == CFG_FAULT { "no-cfg-fault" } else { "no-prm-fault" });
        self.refusals |= if hidden { 0 } else { fault };
        if fault != CFG_FAULT || !self.has("cfg-fault-keeps-state") {
            self.fall_back(self.now, true);
        }
        if self.has("refusal-in-answer") { (1, Vec::new()) } else { CONFIRMED }
    }

    fn set_prm(&mut self, master: u8, data: &[u8], foreign: bool) -> Reply {
        let padded = [data, &[0; 7][data.len().min(7)..]].concat();
        let is_short = data.len() < 7;
        let taken = if self.has("takes-short-prm") { &padded } else { data };
        let Some(new) = Parameters::decode(taken) else {
            return if foreign { CONFIRMED } else { self.refuse(PRM_FAULT) };
        };
        let unlocks = new.has(UNLOCK_REQ)
            && !(new.has(parameters::LOCK_REQ) && self.has("lock-beats-unlock"));
        if foreign && !self.has(if unlocks { "any-master-unlocks" } else { "any-master-locks" }) {
            return CONFIRMED;
        }
        if unlocks {
            if !self.has("unlock-ignored") {
                self.fall_back(self.now, !self.has("outputs-hold-after-unlock"));
            }
            return CONFIRMED;
        }
        let locks = new.has(parameters::LOCK_REQ) || self.has("locks-unasked");
        if (new.min_tsdr != 0 || self.has("min-tsdr-zero-resets"))
            && (locks || !self.has("min-tsdr-needs-lock"))
        {
            self.min_tsdr = new.min_tsdr.max(11);
        }
        if self.has("groups-without-lock") {
            self.parameters.groups = new.groups;
        }
        if !locks {
            return CONFIRMED;
        }
        let compared: u16 = match () {
            _ if self.has("ignores-ident") || is_short => 0,
            _ if self.has("ignores-ident-when-running") && self.state == State::DataExch => 0,
            _ if self.has("checks-low-ident-byte") => 0x00FF,
            _ => 0xFFFF,
        };
        if (new.ident ^ self.bench.slave.ident) & compared != 0
            || !is_short && !self.application.takes_parameters(&new.user)
        {
            return self.refuse(PRM_FAULT);
        }
        let [sync, freeze] = self.application.modes();
        let unsupported = new.has(SYNC_REQ) && !sync || new.has(FREEZE_REQ) && !freeze;
        if (unsupported || new.has(parameters::RESERVED)) && !self.has("never-says-not-supported") {
            return self.refuse(NOT_SUPPORTED);
        }
        let kept = [
            (CFG_FAULT, "sticky-faults"),
            (PRM_FAULT, "prm-fault-sticks"),
            (CFG_FAULT, "cfg-fault-sticks"),
        ];
        self.refusals &=
            kept.iter().filter(|(_, quirk)| self.has(quirk)).fold(0, |all, it| all | it.0);
        let running_watchdog = self.watchdog.filter(|_| self.has("keeps-running-watchdog"));
        if self.state != State::DataExch || !self.application.changes_online(&new.user) {
            self.fall_back(self.now, true);
            self.state = State::WaitCfg;
        }
        self.watchdog = running_watchdog.or(self.watchdog_of(&new));
        (self.owner, self.parameters, self.watchdog_started) = (Some(master), new, self.now);
        if self.has("set-prm-answered-with-data") { (fc::DL, vec![0]) } else { CONFIRMED }
    }

    fn watchdog_of(&self, parameters: &Parameters) -> Option<Duration> {
        let [first, second] = parameters.factors;
        let factors = match () {
            _ if self.has("ignores-first-factor") => [1, second],
            _ if self.has("ignores-second-factor") => [first, 1],
            _ if self.has("watchdog-8-bits") => [first.wrapping_mul(second), 1],
            _ => [first, second],
        };
        let forced = if self.has("watchdog-always-on") { parameters::WD_ON } else { 0 };
        let parameters =
            Parameters { factors, status: parameters.status | forced, ..parameters.clone() };
        let length =
            parameters.watchdog(self.bench.slave.watchdog_1ms && !self.has("ignores-1ms-base"))?;
        let edge = self.bench.cycle_time * 9 / 10;
        Some(match () {
            _ if self.has("watchdog-off") => return None,
            _ if self.has("watchdog-late") => length * 125 / 100,
            _ if self.has("watchdog-early") => length * 75 / 100,
            _ if self.has("leisurely") => length + edge,
            _ if self.has("hasty") => length.saturating_sub(edge),
            _ => length,
        })
    }

    fn chk_cfg(&mut self, master: u8, identifiers: &[u8], foreign: bool) -> Reply {
        if foreign && !self.has("any-master-configures") {
            return CONFIRMED;
        }
        if self.state == State::WaitPrm && !self.has("chk-cfg-needs-no-prm") {
            return CONFIRMED;
        }
        let running = self.state == State::DataExch;
        if !self.application.configure(&self.parameters.user, identifiers, running) {
            return self.refuse(CFG_FAULT);
        }
        if running && self.has("repeated-chk-cfg-drops") {
            self.fall_back(self.now, true);
            return CONFIRMED;
        }
        if !self.has("cfg-fault-sticks") {
            self.refusals &= !CFG_FAULT;
        }
        if !self.has("never-gets-ready") {
            (self.state, self.owner) = (State::DataExch, self.owner.or(Some(master)));
        }
        CONFIRMED
    }

    fn data_exchange(&mut self, outputs: &[u8], foreign: bool) -> Option<Reply> {
        let allowed = match self.state {
            State::WaitPrm => self.has("exchange-needs-no-prm"),
            State::WaitCfg => self.has("exchange-needs-no-cfg"),
            State::DataExch => !foreign || self.has("any-master-writes"),
        };
        if !allowed {
            return Some(NOT_ACTIVE).filter(|_| !self.has("silent-for-rs"));
        }
        if !self.application.write_outputs(outputs) {
            if !self.has("survives-wrong-length") {
                self.fall_back(self.now, true);
            }
            return Some(NOT_ACTIVE);
        }
        let status = if self.application.flags_diagnosis() { fc::DH } else { fc::DL };
        Some((status, self.application.exchange_inputs()))
    }

    pub(super) fn global_control(&mut self, request: &Frame) {
        let &[mut bits, mask] = &request.data[..] else { return };
        let groups = self.parameters.groups;
        let addressed = match mask {
            _ if self.has("ignores-groups") => true,
            0 => groups == 0 || !self.has("mask-zero-is-a-group"),
            _ if self.has("groups-must-be-equal") => mask == groups,
            _ => mask & groups != 0,
        };
        let obeyed = self.owner == Some(request.from) || self.has("obeys-any-master");
        let heard = request.to == BROADCAST || !self.has("control-needs-broadcast");
        if self.state != State::DataExch || !addressed || !obeyed || !heard {
            return;
        }
        let pairs = [
            (SYNC_REQ, command::SYNC, command::UNSYNC),
            (FREEZE_REQ, command::FREEZE, command::UNFREEZE),
        ];
        for ((requested, on, off), supported) in pairs.into_iter().zip(self.application.modes()) {
            if !self.parameters.has(requested) || !supported {
                bits &= !(on | off);
            } else if bits & (on | off) == on | off {
                bits &= if self.has("un-command-loses") { !off } else { !on };
            }
        }
        self.application.control(bits);
    }

    fn set_slave_add(&mut self, data: &[u8]) -> Reply {
        let &[station, high, low, _, ..] = data else { return CONFIRMED };
        if self.bench.slave.set_slave_add != Some(true) && !self.has("moves-without-support") {
            return NOT_ACTIVE;
        }
        let known = u16::from_be_bytes([high, low]) == self.bench.slave.ident;
        let allowed = (known || self.has("moves-for-any-ident"))
            && (self.state == State::WaitPrm || self.has("moves-in-any-state"));
        if allowed && station < 126 && !self.has("never-moves") {
            self.station = station;
        }
        CONFIRMED
    }

    fn acyclic(&mut self, data: &[u8]) -> Reply {
        let enabled = self.parameters.has_dpv1_bit(DPV1_ENABLE) || self.has("dpv1-always-on");
        if !enabled || self.bench.slave.dpv1.is_none() {
            return NOT_ACTIVE;
        }
        if data.is_empty() {
            return (fc::DL, std::mem::take(&mut self.acyclic_answer));
        }
        let answer = self.application.access_record(data);
        if self.has("dpv1-drops-exchange") {
            self.fall_back(self.now, true);
        }
        if self.has("slow-start") {
            self.acyclic_answer = answer;
            return CONFIRMED;
        }
        (fc::DL, answer)
    }
}
