//! One device, the harness's place on the network, and the connections between them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Hooks, Variables};
use crate::engine::net::Mac;
use crate::isofast::wire::{
    Format, FrameCodec, Indication, MessageCodec, ModuleKind, OpeningCodec, Profile, Role, Session,
    Settings,
};

/// What a master waits after an error, on top of its longer timer (HI 801 465 E, 5.3.2).
const REOPEN_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Bench {
    pub name: String,
    pub path: Option<PathBuf>,
    pub profile: Arc<Profile>,
    /// Where `profile` came from, unless it is built in.
    pub profile_path: Option<PathBuf>,
    /// The layout is unknown, and `profile` gives the published sizes only.
    pub opaque: bool,
    pub device: Device,
    pub harness: Harness,
    pub isote: Vec<Isote>,
    pub hooks: Hooks,
    pub variables: Variables,
    pub relay: Option<Relay>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub role: Role,
    pub address: SocketAddrV4,
    pub cycle_time: Duration,
    pub allow_outputs: bool,
    pub mac: Option<Mac>,
    /// What its IDD allows.
    pub active_wdt_range: Option<(Duration, Duration)>,
    pub open_tmo_range: Option<(Duration, Duration)>,
    /// How long a master may take to reopen at all.
    pub reopen_patience: Option<Duration>,
    /// A port that a reload test may move it to.
    pub spare_port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Harness {
    pub address: SocketAddrV4,
    pub interface: Option<String>,
    pub mac: Option<Mac>,
    pub vlan: Option<u16>,
    pub spare_address: Option<Ipv4Addr>,
    pub spare_port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Isote {
    pub id: u16,
    pub name: Option<String>,
    /// These three are the master's. `rates` gives either side's.
    pub production_rate: Duration,
    pub resends: u32,
    pub rate: Duration,
    /// Without its own, the slave has the master's rates.
    pub slave_rates: Option<Rates>,
    pub device: SocketAddrV4,
    pub harness: SocketAddrV4,
    /// Sorted by index.
    pub modules: Vec<Module>,
}

/// How one side paces its messages. The times are least distances: sending later is normal
/// (HI 801 465 E, 6.3.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rates {
    /// Between new messages. Zero is every cycle.
    pub production_rate: Duration,
    pub resends: u32,
    /// Between resends.
    pub rate: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Module {
    Isofast(Isofast),
    Spc(Spc),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Isofast {
    pub index: u32,
    pub id: u16,
    pub name: Option<String>,
    pub format: Format,
    pub input_bytes: usize,
    pub output_bytes: usize,
    pub active_wdt: Duration,
    pub open_tmo: Duration,
    pub slave_config_signature: u32,
    /// Present when UseSlaveConfig is TRUE.
    pub slave_config: Option<SlaveConfig>,
    /// As the bench states them. Read them through `safe_outputs`.
    pub stated_safe_outputs: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SlaveConfig {
    pub file: PathBuf,
    pub bytes: Arc<[u8]>,
    pub signature: u32,
    /// One that the slave's application turns down.
    pub refused: Option<ConfigFile>,
    /// Another that it takes.
    pub alternative: Option<ConfigFile>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ConfigFile {
    pub file: PathBuf,
    pub bytes: Arc<[u8]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Spc {
    pub index: u32,
    pub id: u16,
    pub name: Option<String>,
    pub input_bytes: usize,
    pub output_bytes: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relay {
    pub master: RelaySide,
    pub slave: RelaySide,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RelaySide {
    /// As a bridge: the NIC facing that side.
    pub interface: Option<String>,
    /// As a proxy: where that side sends to.
    pub listen: Option<SocketAddrV4>,
}

impl Bench {
    pub fn modules(&self) -> impl Iterator<Item = (&Isote, &Module)> {
        self.isote.iter().flat_map(|isote| isote.modules.iter().map(move |module| (isote, module)))
    }

    pub fn connections(&self) -> impl Iterator<Item = (&Isote, &Isofast)> {
        self.modules().filter_map(|(isote, module)| Some((isote, module.as_isofast()?)))
    }

    pub fn spcs(&self) -> impl Iterator<Item = (&Isote, &Spc)> {
        self.modules().filter_map(|(isote, module)| Some((isote, module.as_spc()?)))
    }

    pub fn module(&self, kind: ModuleKind, id: u16) -> Option<(&Isote, &Module)> {
        self.modules().find(|(_, module)| module.kind() == kind && module.id() == id)
    }

    /// Moves both ends of every IsoTE connection.
    pub fn set_addresses(&mut self, device: SocketAddrV4, harness: SocketAddrV4) {
        (self.device.address, self.harness.address) = (device, harness);
        for isote in &mut self.isote {
            (isote.device, isote.harness) = (device, harness);
        }
    }

    pub fn require_layout(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            !self.opaque,
            "this needs the byte layout, and the bench says `profile: opaque`: name a profile, \
             derive one with `isotest profile infer`, or use `isotest relay`, which needs none"
        );
        Ok(())
    }

    /// Whether a message from the harness could move something: SPC bytes other than zero, or a
    /// DATA frame with data or its OkBit. A wrong CRC or length is no excuse, since a faulty device
    /// may take it all the same.
    pub fn drives_outputs(&self, isote: &Isote, payload: &[u8]) -> bool {
        let sender = self.device.role.other();
        let message = isote.codec(&self.profile, sender);
        let mut padded = payload.to_vec();
        padded.resize(message.message_len(), 0);
        let any_set = |bytes: &[u8]| bytes.iter().any(|&byte| byte != 0);
        isote.modules.iter().enumerate().any(|(position, module)| {
            let frame = &padded[message.frame_range(position)];
            match module {
                Module::Isofast(connection) if !self.opaque => {
                    let codec = connection.codec(&self.profile, sender);
                    codec.kind(frame).is_some_and(|kind| kind.is_data())
                        && (any_set(&codec.data(frame)) || codec.ok(frame))
                }
                _ => any_set(frame),
            }
        })
    }
}

impl Isote {
    pub fn rates(&self, sender: Role) -> Rates {
        let Isote { production_rate, resends, rate, .. } = *self;
        let own = self.slave_rates.filter(|_| sender == Role::Slave);
        own.unwrap_or(Rates { production_rate, resends, rate })
    }

    /// The longer of the two sides' ProductionRates.
    pub fn slower_production_rate(&self) -> Duration {
        self.production_rate.max(self.rates(Role::Slave).production_rate)
    }

    pub fn codec(&self, profile: &Profile, sender: Role) -> MessageCodec {
        let frames: Vec<_> =
            self.modules.iter().map(|module| (module.kind(), module.frame_len(sender))).collect();
        profile.message_codec(self.id, &frames).with_indices(self.modules.iter().map(Module::index))
    }

    pub fn address_of(&self, side: Role, device_role: Role) -> SocketAddrV4 {
        if side == device_role { self.device } else { self.harness }
    }
}

impl Module {
    pub fn index(&self) -> u32 {
        match self {
            Module::Isofast(connection) => connection.index,
            Module::Spc(spc) => spc.index,
        }
    }

    pub fn id(&self) -> u16 {
        match self {
            Module::Isofast(connection) => connection.id,
            Module::Spc(spc) => spc.id,
        }
    }

    pub fn kind(&self) -> ModuleKind {
        match self {
            Module::Isofast(_) => ModuleKind::Isofast,
            Module::Spc(_) => ModuleKind::Spc,
        }
    }

    pub fn data_len(&self, sender: Role) -> usize {
        match self {
            Module::Isofast(connection) => connection.data_len(sender),
            Module::Spc(spc) => spc.data_len(sender),
        }
    }

    pub fn frame_len(&self, sender: Role) -> usize {
        self.data_len(sender) + self.as_isofast().map_or(0, |it| it.format.overhead())
    }

    pub fn as_isofast(&self) -> Option<&Isofast> {
        match self {
            Module::Isofast(connection) => Some(connection),
            Module::Spc(_) => None,
        }
    }

    pub fn as_spc(&self) -> Option<&Spc> {
        match self {
            Module::Spc(spc) => Some(spc),
            Module::Isofast(_) => None,
        }
    }
}

impl Isofast {
    pub fn data_len(&self, sender: Role) -> usize {
        if sender == Role::Master { self.output_bytes } else { self.input_bytes }
    }

    /// What a profile needs to know of this connection.
    pub fn settings(&self) -> Settings {
        Settings {
            id: self.id,
            format: self.format,
            input_bytes: self.input_bytes,
            output_bytes: self.output_bytes,
            active_wdt: self.active_wdt,
            open_tmo: self.open_tmo,
            slave_config_signature: self.slave_config_signature,
            config_parameter_signature: self.slave_config.as_ref().map_or(0, |it| it.signature),
        }
    }

    pub fn codec(&self, profile: &Profile, sender: Role) -> FrameCodec {
        profile.codec(&self.settings(), sender)
    }

    pub fn opening(&self, profile: &Profile) -> OpeningCodec {
        profile.opening(&self.settings())
    }

    pub fn session(&self, profile: &Profile) -> Session {
        profile.session(&self.settings())
    }

    /// What the slave's outputs hold without a connection, if the bench says so. A connection that a
    /// test has resized no longer has them.
    pub fn safe_outputs(&self) -> Option<&[u8]> {
        self.stated_safe_outputs.as_deref().filter(|bytes| bytes.len() == self.output_bytes)
    }

    /// The master's first indication, which carries no configuration. Its first number is made
    /// from `random`.
    pub fn indication(&self, profile: &Profile, random: u32) -> Indication {
        let first_sequence_no = profile.dialect().first_number(Role::Master, random);
        Indication { first_sequence_no, ..self.opening(profile).configured() }
    }

    /// How long a master stays in WAIT_FOR_REOPEN.
    pub fn reopen_wait(&self) -> Duration {
        REOPEN_PAUSE + self.open_tmo.max(self.active_wdt)
    }
}

impl Spc {
    pub fn data_len(&self, sender: Role) -> usize {
        if sender == Role::Master { self.output_bytes } else { self.input_bytes }
    }
}
