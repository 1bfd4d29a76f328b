//! From a bench file to a bench.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::limits::{self, MAX_CONFIG_BYTES};
use super::spec::{
    BenchSpec, IsoteSpec, ModuleSpec, ModuleType, RelaySideSpec, RelaySpec, SlaveConfigSpec,
};
use super::{
    Bench, ConfigFile, Device, Harness, Isofast, Isote, Module, Rates, Relay, RelaySide, Severity,
    SlaveConfig, Spc, Variables, mapping,
};
use crate::engine::bench::parse_hex;
use crate::engine::yaml::{FileError, Source, Span, Spanned, suggest};
use crate::isofast::wire::{Profile, Role};

pub(super) const VERSION: u32 = 1;
const SAMPLE: &str = include_str!("../../../fixtures/benches/sample.yaml");
const SAMPLE_CONFIG: &[u8] = include_bytes!("../../../fixtures/benches/drive.cfg");

/// The default UDP port of a side (HI 801 465 E, 8.4 and 9.1.3).
pub fn default_port(role: Role) -> u16 {
    match role {
        Role::Master => 739,
        Role::Slave => 740,
    }
}

/// A bench that could be read, and everything that is wrong with it, in file order.
pub struct Inspection {
    pub bench: Bench,
    pub errors: Vec<FileError>,
    pub warnings: Vec<FileError>,
}

impl Inspection {
    fn accept(self) -> Result<Bench, FileError> {
        self.errors.into_iter().next().map_or(Ok(self.bench), Err)
    }
}

impl Bench {
    /// Refuses a bench that breaks a limit, but not one that draws a warning.
    pub fn load(path: &Path) -> Result<Bench, FileError> {
        Bench::inspect(&Source::read(path)?, path)?.accept()
    }

    /// Reads the file at `path`, whose content is `source`, whatever limits it breaks.
    pub fn inspect(source: &Source, path: &Path) -> Result<Inspection, FileError> {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let base = path.parent().unwrap_or(&path);
        let mut inspection = Loader { source, base, read_file: read_config }.inspect()?;
        inspection.bench.path = Some(path);
        Ok(inspection)
    }

    /// Relative paths start at `base`.
    #[cfg(test)]
    pub fn from_yaml(name: &str, text: &str, base: &Path) -> Result<Bench, FileError> {
        let source = &Source::from_bytes(name, text.as_bytes())?;
        Loader { source, base, read_file: read_config }.inspect()?.accept()
    }

    /// The sample bench on a UDP socket, with no file access.
    pub fn sample(device: Role) -> Bench {
        let read_file = |_: &Path| Ok(SAMPLE_CONFIG.to_vec());
        let mut bench = Source::from_bytes("sample.yaml", SAMPLE.as_bytes())
            .and_then(|source| Loader { source: &source, base: Path::new(""), read_file }.inspect())
            .and_then(Inspection::accept)
            .expect("the embedded sample is valid");
        bench.harness.interface = None;
        if bench.device.role != device {
            bench.device.role = device;
            bench.set_addresses(bench.harness.address, bench.device.address);
        }
        bench
    }

    pub fn json_schema() -> schemars::Schema {
        schemars::schema_for!(BenchSpec)
    }
}

/// Reads one byte past the limit at most, which is enough to report it.
fn read_config(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_CONFIG_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

struct Loader<'a> {
    source: &'a Source,
    base: &'a Path,
    read_file: fn(&Path) -> std::io::Result<Vec<u8>>,
}

