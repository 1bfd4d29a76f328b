//! Checks a bench file, and fills in what it leaves out.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::time::Duration;

use super::connection::connection;
use super::model::{Bench, Connection, Host, Target, Variable};
use super::spec::{BenchSpec, Change, ConfigurationSpec, TargetSpec};
use super::values::{Problem, ensure, hex_bytes, path_bytes};
use crate::cip_safety::requirements::ASSUMPTIONS;
use crate::cip_safety::wire::{
    ExtendedStamp, IO_PORT, Identity, Key, Role, Scid, Snn, Triad, Unid, encapsulation, s4,
};
use crate::engine::bench::{Known, ModbusMap};
use crate::engine::yaml::{FileError, Source, Spanned, clipped, find_name, parse_integer, unknown};

const SAMPLE: &str = include_str!("sample.yaml");

const MOST_CONNECTIONS: usize = 64;
/// A Forward_Open gives its path's length in one byte of words.
const LONGEST_PATH: usize = 510;
/// No vendor has this id.
const OWN_VENDOR: u16 = 65000;

impl Bench {
    /// `path` is where the file is, unless it is built in.
    pub fn from_source(source: &Source, path: Option<&Path>) -> Result<Bench, FileError> {
        source.require_version("bench file", 1)?;
        let mut spec: BenchSpec = source.parse()?;
        let variables = spec.variables.take();
        let mut bench =
            resolve(spec, source, path).map_err(|(at, message)| source.error_at(at, message))?;
        let data_len = &|variable, id: Option<u16>| bench.variable_len(variable, id?);
        let known = Known { variables: Variable::INFOS, device: Some(bench.device.ip), data_len };
        (bench.variables, bench.warnings) =
            variables.map(|spec| spec.resolve(source, &known)).transpose()?.unwrap_or_default();
        for (place, it) in bench.connections.iter().enumerate() {
            if it.timeout() < 2 * it.rpi + 3 * bench.cycle_time {
                let message = "this connection times out so soon that `cycle_time` leaves no room for a gap, so some tests will be skipped";
                bench
                    .warnings
                    .push(source.error_at(source.locate(&format!("connections/{place}")), message));
            }
        }
        Ok(bench)
    }

    pub fn sample(role: Role) -> Bench {
        Bench::sample_edited(role, &[])
    }

    /// The sample, with each of these texts replaced by another.
    pub fn sample_edited(role: Role, edits: &[(&str, &str)]) -> Bench {
        let as_originator =
            [("role: target    ", "role: originator"), ("    read_assembly: true\n", "")];
        let edits = as_originator.iter().filter(|_| role == Role::Originator).chain(edits);
        let text = edits.fold(SAMPLE.to_owned(), |text, (old, new)| text.replace(old, new));
        let source = Source::from_bytes("the sample bench", text.as_bytes());
        source.and_then(|source| Bench::from_source(&source, None)).expect("the sample is valid")
    }
}

