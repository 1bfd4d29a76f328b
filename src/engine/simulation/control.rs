//! A Unix socket through which hook commands reach a running simulated device.
//!
//! One connection carries one JSON order and one JSON answer.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::engine::bench::{BenchFile, ProtocolInfo, Value};
use crate::engine::lab::{Lab, Reply, Request};
use crate::engine::time::Time;
use crate::engine::yaml::{find_name, unknown};

const LONGEST_TEXT: u64 = 1 << 16;
/// A client that says nothing must not keep others waiting.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const SERVER_PATIENCE: Duration = Duration::from_secs(30);

type LoadBench = fn(&Path) -> anyhow::Result<Arc<dyn BenchFile>>;

/// A hook's name and environment, as text.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Reset,
    Firmware,
    Reload { variant: String, config: PathBuf },
    Read { variable: String, id: u16 },
    Write { variable: String, id: u16, value: String },
}

impl Order {
    fn into_request(self, protocol: &ProtocolInfo, load: LoadBench) -> anyhow::Result<Request> {
        let parse = |word: &str| {
            let names: Vec<_> = protocol.variables.iter().map(|variable| variable.name).collect();
            let name = find_name(word.trim(), &names);
            let found = protocol.variables.iter().find(|variable| Some(variable.name) == name);
            found.copied().ok_or_else(|| anyhow!(unknown("variable", word, &names)))
        };
        Ok(match self {
            Order::Reset => Request::Reset,
            Order::Firmware => Request::Firmware,
            Order::Reload { variant, config } => Request::Reload { variant, bench: load(&config)? },
            Order::Read { variable, id } => Request::Read { variable: parse(&variable)?, id },
            Order::Write { variable, id, value } => {
                let variable = parse(&variable)?;
                let value = Value::parse(variable, &value).map_err(|why| anyhow!("{why}"))?;
                Request::Write { variable, id, value }
            }
        })
    }
}

/// What the hook command prints, and how it exits.
#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub code: u8,
    pub text: String,
}

impl From<Reply> for Answer {
    fn from(reply: Reply) -> Answer {
        let (code, text) = match reply {
            Reply::Done => (0, String::new()),
            Reply::Value(value) => (0, value.to_string()),
            Reply::Text(text) => (0, text),
            Reply::Rejected(why) => (10, why),
            Reply::Unsupported(why) => (11, why),
            Reply::Failed(why) => (3, why),
        };
        Answer { code, text }
    }
}

/// Sends an order to the device behind `socket`.
pub fn ask(socket: &Path, order: &Order) -> io::Result<Answer> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(SERVER_PATIENCE))?;
    stream.write_all(&serde_json::to_vec(order)?)?;
    stream.shutdown(Shutdown::Write)?;
    read_json(&stream)
}

fn read_json<T: for<'a> Deserialize<'a>>(stream: &UnixStream) -> io::Result<T> {
    let mut text = Vec::new();
    stream.take(LONGEST_TEXT).read_to_end(&mut text)?;
    Ok(serde_json::from_slice(&text)?)
}

/// The listening end. Dropping it removes the socket.
pub struct ControlSocket {
    path: PathBuf,
}

impl ControlSocket {
    /// Serves orders from `lab` on a thread that lasts as long as the process.
    pub fn open(
        path: &Path,
        mut lab: Box<dyn Lab + Send>,
        protocol: &'static ProtocolInfo,
        load: LoadBench,
    ) -> anyhow::Result<ControlSocket> {
        let name = path.display();
        if let Ok(found) = fs::symlink_metadata(path) {
            ensure!(found.file_type().is_socket(), "{name} exists and is not a socket");
            match UnixStream::connect(path) {
                // Left by a simulator that was killed.
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).with_context(|| format!("cannot replace {name}"))?;
                }
                _ => bail!("{name} is in use: stop the other simulator, or name another socket"),
            }
        }
        let listener = UnixListener::bind(path)
            .with_context(|| format!("cannot open the control socket {name}"))?;
        let socket = ControlSocket { path: path.to_owned() };
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming().flatten() {
                // A client that goes away or talks nonsense harms only itself.
                answer(&stream, lab.as_mut(), protocol, load).ok();
            }
        })?;
        Ok(socket)
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

fn answer(
    mut stream: &UnixStream,
    lab: &mut dyn Lab,
    protocol: &ProtocolInfo,
    load: LoadBench,
) -> io::Result<()> {
    stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
    let reply = match read_json::<Order>(stream)?.into_request(protocol, load) {
        Ok(request) => {
            let ticket = lab.start(request, Time::wall_clock());
            loop {
                match lab.poll(ticket, Time::wall_clock()) {
                    Some(completion) => break completion.reply,
                    None => thread::sleep(Duration::from_micros(500)),
                }
            }
        }
        Err(error) => Reply::Failed(format!("{error:#}")),
    };
    stream.write_all(&serde_json::to_vec(&Answer::from(reply))?)
}
