//! Reads a bench file and its GSD file, and holds them against DP's and the manuals' limits.

use std::path::Path;
use std::time::Duration;

use super::spec::{BenchSpec, Dpv1, SlaveSpec};
use super::{BUNDLED, Bench, Slave, Variable};
use crate::engine::bench::{Known, ModbusMap};
use crate::engine::text::list;
use crate::engine::yaml::{FileError, Source, clipped, unknown};
use crate::link::serial::Address;
use crate::profibus::devices::{f8628x, is1};
use crate::profibus::gsd::{Gsd, Module};
use crate::profibus::requirements::REQUIREMENTS;
use crate::profibus::wire::parameters::{MAX_USER_BYTES, WD_BASE, watchdog_factors};
use crate::profibus::wire::{DEFAULT_MIN_TSDR, MAX_DATA, RATES, Rate, configuration};

const DELIVERY_ADDRESS: u8 = 126;
const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_TIME: Duration = Duration::from_secs(650);

impl Bench {
    pub fn load(path: &Path) -> Result<Bench, FileError> {
        Bench::from_source(&Source::read(path)?, Some(path))
    }

    pub fn bundled(name: &str) -> Option<Bench> {
        let (name, text) = BUNDLED.into_iter().find(|(known, _)| *known == name)?;
        Some(Bench::parse(name, text).expect("a bundled bench is valid"))
    }

    pub fn parse(name: &str, text: &str) -> Result<Bench, FileError> {
        Bench::from_source(&Source::from_bytes(name, text.as_bytes())?, None)
    }

    pub fn from_source(source: &Source, path: Option<&Path>) -> Result<Bench, FileError> {
        source.require_version("bench", 1)?;
        let BenchSpec { name, device, harness, slave, hooks, variables, .. } = source.parse()?;
        let path = path.map(|path| std::path::absolute(path).unwrap_or(path.into()));
        let folder = path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let mut loader = Loader { source, folder, warnings: Vec::new() };
        let rate = find_rate(&harness.baud).map_err(|cause| loader.error("harness/baud", cause))?;
        let mut enforce = Vec::new();
        for id in &device.enforce {
            let known = REQUIREMENTS.iter().map(|requirement| requirement.id);
            let named = |it: &&str| ["all", it].iter().any(|it| it.eq_ignore_ascii_case(id));
            if !known.clone().any(|it| named(&it)) {
                let known: Vec<&str> = known.collect();
                return Err(source.error_at(id.at, unknown("requirement", id, &known)));
            }
            enforce.extend(known.filter(named));
        }
        let stem = Path::new(source.name()).file_stem().unwrap_or_default().to_string_lossy();
        let mut bench = Bench {
            name: name.unwrap_or(stem.into()),
            text: String::from_utf8_lossy(source.bytes()).into(),
            role: device.role,
            device: device.station,
            harness: harness.station,
            spare: 0,
            cycle_time: device.cycle_time.0,
            patience: device.patience.map_or(DEFAULT_PATIENCE, |time| time.0),
            allow_outputs: device.allow_outputs,
            retries: device.retries,
            enforce,
            port: Address::parse(&harness.port, folder),
            device_port: Address::parse(device.port.as_ref().unwrap_or(&harness.port), folder),
            rate,
            latency: harness.latency.map(|time| time.0),
            slave: loader.slave(slave, rate)?,
            hooks: hooks.unwrap_or_default(),
            variables: ModbusMap::default(),
            path: path.clone(),
            warnings: Vec::new(),
        };
        let taken = [Some(bench.device), Some(bench.harness), bench.partner_station()];
        let free = (1..DELIVERY_ADDRESS).rev().find(|station| !taken.contains(&Some(*station)));
        bench.spare = harness.spare_station.or(free).unwrap_or_default();
        if let Some(variables) = variables {
            let data_len = &|variable, _| bench.slave.data_len(variable);
            let (map, overlaps) = variables
                .resolve(source, &Known { variables: Variable::INFOS, device: None, data_len })?;
            bench.variables = map;
            loader.warnings.extend(overlaps);
        }
        loader.check_limits(&bench)?;
        loader.check_model(&bench.slave, rate)?;
        Ok(Bench { warnings: loader.warnings, ..bench })
    }
}