fn resolve(spec: BenchSpec, source: &Source, file: Option<&Path>) -> Result<Bench, Problem> {
    let (device, role) = (host(&spec.device.address, spec.device.io_port)?, spec.device.role);
    let harness = host(&spec.harness.address, spec.harness.io_port)?;
    let clash = "the device and the harness need different addresses, or different `io_port`s";
    ensure(device.udp() != harness.udp(), spec.harness.address.at, clash)?;
    let cycle_time = spec.device.cycle_time.0;
    let plausible = (Duration::from_micros(100)..=Duration::from_secs(10)).contains(&cycle_time);
    ensure(plausible, spec.device.cycle_time.at, "`cycle_time` must be from 100us to 10s")?;
    let spare_address = spec
        .device
        .spare_address
        .as_ref()
        .map(|text| host(text, None))
        .transpose()?
        .map(|spare| spare.ip);
    let is_free = |spare: Ipv4Addr| spare != device.ip && spare != harness.ip;
    ensure(
        spare_address.is_none_or(is_free),
        source.locate("device/spare_address"),
        "this address is not spare",
    )?;
    if let Some(change) =
        spec.device.allow_changes.iter().find(|change| change.value == Change::Address)
    {
        ensure(spare_address.is_some(), change.at, "changing the address needs a `spare_address`")?;
    }

    let count = spec.connections.len();
    ensure(
        (1..=MOST_CONNECTIONS).contains(&count),
        source.locate("connections"),
        format!("a bench has 1 to {MOST_CONNECTIONS} connections"),
    )?;
    let mut connections = Vec::<Connection>::new();
    for (place, written) in (1..).zip(&spec.connections) {
        let connection = connection(written, place, role)?;
        ensure(
            connections.iter().all(|other| other.id != connection.id),
            written.at,
            format!("the id {} is used twice", connection.id),
        )?;
        connections.push(connection);
    }
    let has_safety = connections.iter().any(|connection| connection.safety.is_some());
    let needs_snn =
        "safety connections need `snn` under `target`: the safety network number of its TUNID";
    ensure(!has_safety || spec.target.snn.is_some(), source.locate("target"), needs_snn)?;

    let (target_ip, originator_ip) =
        if role == Role::Target { (device.ip, harness.ip) } else { (harness.ip, device.ip) };
    let target = target(&spec.target, target_ip, file.and_then(Path::parent))?;
    let snn = spec.originator.snn.as_ref().map(snn).transpose()?.unwrap_or(target.unid.snn);
    let bench = Bench {
        name: spec.name.unwrap_or_else(|| "device".into()),
        path: file.map(|file| std::path::absolute(file).unwrap_or_else(|_| file.to_owned())),
        text: String::from_utf8_lossy(source.bytes()).into_owned(),
        role,
        device,
        harness,
        cycle_time,
        allow_outputs: spec.device.allow_outputs,
        allow_changes: spec.device.allow_changes.iter().map(|change| change.value).collect(),
        spare_address,
        reply_time: spec.device.reply_time.map_or(Duration::from_secs(5), |time| time.0),
        restart_time: spec.device.restart_time.map_or(Duration::from_secs(30), |time| time.0),
        target,
        originator: Triad {
            connection_serial: 0,
            vendor: spec.originator.vendor.unwrap_or(OWN_VENDOR),
            device_serial: spec.originator.serial.unwrap_or(0x1507_E570),
        },
        ounid: Unid { snn, node: node_id(&spec.originator.node_id, originator_ip)? },
        connections,
        assumptions: assumptions(&spec.assume)?,
        hooks: spec.hooks,
        variables: ModbusMap::default(),
        warnings: Vec::new(),
    };
    let configures = role == Role::Target && bench.target.open_type == "1";
    let consent =
        "type 1 stores the configuration in the device: add `configuration` to `allow_changes`";
    ensure(
        !configures || bench.allows(Change::Configuration),
        source.locate("target/open_type"),
        consent,
    )?;
    for (connection, written) in bench.connections.iter().zip(&spec.connections) {
        let mut path = bench.forward_open(connection, 0, 0, ExtendedStamp::default()).path;
        path.configuration =
            connection.safety.map(|_| bench.target.configuration.clone()).or(path.configuration);
        let too_long = format!(
            "the path and the configuration exceed the {LONGEST_PATH} bytes of a Forward_Open"
        );
        ensure(path.encode().len() <= LONGEST_PATH, written.at, too_long)?;
    }
    Ok(bench)
}

fn host(text: &Spanned<String>, io_port: Option<u16>) -> Result<Host, Problem> {
    let plain = text.trim().parse().map(|ip| SocketAddrV4::new(ip, encapsulation::PORT));
    let address = plain.or_else(|_| text.trim().parse::<SocketAddrV4>());
    let address =
        address.map_err(|_| (text.at, format!("`{}` is not an IPv4 address", clipped(text))))?;
    let (ip, io_port) = (*address.ip(), io_port.unwrap_or(IO_PORT));
    ensure(
        !(ip.is_unspecified() || ip.is_multicast() || ip.is_broadcast()),
        text.at,
        format!("{ip} is not one host's address"),
    )?;
    ensure(address.port() != 0 && io_port != 0, text.at, "0 is no port")?;
    Ok(Host { ip, port: address.port(), io_port })
}

fn snn(text: &Spanned<String>) -> Result<Snn, Problem> {
    text.parse().map_err(|cause| (text.at, cause))
}

fn node_id(text: &Option<Spanned<String>>, address: Ipv4Addr) -> Result<u32, Problem> {
    let Some(text) = text else { return Ok(address.to_bits()) };
    let number = parse_integer(text).and_then(|number| u32::try_from(number).ok());
    let found = number.or(text.trim().parse().ok().map(Ipv4Addr::to_bits));
    found.ok_or((text.at, "a node id is an IPv4 address or a number of 32 bits".into()))
}

