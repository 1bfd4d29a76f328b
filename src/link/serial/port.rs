//! A serial line in real time.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::terminal::{self, ErrorMarks, FarEnd, USB_LATENCY};
use super::{Character, Line, LineInfo, Parity};
use crate::engine::time::Time;
use crate::link::clock::Clock;
use crate::link::waiter::Waiter;
use crate::link::{LinkError, Lock, Precision};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const REOPEN_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    /// An adapter, or a pseudo-terminal that exists.
    Terminal(PathBuf),
    /// A pseudo-terminal to make, with a link to its far end at this path.
    NewPseudoTerminal(PathBuf),
    /// A serial server in raw mode, as `host:port`.
    Tcp(String),
}

impl Address {
    /// Reads `/dev/ttyUSB0`, `pty:PATH`, or `tcp://HOST:PORT` with or without its scheme.
    pub fn parse(text: &str, folder: &Path) -> Address {
        let server = ["tcp://", "tcp:", "socket://"].iter().find_map(|it| text.strip_prefix(it));
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        match (text.strip_prefix("pty:"), server) {
            (Some(link), _) => Address::NewPseudoTerminal(folder.join(link)),
            (_, Some(server)) => Address::Tcp(server.into()),
            _ if has_port && !text.contains('/') => Address::Tcp(text.into()),
            _ => Address::Terminal(folder.join(text)),
        }
    }

    fn connect(&self, baud: u32) -> Result<(File, LineInfo, Option<FarEnd>), String> {
        match self {
            Address::Terminal(path) => terminal::open(path, baud).map(|it| (it.0, it.1, None)),
            Address::NewPseudoTerminal(link) => terminal::create_pseudo_terminal(link, baud)
                .map(|(file, info, far_end)| (file, info, Some(far_end)))
                .map_err(|it| format!("cannot make a pseudo-terminal at {}: {it}", link.display())),
            Address::Tcp(server) => {
                let file = connect_tcp(server).map_err(|error| {
                    format!(
                        "cannot reach the serial server {server} ({error}): \
                         check its address, and that it is in raw TCP mode"
                    )
                })?;
                let description = format!("the serial server {server}");
                Ok((
                    file,
                    LineInfo { description, baud, physical: false, latency: USB_LATENCY },
                    None,
                ))
            }
        }
    }
}

fn connect_tcp(server: &str) -> io::Result<File> {
    let mut stream = Err(io::ErrorKind::NotFound.into());
    for address in server.to_socket_addrs()? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    let stream = stream?;
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    Ok(OwnedFd::from(stream).into())
}

pub struct Port {
    address: Address,
    info: LineInfo,
    /// `None` while the adapter is unplugged, or the other end has hung up.
    file: Option<File>,
    reopen_at: Time,
    losses: u64,
    marks: ErrorMarks,
    clock: Clock,
    waiter: Waiter,
    _far_end: Option<FarEnd>,
    _lock: Lock,
}

impl Port {
    /// `latency` replaces what is known or assumed about this kind of port.
    pub fn open(
        address: &Address,
        baud: u32,
        latency: Option<Duration>,
    ) -> Result<Port, LinkError> {
        let name = match address {
            Address::Terminal(path) => fs::canonicalize(path).unwrap_or(path.clone()),
            Address::NewPseudoTerminal(link) => link.clone(),
            Address::Tcp(server) => server.into(),
        };
        // The name of a lock is a socket address, which is short.
        let name = name.to_string_lossy();
        let tail = name.char_indices().map(|(at, _)| &name[at..]).find(|tail| tail.len() <= 90);
        let _lock = Lock::take(tail.unwrap_or_default())?;
        let (file, mut info, _far_end) = address.connect(baud).map_err(LinkError::Refused)?;
        info.latency = latency.unwrap_or(info.latency);
        let waiter = Waiter::new()?;
        waiter.watch(&file, 0)?;
        Ok(Port {
            address: address.clone(),
            info,
            file: Some(file),
            reopen_at: Time(0),
            losses: 0,
            marks: ErrorMarks::default(),
            clock: Clock::start(),
            waiter,
            _far_end,
            _lock,
        })
    }

    fn file(&mut self) -> Result<&File, LinkError> {
        if self.file.is_none() && self.now() >= self.reopen_at {
            self.reopen_at = self.now() + REOPEN_PAUSE;
            let (file, _, far_end) =
                self.address.connect(self.info.baud).map_err(LinkError::Down)?;
            self.waiter.watch(&file, 0)?;
            (self.file, self._far_end) = (Some(file), far_end);
        }
        self.file
            .as_ref()
            .ok_or_else(|| LinkError::Down(format!("{} is gone", self.info.description)))
    }

    fn lose(&mut self, cause: io::Error) -> LinkError {
        self.losses += 1;
        (self.file, self._far_end, self.reopen_at) = (None, None, self.now() + REOPEN_PAUSE);
        LinkError::Down(format!("{} is gone ({cause})", self.info.description))
    }
}

impl Line for Port {
    fn info(&self) -> &LineInfo {
        &self.info
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn losses(&self) -> u64 {
        self.losses
    }

    fn is_down(&self) -> bool {
        self.file.is_none()
    }

    fn send(&mut self, bytes: &[u8], parity: Parity) -> Result<(), LinkError> {
        let baud = self.info.baud;
        let mut file = self.file()?;
        if parity == Parity::Odd {
            terminal::set_up(file, baud, Parity::Odd)?;
        }
        let written = file.write_all(bytes);
        if parity == Parity::Odd {
            terminal::set_up(file, baud, Parity::Even)?;
        }
        written.map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => {
                LinkError::Down(format!("nothing reads from {}", self.info.description))
            }
            _ => self.lose(error),
        })
    }

    fn receive(&mut self, deadline: Time) -> Result<Vec<Character>, LinkError> {
        let present = self.file().map(drop);
        let deadline = if present.is_ok() { deadline } else { deadline.min(self.reopen_at) };
        self.waiter.wait(&self.clock, deadline, Precision::Relaxed)?;
        present?;
        let mut buffer = [0; 4096];
        let read = self.file()?.read(&mut buffer);
        match (read, &self.address) {
            (Ok(0), _) => Err(self.lose(io::ErrorKind::UnexpectedEof.into())),
            (Ok(count), Address::Terminal(_)) => {
                Ok(self.marks.decode(self.now(), &buffer[..count]))
            }
            (Ok(count), _) => Ok(Character::all(self.now(), &buffer[..count])),
            (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => Ok(Vec::new()),
            (Err(error), _) => Err(self.lose(error)),
        }
    }
}