/// Reads `19200`, `19.2`, `19.2k`, `19.2 kbit/s` or `1.5M`.
fn find_rate(text: &str) -> Result<Rate, String> {
    let plain = text.to_lowercase().replace([' ', '_'], "").replace(',', ".");
    let plain =
        ["bit/s", "baud", "bd", "k"].iter().fold(&*plain, |it, unit| it.trim_end_matches(unit));
    let spelt =
        |rate: &Rate| plain == rate.baud.to_string() || plain.eq_ignore_ascii_case(rate.name);
    RATES.into_iter().find(spelt).ok_or_else(|| {
        format!("`{}` is no DP rate: use {}", clipped(text), list(RATES.map(|rate| rate.baud)))
    })
}

struct Loader<'a> {
    source: &'a Source,
    folder: &'a Path,
    warnings: Vec<FileError>,
}

impl Loader<'_> {
    fn error(&self, key: &str, message: impl Into<String>) -> FileError {
        self.source.error_at(self.source.locate(key), message)
    }

    fn require(&self, holds: bool, key: &str, message: &str) -> Result<(), FileError> {
        if holds { Ok(()) } else { Err(self.error(key, message)) }
    }

    fn slave(&mut self, spec: SlaveSpec, rate: Rate) -> Result<Slave, FileError> {
        let gsd = spec.gsd.as_ref().map(|file| Gsd::load(&self.folder.join(file))).transpose()?;
        let named = !spec.modules.is_empty() || !spec.parameters.is_empty();
        self.require(gsd.is_some() || !named, "slave", "`modules` and `parameters` need `gsd`")?;
        let (user, identifiers) =
            gsd.as_ref().map(|gsd| self.gsd_bytes(gsd, &spec)).transpose()?.unzip();
        if gsd.as_ref().is_some_and(|gsd| !gsd.supports(rate)) {
            self.warnings.push(self.error("harness/baud", "the GSD file does not list this rate"));
        }
        let flag = |keyword| gsd.as_ref().map(|gsd| gsd.flag(keyword));
        let number = |keyword| gsd.as_ref()?.number(keyword);
        let (is_f8628x, is_is1) = (spec.f8628x.is_some(), spec.is1.is_some());
        let model_ident = is_f8628x.then_some(f8628x::IDENT).or(is_is1.then_some(is1::IDENT));
        let ident = spec.ident.or(gsd.as_ref().map(|gsd| gsd.ident)).or(model_ident);
        let missing = |key| self.error("slave", format!("`{key}` is missing: give it, or `gsd`"));
        let user_parameters = spec.user_parameters.map(|hex| hex.0).or(user).unwrap_or_default();
        let configuration = spec.configuration.map(|hex| hex.0).or(identifiers);
        let configuration = configuration.ok_or_else(|| missing("configuration"))?;
        let lengths = configuration::lengths(&configuration).ok_or_else(|| {
            self.error(
                "slave/configuration",
                "the last identifier announces bytes that are missing",
            )
        })?;
        let interval = number("Min_Slave_Intervall").or(is_f8628x.then_some(30)).unwrap_or(0);
        let t_mod = is_is1.then(|| is1::t_mod(&user_parameters));
        let has_status_bytes = spec.dpv1.is_some() || flag("DPV1_Slave") == Some(true);
        let acyclic = has_status_bytes && flag("C1_Read_Write_supp") == Some(true);
        let one_layout =
            gsd.as_ref().is_some_and(|it| it.modules.len() == 1 && !it.flag("Modular_Station"));
        Ok(Slave {
            ident: ident.ok_or_else(|| missing("ident"))?,
            lengths,
            watchdog: spec.watchdog.map(|time| time.0),
            min_tsdr: spec.min_tsdr.unwrap_or(DEFAULT_MIN_TSDR),
            max_tsdr: spec.max_tsdr.or(gsd.as_ref().and_then(|gsd| gsd.max_tsdr(rate))),
            min_interval: spec
                .min_interval
                .map_or(Duration::from_micros(100) * interval, |it| it.0),
            max_diagnosis: (spec
                .max_diagnosis
                .or(number("Max_Diag_Data_Len").map(|it| it as usize)))
            .map_or(MAX_DATA, |length| length.max(6)),
            max_user_bytes: (number("Max_User_Prm_Data_Len").max(number("User_Prm_Data_Len")))
                .map(|length| user_parameters.len().max(length as usize)),
            sync: spec.sync.or(flag("Sync_Mode_supp")),
            freeze: spec.freeze.or(flag("Freeze_Mode_supp")),
            set_slave_add: spec
                .set_slave_add
                .or(flag("Set_Slave_Add_supp"))
                .or(model_ident.map(|_| false)),
            fail_safe: spec.fail_safe.or(flag("Fail_Safe")).unwrap_or(false),
            watchdog_1ms: spec.watchdog_1ms.or(flag("WD_Base_1ms_supp")).unwrap_or(false),
            compact: spec.compact.unwrap_or(one_layout),
            refused_parameters: spec.refused_parameters.map(|hex| hex.0),
            safe_outputs: spec.safe_outputs.map(|hex| hex.0),
            hold_time: spec.hold_time.map(|time| time.0).or(t_mod).unwrap_or_default(),
            has_status_bytes,
            dpv1: spec.dpv1.or(acyclic.then(Default::default)).map(|dpv1| Dpv1 {
                max_length: dpv1
                    .max_length
                    .or(number("C1_Max_Data_Len").and_then(|it| it.try_into().ok())),
                ..dpv1
            }),
            f8628x: spec.f8628x,
            is1: spec.is1,
            user_parameters,
            configuration,
        })
    }

    /// The user bytes and the identifiers that the chosen modules give.
    fn gsd_bytes(&mut self, gsd: &Gsd, spec: &SlaveSpec) -> Result<(Vec<u8>, Vec<u8>), FileError> {
        let mut chosen: Vec<&Module> = Vec::new();
        for module in &spec.modules {
            chosen.push(
                gsd.module(&module.0.name).map_err(|it| self.source.error_at(module.at, it))?,
            );
        }
        if chosen.is_empty() && spec.configuration.is_none() {
            chosen = gsd.default_modules();
        }
        let presets = gsd.missing_presets(&chosen);
        let modules = [&presets[..], &chosen].concat();
        let has_modules = !modules.is_empty() || spec.configuration.is_some();
        self.require(
            has_modules,
            "slave/modules",
            "name the `modules`: `isotest init --gsd` lists them",
        )?;
        let mut user = (gsd.user_bytes(&[&gsd.station], &spec.parameters))
            .map_err(|cause| self.error("slave/parameters", cause))?;
        for (place, module) in modules.iter().enumerate() {
            let written = place.checked_sub(presets.len()).and_then(|it| spec.modules.get(it));
            let settings = written.map(|it| it.0.settings.clone()).unwrap_or_default();
            let at = written.map_or(self.source.locate("slave/gsd"), |it| it.at);
            let bytes = gsd.user_bytes(&[&module.parameters, &module.safety_parameters], &settings);
            user.extend(bytes.map_err(|cause| self.source.error_at(at, cause))?);
            if !gsd.parameters(&module.safety_parameters).is_empty() {
                let remark = "isotest computes no PROFIsafe checksum: set F_Par_CRC by its name";
                self.warnings.push(self.source.error_at(at, remark));
            }
        }
        self.warnings
            .extend(gsd.misplaced(&modules).map(|cause| self.error("slave/modules", cause)));
        match gsd.broken_limit(&modules, user.len()) {
            // What the file chooses by itself is the vendor's word, even against its own limits.
            Some(cause) if spec.modules.is_empty() => {
                self.warnings.push(self.error("slave/gsd", cause))
            }
            Some(cause) => return Err(self.error("slave/modules", cause)),
            None => {}
        }
        Ok((user, modules.iter().flat_map(|module| module.identifiers.clone()).collect()))
    }

    fn check_limits(&self, bench: &Bench) -> Result<(), FileError> {
        let Bench { device, harness, spare, slave, cycle_time, .. } = bench;
        let (lengths, user_bytes) = (slave.lengths, slave.user_parameters.len());
        let highest = |it: &u8| DELIVERY_ADDRESS - u8::from(*it != bench.slave_station());
        let range = "a station is 0 to 125, or 126 for a slave as it is delivered";
        let times =
            [*cycle_time, bench.patience, slave.hold_time, bench.latency.unwrap_or_default()];
        let write = slave.dpv1.as_ref().and_then(|dpv1| dpv1.write.as_ref());
        let refused = slave.refused_parameters.as_ref();
        #[rustfmt::skip]
        let rules = [
            (*device <= highest(device), "device/station", range),
            (*harness <= highest(harness), "harness/station", range),
            (device != harness, "harness/station", "the device has this station: choose another"),
            (*spare < DELIVERY_ADDRESS && spare != device && spare != harness, "harness/spare_station", "choose a free station from 0 to 125"),
            (!cycle_time.is_zero(), "device/cycle_time", "no timer is exact: give at least 1ms"),
            (times.iter().all(|time| *time <= LONGEST_TIME), "device", "no time in a bench may be above 650s"),
            (user_bytes <= MAX_USER_BYTES, "slave/user_parameters", "Set_Prm has room for 237 user bytes"),
            (refused.is_none_or(|it| it.len() <= MAX_USER_BYTES), "slave/refused_parameters", "Set_Prm has room for 237 user bytes"),
            ((1..=MAX_DATA).contains(&slave.configuration.len()), "slave/configuration", "Chk_Cfg takes 1 to 244 bytes"),
            (lengths.inputs.max(lengths.outputs) <= MAX_DATA, "slave/configuration", "Data_Exchange has room for 244 bytes each way"),
            (slave.watchdog.is_none_or(|it| watchdog_factors(it, WD_BASE).is_some()), "slave/watchdog", "the longest watchdog is 650s"),
            (slave.safe_outputs.as_ref().is_none_or(|it| it.len() == lengths.outputs), "slave/safe_outputs", "give one byte for each output byte"),
            (write.is_none_or(|it| it.data.as_ref().is_some_and(|it| (1..240).contains(&it.0.len()))), "slave/dpv1/write", "give 1 to 239 bytes as `data`"),
            (slave.f8628x.is_none() || slave.is1.is_none(), "slave/is1", "a slave is an F 8628X or an IS1, not both"),
            (bench.partner_station().is_none_or(|it| it < DELIVERY_ADDRESS && ![device, harness].contains(&&it)), "slave", "the redundant module needs a free station from 0 to 125"),
        ];
        rules.into_iter().try_for_each(|(holds, key, message)| self.require(holds, key, message))
    }

    fn check_model(&mut self, slave: &Slave, rate: Rate) -> Result<(), FileError> {
        let (user, identifiers) = (&slave.user_parameters, &slave.configuration);
        if let Some(module) = &slave.f8628x {
            module
                .check(user, identifiers)
                .map_err(|it| self.error("slave/user_parameters", it))?;
            if slave.lengths.inputs > f8628x::CERTAIN_INPUTS {
                let doubt = "the data sheet allows 192 input bytes in 2.3, and 240 in 9 (HIMA-3)";
                self.warnings.push(self.error("slave/configuration", doubt));
            }
        }
        if let Some(station) = &slave.is1 {
            if let Some(breach) = station.breaches(user, identifiers).first() {
                return Err(
                    self.error("slave/configuration", format!("in an IS1, {}", breach.rule()))
                );
            }
            self.require(rate.baud <= 1_500_000, "harness/baud", "an IS1 goes up to 1.5 Mbit/s")?;
        }
        Ok(())
    }
}