impl Loader<'_> {
    fn inspect(&self) -> Result<Inspection, FileError> {
        self.source.require_version("bench", VERSION)?;
        let mut bench = self.bench(self.source.parse()?)?;
        // The modules are still in file order here, so a problem's path finds its line.
        let mut problems: Vec<_> = limits::check(&bench)
            .into_iter()
            .map(|problem| (self.source.locate(&problem.path), problem))
            .collect();
        problems.sort_by_key(|(at, _)| *at);
        for isote in &mut bench.isote {
            isote.modules.sort_by_key(Module::index);
        }
        let mut inspection = Inspection { bench, errors: Vec::new(), warnings: Vec::new() };
        for (at, problem) in problems {
            let list = match problem.severity {
                Severity::Error => &mut inspection.errors,
                Severity::Warning => &mut inspection.warnings,
            };
            list.push(self.source.error_at(at, problem.message));
        }
        if inspection.bench.isote.is_empty() && !inspection.bench.opaque {
            let at = self.source.locate("isote");
            inspection.errors.push(self.source.error_at(at, "`isote` needs a connection"));
        }
        Ok(inspection)
    }

    fn bench(&self, spec: BenchSpec) -> Result<Bench, FileError> {
        let range = |(least, greatest): (Span, Span)| (least.0, greatest.0);
        let role = spec.device.role;
        let device = Device {
            role,
            address: spec.device.address.or_port(default_port(role)),
            cycle_time: spec.device.cycle_time.0,
            allow_outputs: spec.device.allow_outputs,
            mac: spec.device.mac.map(|mac| mac.0),
            active_wdt_range: spec.device.active_wdt_range.map(range),
            open_tmo_range: spec.device.open_tmo_range.map(range),
            reopen_patience: spec.device.reopen_patience.map(|span| span.0),
            spare_port: spec.device.spare_port,
        };
        let harness = Harness {
            address: spec.harness.address.or_port(default_port(role.other())),
            interface: spec.harness.interface,
            mac: spec.harness.mac.map(|mac| mac.0),
            vlan: spec.harness.vlan,
            spare_address: spec.harness.spare_address,
            spare_port: spec.harness.spare_port,
        };
        let file_name = Path::new(self.source.name()).file_stem().unwrap_or_default();
        let mut bench = Bench {
            name: spec.name.unwrap_or_else(|| file_name.to_string_lossy().into_owned()),
            path: None,
            profile: Profile::reference(),
            profile_path: None,
            opaque: false,
            device,
            harness,
            isote: Vec::new(),
            hooks: spec.hooks.unwrap_or_default(),
            variables: Variables::default(),
            relay: spec.relay.map(|relay| self.relay(relay)).transpose()?,
        };
        if let Some(name) = &spec.profile {
            self.choose_profile(&mut bench, name)?;
        }
        for isote in spec.isote {
            bench.isote.push(self.isote(&bench, isote)?);
        }
        if let Some(variables) = &spec.variables {
            bench.variables = mapping::resolve(self.source, &bench, variables)?;
        }
        Ok(bench)
    }

    fn choose_profile(&self, bench: &mut Bench, name: &Spanned<String>) -> Result<(), FileError> {
        match name.trim().to_lowercase().as_str() {
            "reference" => {}
            "opaque" => bench.opaque = true,
            word => {
                let path = self.resolve(name);
                if !path.exists() {
                    let hint = suggest(word, ["reference", "opaque"]).map_or_else(
                        || "write `reference`, `opaque` or a path from this file's folder".into(),
                        |meant| format!("did you mean `{meant}`?"),
                    );
                    let message = format!("there is no profile file {}: {hint}", path.display());
                    return Err(self.source.error_at(name.at, message));
                }
                bench.profile = Profile::load(&path)?;
                bench.profile_path = Some(path);
            }
        }
        Ok(())
    }

    /// A path as written, or with Windows separators turned where only that finds a file.
    fn resolve(&self, written: &str) -> PathBuf {
        let (path, turned) = (self.base.join(written), self.base.join(written.replace('\\', "/")));
        if path != turned && !path.exists() && turned.exists() { turned } else { path }
    }

    fn isote(&self, bench: &Bench, spec: Spanned<IsoteSpec>) -> Result<Isote, FileError> {
        let Spanned { value: spec, at } = spec;
        if spec.resends > 0 && spec.rate.is_none() {
            return Err(self.source.error_at(at, "`rate` is missing: it spaces the resends"));
        }
        let slave_rates = spec.slave.as_ref().map(|own| {
            let (resends, rate) = (own.resends.unwrap_or(spec.resends), own.rate.or(spec.rate));
            if resends > 0 && rate.is_none() {
                return Err(self
                    .source
                    .error_at(own.at, "`rate` is missing: it spaces the resends"));
            }
            let production_rate = own.production_rate.unwrap_or(spec.production_rate).0;
            Ok(Rates { production_rate, resends, rate: rate.unwrap_or_default().0 })
        });
        let (device, harness) = (bench.device.address, bench.harness.address);
        let modules = spec.modules.into_iter().map(|module| self.module(&bench.profile, module));
        Ok(Isote {
            id: spec.id,
            name: spec.name,
            production_rate: spec.production_rate.0,
            resends: spec.resends,
            rate: spec.rate.unwrap_or_default().0,
            slave_rates: slave_rates.transpose()?,
            device: SocketAddrV4::new(*device.ip(), spec.device_port.unwrap_or(device.port())),
            harness: SocketAddrV4::new(
                spec.harness_ip.unwrap_or(*harness.ip()),
                spec.harness_port.unwrap_or(harness.port()),
            ),
            modules: modules.collect::<Result<_, _>>()?,
        })
    }

    fn module(&self, profile: &Profile, spec: Spanned<ModuleSpec>) -> Result<Module, FileError> {
        let Spanned { value: spec, at } = spec;
        let ModuleSpec { index, id, name, .. } = spec;
        let (input_bytes, output_bytes) = (spec.input_bytes as usize, spec.output_bytes as usize);
        if spec.kind == ModuleType::Spc {
            let isofast_keys = [
                ("format", spec.format.map(|it| it.at)),
                ("active_wdt", spec.active_wdt.map(|it| it.at)),
                ("open_tmo", spec.open_tmo.map(|it| it.at)),
                ("slave_config_signature", spec.slave_config_signature.map(|it| it.at)),
                ("slave_config", spec.slave_config.map(|it| it.at)),
                ("safe_outputs", spec.safe_outputs.map(|it| it.at)),
            ];
            return match isofast_keys.into_iter().find_map(|(key, at)| Some((key, at?))) {
                Some((key, at)) => Err(self.source.error_at(at, format!("an SPC has no `{key}`"))),
                None => Ok(Module::Spc(Spc { index, id, name, input_bytes, output_bytes })),
            };
        }
        let missing = |key| self.source.error_at(at, format!("`{key}` is missing"));
        Ok(Module::Isofast(Isofast {
            index,
            id,
            name,
            format: *spec.format.ok_or_else(|| missing("format"))?,
            input_bytes,
            output_bytes,
            active_wdt: spec.active_wdt.ok_or_else(|| missing("active_wdt"))?.0,
            open_tmo: spec.open_tmo.ok_or_else(|| missing("open_tmo"))?.0,
            slave_config_signature: *spec
                .slave_config_signature
                .ok_or_else(|| missing("slave_config_signature"))?,
            slave_config: spec
                .slave_config
                .map(|it| self.slave_config(profile, &it))
                .transpose()?,
            stated_safe_outputs: (spec.safe_outputs)
                .map(|written| self.safe_outputs(&written, output_bytes))
                .transpose()?,
        }))
    }

    fn safe_outputs(&self, written: &Spanned<String>, length: usize) -> Result<Vec<u8>, FileError> {
        let message = match parse_hex(written) {
            Some(bytes) if bytes.len() == length => return Ok(bytes),
            Some(bytes) => {
                format!(
                    "`safe_outputs` has {} byte(s), and `output_bytes` is {length}",
                    bytes.len()
                )
            }
            None => "`safe_outputs` takes two hex digits for each byte, such as \"00 ff\"".into(),
        };
        Err(self.source.error_at(written.at, message))
    }

    fn slave_config(
        &self,
        profile: &Profile,
        spec: &SlaveConfigSpec,
    ) -> Result<SlaveConfig, FileError> {
        let ConfigFile { file, bytes } = self.config_file(&spec.file)?;
        Ok(SlaveConfig {
            signature: spec.signature.unwrap_or_else(|| profile.config_signature(&bytes)),
            file,
            bytes,
            refused: spec.refused.as_ref().map(|it| self.config_file(it)).transpose()?,
            alternative: spec.alternative.as_ref().map(|it| self.config_file(it)).transpose()?,
        })
    }

    fn config_file(&self, written: &Spanned<String>) -> Result<ConfigFile, FileError> {
        let file = self.resolve(written);
        match (self.read_file)(&file) {
            Ok(bytes) => Ok(ConfigFile { file, bytes: Arc::from(bytes) }),
            Err(error) => {
                let message = format!("cannot read {}: {error}", file.display());
                Err(self.source.error_at(written.at, message))
            }
        }
    }

    fn relay(&self, spec: Spanned<RelaySpec>) -> Result<Relay, FileError> {
        // A side sends to the port of its partner.
        let side = |spec: RelaySideSpec, partner| RelaySide {
            interface: spec.interface,
            listen: spec.listen.map(|listen| listen.or_port(default_port(partner))),
        };
        let master = side(spec.value.master, Role::Slave);
        let slave = side(spec.value.slave, Role::Master);
        let mode = |side: &RelaySide| (side.interface.is_some(), side.listen.is_some());
        let fault = match (mode(&master), mode(&slave)) {
            ((true, false), (true, false)) if master == slave => "a bridge needs two interfaces",
            ((true, false), (true, false)) | ((false, true), (false, true)) => {
                return Ok(Relay { master, slave });
            }
            _ => "give both sides an `interface` for a bridge, or both a `listen` for a proxy",
        };
        Err(self.source.error_at(spec.at, fault))
    }
}
