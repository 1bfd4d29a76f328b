//! A bench that has been checked, and the Forward_Open that each connection stands for.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;
use std::time::Duration;

use super::spec::Change;
use crate::cip_safety::wire::path::{self, ConnectionPath};
use crate::cip_safety::wire::{
    CpcrcCoverage, Direction, ExtendedStamp, Format, ForwardOpen, IO_PORT, Identity, Key, Priority,
    Role, SHORT_MESSAGE_LEN, SafetySegment, Scid, TICK, Triad, Unid, message_len,
};
use crate::engine::bench::{Hooks, ModbusMap, ValueKind, VariableInfo, variables};
use crate::engine::yaml::FileError;

variables! {
    ReceivedData "received_data" ValueKind::Data,
    SentData "sent_data" ValueKind::Data,
}

#[derive(Clone, Debug)]
pub struct Bench {
    pub name: String,
    pub path: Option<PathBuf>,
    /// The file as it was read.
    pub text: String,
    /// The device's role.
    pub role: Role,
    pub device: Host,
    pub harness: Host,
    pub cycle_time: Duration,
    pub allow_outputs: bool,
    pub allow_changes: Vec<Change>,
    pub spare_address: Option<Ipv4Addr>,
    pub reply_time: Duration,
    pub restart_time: Duration,
    pub target: Target,
    /// The connection serial is not set.
    pub originator: Triad,
    pub ounid: Unid,
    pub connections: Vec<Connection>,
    pub assumptions: Vec<&'static str>,
    pub hooks: Hooks,
    pub variables: ModbusMap,
    /// What is allowed, but will cost tests.
    pub warnings: Vec<FileError>,
}

#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub ip: Ipv4Addr,
    pub port: u16,
    pub io_port: u16,
}

impl Host {
    pub fn tcp(self) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip, self.port)
    }

    pub fn udp(self) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip, self.io_port)
    }

    /// The item that tells the other side of an unusual UDP port.
    pub fn io_socket_item(self) -> Option<SocketAddrV4> {
        (self.io_port != IO_PORT).then(|| SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, self.io_port))
    }
}

#[derive(Clone, Debug)]
pub struct Target {
    /// What isotest shows when it plays the target.
    pub identity: Identity,
    /// What an opening asks for.
    pub key: Option<Key>,
    pub unid: Unid,
    pub route: Vec<u8>,
    pub password: [u8; 16],
    pub open_type: &'static str,
    pub cpcrc: CpcrcCoverage,
    pub scid: Option<Scid>,
    /// Empty if the bench has only the SCID, or neither.
    pub configuration: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Connection {
    pub id: u16,
    pub path: Vec<u8>,
    pub rpi: Duration,
    pub priority: Priority,
    pub transport_multiplier: u8,
    pub output_bytes: usize,
    pub input_bytes: usize,
    pub output_header: bool,
    pub input_header: bool,
    /// Of a class 1 connection.
    pub configuration: Option<Vec<u8>>,
    pub safe_data: Vec<u8>,
    /// The assembly that shows what the device has received.
    pub readable_assembly: Option<u32>,
    pub safety: Option<Safety>,
}

#[derive(Clone, Copy, Debug)]
pub struct Safety {
    pub producer: Role,
    pub format: Format,
    /// In ticks, like the least coordination delay.
    pub time_expectation: u16,
    pub min_coordination_delay: u16,
    pub timeout_multiplier: u8,
    pub ping_multiplier: u16,
    pub max_faults: u16,
}

impl Connection {
    /// The bytes of process data that `sender` sends.
    pub fn bytes_from(&self, sender: Role) -> usize {
        if sender == Role::Originator { self.output_bytes } else { self.input_bytes }
    }

    /// The connection size of the packets that `sender` sends.
    pub fn size_from(&self, sender: Role) -> usize {
        let header =
            if sender == Role::Originator { self.output_header } else { self.input_header };
        match self.safety {
            Some(safety) if safety.producer == sender => message_len(self.bytes_from(sender)),
            Some(_) => SHORT_MESSAGE_LEN,
            None => 2 + 4 * usize::from(header) + self.bytes_from(sender),
        }
    }

    /// The time after which the receiver of the data gives up.
    pub fn timeout(&self) -> Duration {
        let transport = self.rpi * (4 << self.transport_multiplier);
        self.safety.map_or(transport, |safety| TICK * safety.time_expectation.into())
    }

