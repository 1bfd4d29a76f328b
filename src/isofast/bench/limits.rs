//! LIMIT-1: what a controller can be configured with, and what the manual advises against.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Bench, Isofast, Isote, Module, Rates, SlaveConfig};
use crate::engine::time::spell;
use crate::isofast::wire::{Assumption, HEADER_LEN, ModuleKind, Role};

pub const MAX_CONFIG_BYTES: usize = 65_000;
const MAX_CONFIG_TOTAL: usize = 64 * 1024;
const MAX_CONNECTIONS: usize = 255;
const MAX_PROCESS_DATA: usize = 16_384;
const MAX_FRAME_BYTES: usize = 1300;
const MAX_MESSAGE_BYTES: usize = 1458;
const MAX_MESSAGES_PER_SECOND: u128 = 1000;
const MAX_IN_SAFETY_LOOP: usize = 10;
const MAX_DINT: u64 = i32::MAX as u64;
const ACTIVE_WDT: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub severity: Severity,
    /// Its place in the file, such as `isote/0/rate`.
    pub path: String,
    pub message: String,
}

impl Bench {
    pub fn limit_errors(&self) -> Vec<String> {
        let errors = check(self).into_iter().filter(|problem| problem.severity == Severity::Error);
        errors.map(|problem| problem.message).collect()
    }
}

pub fn check(bench: &Bench) -> Vec<Problem> {
    let mut check = Check { bench, problems: Vec::new(), module_ids: HashSet::new() };
    check.ends();
    check.lab();
    let mut ids = HashSet::new();
    for (position, isote) in bench.isote.iter().enumerate() {
        let path = format!("isote/{position}");
        if !ids.insert(isote.id) {
            check.error(&path, "id", format!("IsoTE-ConnectionId {} is used twice", isote.id));
        }
        check.isote(&path, isote);
    }
    check.system();
    check.problems
}

fn length_key(sender: Role) -> &'static str {
    if sender == Role::Master { "output_bytes" } else { "input_bytes" }
}

fn is_whole(time: Duration, unit: Duration) -> bool {
    time.as_nanos().is_multiple_of(unit.as_nanos())
}

struct Check<'a> {
    bench: &'a Bench,
    problems: Vec<Problem>,
    module_ids: HashSet<(ModuleKind, u16)>,
}