fn assumptions(written: &[Spanned<String>]) -> Result<Vec<&'static str>, Problem> {
    let known = ASSUMPTIONS.map(|(name, _)| name);
    if written.iter().any(|name| name.eq_ignore_ascii_case("all")) {
        return Ok(known.into());
    }
    let find = |name: &Spanned<String>| {
        find_name(name, &known).ok_or_else(|| (name.at, unknown("assumption", name, &known)))
    };
    written.iter().map(find).collect()
}

fn target(spec: &TargetSpec, address: Ipv4Addr, folder: Option<&Path>) -> Result<Target, Problem> {
    let revision = spec.revision.as_ref().map(|text| {
        let (major, minor) = text.trim().split_once('.').unwrap_or((text.trim(), "0"));
        let numbers =
            major.parse::<u8>().ok().filter(|major| *major < 128).zip(minor.parse::<u8>().ok());
        numbers.ok_or((text.at, "a revision is major and minor, such as 1.2".to_owned()))
    });
    let (major_revision, minor_revision) = revision.transpose()?.unwrap_or_default();
    let [vendor, device_type, product_code] =
        [spec.vendor, spec.device_type, spec.product_code].map(Option::unwrap_or_default);
    let key = Key { vendor, device_type, product_code, major_revision, minor_revision };
    let shown = Key {
        vendor: spec.vendor.unwrap_or(OWN_VENDOR),
        major_revision: major_revision.max(1),
        ..key
    };
    let name = spec.product_name.clone().unwrap_or_else(|| "isotest target".into());
    let stored =
        spec.configuration.as_ref().map(|written| configuration(written, folder)).transpose()?;
    let (scid, configuration) =
        stored.map_or((None, Vec::new()), |(scid, data)| (Some(scid), data));
    let open_type = match &spec.open_type {
        None => {
            if scid.is_some() {
                "2a"
            } else {
                "2b"
            }
        }
        Some(text) => {
            let kind = find_name(text, &["1", "2a", "2b"])
                .ok_or((text.at, "the types are 1, 2a and 2b".to_owned()))?;
            ensure(
                kind != "2a" || scid.is_some(),
                text.at,
                "type 2a needs a `configuration` with `crc` and `time`",
            )?;
            ensure(
                kind != "1" || !configuration.is_empty(),
                text.at,
                "type 1 needs a `configuration` with `data` or `file`",
            )?;
            kind
        }
    };
    let password = spec.password.as_ref().map(|text| {
        <[u8; 16]>::try_from(hex_bytes(text)?)
            .map_err(|_| (text.at, "a password has 16 bytes".to_owned()))
    });
    Ok(Target {
        identity: Identity { key: shown, serial: spec.serial.unwrap_or(0x1507_7A26), name },
        key: (key != Key::default()).then_some(key),
        unid: Unid {
            snn: spec.snn.as_ref().map(snn).transpose()?.unwrap_or_default(),
            node: node_id(&spec.node_id, address)?,
        },
        route: spec.route.as_ref().map(path_bytes).transpose()?.unwrap_or_default(),
        password: password.transpose()?.unwrap_or_default(),
        open_type,
        cpcrc: spec.cpcrc.unwrap_or_default(),
        scid,
        configuration,
    })
}

fn configuration(
    spec: &Spanned<ConfigurationSpec>,
    folder: Option<&Path>,
) -> Result<(Scid, Vec<u8>), Problem> {
    let mut data = Vec::new();
    match (&spec.data, &spec.file) {
        (Some(_), Some(file)) => return Err((file.at, "give either `data` or `file`".into())),
        (Some(text), None) => data = hex_bytes(text)?,
        (None, Some(file)) => {
            std::fs::File::open(folder.unwrap_or(Path::new("")).join(&file.value))
                .and_then(|opened| opened.take(2 * LONGEST_PATH as u64).read_to_end(&mut data))
                .map_err(|error| (file.at, format!("cannot read {}: {error}", file.display())))?;
        }
        (None, None) => ensure(
            spec.crc.is_some(),
            spec.at,
            "a configuration needs its `data`, `file` or `crc`",
        )?,
    }
    ensure(
        data.len().is_multiple_of(2),
        spec.at,
        "a configuration travels in 16-bit words: pad it to an even length",
    )?;
    Ok((Scid { crc: spec.crc.unwrap_or_else(|| s4(&data)), time: snn(&spec.time)? }, data))
}