    fn direction(&self, sender: Role, id: u32) -> Direction {
        let coordinates = self.safety.filter(|safety| safety.producer != sender);
        let rpi = self.rpi * coordinates.map_or(1, |safety| safety.ping_multiplier.into());
        Direction::point_to_point(id, rpi, self.size_from(sender), self.priority)
    }
}

impl Bench {
    pub fn connection(&self, id: u16) -> &Connection {
        self.connections.iter().find(|known| known.id == id).unwrap_or(&self.connections[0])
    }

    /// The same bench with the harness as its device.
    pub fn reversed(&self) -> Bench {
        let mut bench = Bench {
            role: self.role.other(),
            device: self.harness,
            harness: self.device,
            ..self.clone()
        };
        bench
            .connections
            .iter_mut()
            .for_each(|it| it.safe_data = vec![0; it.bytes_from(self.role)]);
        bench
    }

    /// The bytes of a variable, if the bench has that connection.
    pub fn variable_len(&self, variable: VariableInfo, id: u16) -> Option<usize> {
        let sender = if Variable::of(variable)? == Variable::SentData {
            self.role
        } else {
            self.role.other()
        };
        Some(self.connections.iter().find(|known| known.id == id)?.bytes_from(sender))
    }

    pub fn has_safety(&self) -> bool {
        self.connections.iter().any(|connection| connection.safety.is_some())
    }

    pub fn allows(&self, change: Change) -> bool {
        self.allow_changes.contains(&change)
    }

    /// Whether the harness may send the target its configuration, and has it.
    pub fn can_configure(&self) -> bool {
        self.allows(Change::Configuration) && !self.target.configuration.is_empty()
    }

    /// Where the device may be found, its usual address first.
    pub fn device_addresses(&self) -> Vec<Ipv4Addr> {
        let spare = self.spare_address.filter(|_| self.allows(Change::Address));
        [self.device.ip].into_iter().chain(spare).collect()
    }

    /// The place of the connection that a request asks for, by its data paths and its direction.
    pub fn connection_for(&self, open: &ForwardOpen) -> Option<usize> {
        let data_points =
            |path: &[u8]| path::points(path).into_iter().rev().take(2).collect::<Vec<_>>();
        let (wanted, producer) = (
            data_points(&open.path.application),
            open.path.safety.as_ref().map(|_| open.producer()),
        );
        let fitting = self.connections.iter().enumerate().filter(|(_, known)| {
            data_points(&known.path) == wanted
                && known.safety.map(|safety| safety.producer) == producer
        });
        let format = open.safety().map(|segment| segment.format);
        let best =
            fitting.min_by_key(|(_, known)| known.safety.map(|safety| safety.format) != format);
        best.map(|(index, _)| index)
    }

    /// The request for a connection, without its CPCRC. `initial` serves if the originator consumes.
    pub fn forward_open(
        &self,
        connection: &Connection,
        serial: u16,
        t_o_id: u32,
        initial: ExtendedStamp,
    ) -> ForwardOpen {
        let target = &self.target;
        let segment = connection.safety.map(|safety| SafetySegment {
            format: safety.format,
            scid: target.scid.filter(|_| target.open_type != "2b").unwrap_or_default(),
            correction_epi: 0,
            correction_parameters: 0,
            tunid: target.unid,
            ounid: self.ounid,
            ping_multiplier: safety.ping_multiplier,
            min_coordination_delay: safety.min_coordination_delay,
            time_expectation: safety.time_expectation,
            timeout_multiplier: safety.timeout_multiplier,
            max_consumers: 1,
            max_faults: safety.max_faults,
            cpcrc: 0,
            correction_id: u32::MAX,
            initial: if safety.producer == Role::Target { initial } else { ExtendedStamp::UNUSED },
        });
        let (transport, configuration) = match connection.safety {
            None => (ForwardOpen::CYCLIC_CLASS_1, connection.configuration.clone()),
            Some(Safety { producer, .. }) => (
                if producer == Role::Target {
                    ForwardOpen::SAFETY_INPUT
                } else {
                    ForwardOpen::SAFETY_OUTPUT
                },
                (target.open_type == "1").then(|| target.configuration.clone()),
            ),
        };
        let key = target.key.map_or(Vec::new(), path::key_segment);
        ForwardOpen {
            triad: Triad { connection_serial: serial, ..self.originator },
            transport_multiplier: connection.transport_multiplier,
            o_t: connection.direction(Role::Originator, 0),
            t_o: connection.direction(Role::Target, t_o_id),
            transport,
            path: ConnectionPath {
                route: target.route.clone(),
                application: [key, connection.path.clone()].concat(),
                configuration,
                safety: segment.map(|segment| segment.encode()),
            },
        }
    }
}