impl Check<'_> {
    fn report(&mut self, severity: Severity, path: &str, key: &str, message: String) {
        self.problems.push(Problem { severity, path: format!("{path}/{key}"), message });
    }

    fn error(&mut self, path: &str, key: &str, message: impl Into<String>) {
        self.report(Severity::Error, path, key, message.into());
    }

    fn warn(&mut self, path: &str, key: &str, message: impl Into<String>) {
        self.report(Severity::Warning, path, key, message.into());
    }

    fn within(
        &mut self,
        path: &str,
        key: &str,
        what: &str,
        value: u64,
        range: RangeInclusive<u64>,
    ) {
        if !range.contains(&value) {
            let (least, greatest) = range.into_inner();
            self.error(path, key, format!("{what} is {least} to {greatest}, not {value}"));
        }
    }

    fn port(&mut self, path: &str, key: &str, port: u16) {
        self.within(path, key, "a port", port.into(), 1..=65534);
    }

    fn ip(&mut self, path: &str, key: &str, ip: Ipv4Addr) {
        if !(1..=223).contains(&ip.octets()[0]) {
            let message = format!("a partner's address is 1.0.0.0 to 223.255.255.255, not {ip}");
            self.error(path, key, message);
        }
    }

    fn address(&mut self, path: &str, key: &str, address: SocketAddrV4) {
        self.ip(path, key, *address.ip());
        self.port(path, key, address.port());
    }

    fn ends(&mut self) {
        let Bench { device, harness, .. } = self.bench;
        self.address("device", "address", device.address);
        self.address("harness", "address", harness.address);
        if device.address == harness.address {
            self.error("harness", "address", "the harness and the device have the same address");
        }
        for (path, port) in [("device", device.spare_port), ("harness", harness.spare_port)] {
            port.into_iter().for_each(|port| self.port(path, "spare_port", port));
        }
        harness.spare_address.into_iter().for_each(|ip| self.ip("harness", "spare_address", ip));
        for (path, mac) in [("device", device.mac), ("harness", harness.mac)] {
            if mac.is_some_and(|mac| mac.0[0] & 1 == 1 || mac.0 == [0; 6]) {
                self.error(path, "mac", "this is not the MAC address of a single station");
            }
        }
        if harness.mac.is_some() && harness.mac == device.mac {
            self.warn("harness", "mac", "the harness and the device have the same MAC address");
        }
        if let Some(vlan) = harness.vlan {
            self.within("harness", "vlan", "a VLAN id", vlan.into(), 0..=4094);
        }
        for (key, set) in [("mac", harness.mac.is_some()), ("vlan", harness.vlan.is_some())] {
            if set && harness.interface.is_none() {
                self.warn("harness", key, format!("`{key}` has no effect without `interface`"));
            }
        }
        let ranges = [
            ("active_wdt_range", device.active_wdt_range),
            ("open_tmo_range", device.open_tmo_range),
        ];
        for (key, range) in ranges {
            if range.is_some_and(|(least, greatest)| least > greatest) {
                self.error("device", key, "a range starts with its least value");
            }
        }
    }

    fn lab(&mut self) {
        for (name, hook) in self.bench.hooks.iter() {
            if hook.command.trim().is_empty() {
                self.error("hooks", name, "this hook has no command");
            } else if hook.is_prompt() && name != "reload" {
                self.error("hooks", name, "only `reload` can be a prompt");
            } else if hook.timeout.is_some_and(|timeout| timeout.0.is_zero()) {
                self.error("hooks", name, "a `timeout` of 0 leaves the hook no time");
            }
        }
        if self.bench.variables.modbus.is_some_and(|modbus| modbus.timeout.is_zero()) {
            self.error("variables/modbus", "timeout", "a `timeout` of 0 leaves Modbus no time");
        }
        let map = &self.bench.variables.map;
        for (position, mapping) in map.iter().enumerate() {
            if let Some(message) = map[..position].iter().find_map(|other| mapping.overlap(other)) {
                self.warn(&format!("variables/map/{position}"), "variable", message);
            }
        }
    }

    fn isote(&mut self, path: &str, isote: &Isote) {
        self.within(path, "id", "an IsoTE-ConnectionId", isote.id.into(), 1..=65535);
        let (device, harness) = (self.bench.device.address, self.bench.harness.address);
        if isote.device.port() != device.port() {
            self.port(path, "device_port", isote.device.port());
        }
        if isote.harness.port() != harness.port() {
            self.port(path, "harness_port", isote.harness.port());
        }
        if isote.harness.ip() != harness.ip() {
            self.ip(path, "harness_ip", *isote.harness.ip());
        }
        self.master_rates(path, isote);
        if let Some(rates) = isote.slave_rates {
            self.rate_limits(&format!("{path}/slave"), isote.id, rates);
        }
        self.message_sizes(path, isote);
        let mut indexes = HashSet::new();
        for (position, module) in isote.modules.iter().enumerate() {
            let path = format!("{path}/modules/{position}");
            if !indexes.insert(module.index()) {
                let message =
                    format!("index {} is used twice in IsoTE {}", module.index(), isote.id);
                self.error(&path, "index", message);
            }
            self.module(&path, isote, module);
        }
    }

    /// The manual's advice on the three values is for the controller (HI 801 465 E, 6.3.1).
    fn master_rates(&mut self, path: &str, isote: &Isote) {
        let Isote { production_rate, resends, rate, .. } = *isote;
        self.rate_limits(path, isote.id, isote.rates(Role::Master));
        for (key, time) in [("production_rate", production_rate), ("rate", rate)] {
            if !is_whole(time, Duration::from_millis(1)) {
                self.warn(path, key, format!("a controller takes `{key}` in whole milliseconds"));
            }
        }
        if resends == 0 {
            return;
        }
        let resending = rate.saturating_mul(resends);
        if production_rate >= resending.saturating_add(rate) {
            let message = format!(
                "ProductionRate ({}) should be less than (Resends + 1) x Rate ({})",
                spell(production_rate),
                spell(resending + rate)
            );
            self.warn(path, "production_rate", message);
        }
        let connections = || isote.modules.iter().filter_map(Module::as_isofast);
        for (timer, least) in [
            ("ActiveWDT", connections().map(|it| it.active_wdt).min()),
            ("OpenTMO", connections().map(|it| it.open_tmo).min()),
        ] {
            if let Some(least) = least.filter(|least| resending >= *least) {
                let (resending, least) = (spell(resending), spell(least));
                let message = format!(
                    "Resends x Rate ({resending}) should be less than the least {timer} ({least})"
                );
                self.warn(path, "rate", message);
            }
        }
    }

    fn rate_limits(&mut self, path: &str, id: u16, rates: Rates) {
        for (key, time) in [("production_rate", rates.production_rate), ("rate", rates.rate)] {
            if time > Duration::from_millis(MAX_DINT) {
                self.error(path, key, format!("`{key}` is at most {MAX_DINT}ms"));
            }
        }
        // At ProductionRate 0 the pace is the device's cycle, of which the bench knows a bound only.
        let (period, severity) = match rates.production_rate {
            Duration::ZERO => (self.bench.device.cycle_time, Severity::Warning),
            period => (period, Severity::Error),
        };
        let period = period.as_nanos().max(1);
        let resends_that_fit = (period - 1).checked_div(rates.rate.as_nanos()).unwrap_or(u128::MAX);
        let per_period = 1 + resends_that_fit.min(rates.resends.into());
        let per_second = (per_period * Duration::from_secs(1).as_nanos()).div_ceil(period);
        if per_second > MAX_MESSAGES_PER_SECOND {
            let message = format!(
                "IsoTE {id} sends {per_second} messages a second, and the limit is \
                 {MAX_MESSAGES_PER_SECOND}"
            );
            self.report(severity, path, "production_rate", message);
        }
    }

    fn message_sizes(&mut self, path: &str, isote: &Isote) {
        if isote.modules.is_empty() {
            self.warn(path, "modules", format!("IsoTE {} carries no module", isote.id));
        }
        for sender in Role::ALL {
            let frames: usize = isote.modules.iter().map(|module| module.frame_len(sender)).sum();
            let whole = HEADER_LEN + isote.modules.len() + frames;
            for (what, bytes, limit) in [
                ("frames in a message", frames, MAX_FRAME_BYTES),
                ("messages", whole, MAX_MESSAGE_BYTES),
            ] {
                if bytes > limit {
                    let message = format!(
                        "the {sender}'s {what} of IsoTE {} take {bytes} bytes with their overhead, \
                         and the limit is {limit}",
                        isote.id
                    );
                    self.error(path, "id", message);
                }
            }
        }
    }

    fn module(&mut self, path: &str, isote: &Isote, module: &Module) {
        self.within(path, "index", "an index", module.index().into(), 0..=MAX_DINT);
        if !self.module_ids.insert((module.kind(), module.id())) {
            let what = if module.kind() == ModuleKind::Spc { "SPC id" } else { "ConnectionId" };
            self.error(path, "id", format!("{what} {} is used twice", module.id()));
        }
        match module {
            Module::Isofast(connection) => {
                self.isofast_sizes(path, connection);
                self.isofast_timers(path, isote, connection);
                if let Some(config) = &connection.slave_config {
                    self.slave_config(&format!("{path}/slave_config"), config);
                }
            }
            Module::Spc(spc) => {
                self.within(path, "id", "an SPC id", spc.id.into(), 1..=65534);
                for sender in Role::ALL {
                    let (key, length) = (length_key(sender), spc.data_len(sender) as u64);
                    self.within(path, key, &format!("an SPC's `{key}`"), length, 2..=1300);
                }
            }
        }
    }

    fn isofast_sizes(&mut self, path: &str, connection: &Isofast) {
        let format = connection.format;
        let ids = 1..=format.max_connection_id().into();
        self.within(path, "id", &format!("a {format} ConnectionId"), connection.id.into(), ids);
        let most = self.bench.profile.max_data(format);
        let surely = self.bench.profile.safe_max_data(format);
        for sender in Role::ALL {
            let (key, length) = (length_key(sender), connection.data_len(sender));
            self.within(path, key, &format!("`{key}` of {format}"), length as u64, 1..=most as u64);
            if length > surely && length <= most {
                let message = format!(
                    "{length} bytes may be too many for {format}: the manual's limit can be read as \
                     {surely} or as {most}"
                );
                self.warn(path, key, message);
            }
        }
    }

    fn isofast_timers(&mut self, path: &str, isote: &Isote, connection: &Isofast) {
        let Isofast { active_wdt, open_tmo, .. } = *connection;
        let known = self.problems.len();
        if !ACTIVE_WDT.contains(&active_wdt) || !is_whole(active_wdt, Duration::from_millis(1)) {
            let message =
                format!("ActiveWDT is 1 to 500000 whole milliseconds, not {}", spell(active_wdt));
            self.error(path, "active_wdt", message);
        }
        if !matches!(open_tmo.as_secs(), 2..=32 | 512) || open_tmo.subsec_nanos() != 0 {
            let message =
                format!("OpenTMO is 2 to 32 whole seconds or 512s, not {}", spell(open_tmo));
            self.error(path, "open_tmo", message);
        }
        if self.problems.len() > known {
            return;
        }
        let device = &self.bench.device;
        for (key, time, range) in [
            ("active_wdt", active_wdt, device.active_wdt_range),
            ("open_tmo", open_tmo, device.open_tmo_range),
        ] {
            if range.is_some_and(|(least, greatest)| !(least..=greatest).contains(&time)) {
                self.error(
                    path,
                    key,
                    format!("{} is outside the device's `{key}_range`", spell(time)),
                );
            }
        }
        if active_wdt <= isote.slower_production_rate() {
            let message = format!(
                "ActiveWDT ({}) expires between two messages at a ProductionRate of {}",
                spell(active_wdt),
                spell(isote.slower_production_rate())
            );
            self.warn(path, "active_wdt", message);
        }
        let profile = &self.bench.profile;
        let config = connection.slave_config.as_ref().map_or(&[][..], |config| &config.bytes);
        let encoded =
            connection.opening(profile).encode_indication(&connection.indication(profile, 0));
        if let Err(mistake) = profile.try_connection(&connection.settings(), config) {
            self.error(
                path,
                "id",
                format!("the profile's script fails on this connection: {mistake}"),
            );
        } else if let Err(cause) = encoded {
            self.error(path, "id", format!("the profile cannot open this connection: {cause}"));
        }
    }

    fn slave_config(&mut self, path: &str, config: &SlaveConfig) {
        let others = [("refused", &config.refused), ("alternative", &config.alternative)];
        let others = others.into_iter().filter_map(|(key, it)| Some((key, &it.as_ref()?.bytes)));
        for (key, bytes) in others.chain([("file", &config.bytes)]) {
            if bytes.len() > MAX_CONFIG_BYTES {
                let message = format!("a slave configuration has at most {MAX_CONFIG_BYTES} bytes");
                return self.error(path, key, message);
            }
            if bytes.is_empty() {
                self.error(path, key, "this file is empty, so there is no configuration to send");
            }
        }
        let computed = self.bench.profile.config_signature(&config.bytes);
        let is_known = self.bench.profile.assumes(Assumption::ConfigurationSignature, Role::Slave);
        if computed != config.signature && is_known && !self.bench.opaque {
            let message = format!(
                "under this profile the file's signature is 0x{computed:08X}, so a slave would \
                 answer CONFIG_CORRUPTED: check that the file is unchanged, line ends included"
            );
            self.warn(path, "signature", message);
        }
    }

    fn system(&mut self) {
        let bench = self.bench;
        let connections = bench.connections().count();
        let data = |sender| bench.modules().map(|(_, module)| module.data_len(sender)).sum();
        let configs = bench.connections().filter_map(|(_, it)| it.slave_config.as_ref());
        for (what, total, limit) in [
            ("IsoTE connections", bench.isote.len(), MAX_CONNECTIONS),
            ("ISOfast connections", connections, MAX_CONNECTIONS),
            ("SPCs", bench.spcs().count(), MAX_CONNECTIONS),
            ("bytes of input data", data(Role::Slave), MAX_PROCESS_DATA),
            ("bytes of output data", data(Role::Master), MAX_PROCESS_DATA),
            (
                "bytes of slave configuration",
                configs.map(|it| it.bytes.len()).sum(),
                MAX_CONFIG_TOTAL,
            ),
        ] {
            if total > limit {
                self.error(
                    "isote",
                    "0",
                    format!("a system has at most {limit} {what}, not {total}"),
                );
            }
        }
        if connections > MAX_IN_SAFETY_LOOP {
            let message = format!(
                "there are {connections} ISOfast connections: no more than {MAX_IN_SAFETY_LOOP} \
                 of them should be in one safety loop"
            );
            self.warn("isote", "0", message);
        }
    }
}
