//! The real links against the kernel's own network stack, and the simulated one against an echo.

mod bridge;
#[path = "../../../tests/cli/support/netns.rs"]
mod netns;
mod raw;
mod simulated;
mod udp;

use std::io::Write;
use std::net::{SocketAddrV4, UdpSocket};
use std::time::Duration;

use super::*;

/// Generous, because tests share a busy machine. A passing test never waits this long.
const PATIENCE: Duration = Duration::from_secs(10);

/// True if the test must be skipped. With ISOTEST_NO_SKIPS set, as in CI, that fails it instead.
fn lacks_privileges() -> bool {
    let has_tshark = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join("tshark").is_file());
    if has_tshark && netns::available() {
        return false;
    }
    let why = format!("a link test needs tshark, and {}", netns::NEEDS);
    assert!(std::env::var_os("ISOTEST_NO_SKIPS").is_none(), "{why}");
    writeln!(std::io::stderr(), "\n*** SKIPPED: {why} ***").is_ok()
}

fn address(text: &str) -> SocketAddrV4 {
    text.parse().unwrap()
}

fn kernel_socket(address: SocketAddrV4) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn read(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 65_536];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

#[derive(Clone, Debug)]
struct Kept {
    time: Time,
    frame: Vec<u8>,
    payload: Option<Vec<u8>>,
}

impl From<Packet<'_>> for Kept {
    fn from(packet: Packet<'_>) -> Kept {
        let payload = packet.datagram.map(|datagram| datagram.payload.to_vec());
        Kept { time: packet.time, frame: packet.frame.to_vec(), payload }
    }
}

fn send(link: &mut dyn Link, batch: &[Outgoing<'_>]) -> Result<Vec<Kept>, LinkError> {
    let mut kept = Vec::new();
    link.send(batch, &mut |_, packet| kept.push(packet.into())).map(|()| kept)
}

/// Receives until `done`, and returns what was heard meanwhile.
#[track_caller]
fn run_until(
    link: &mut dyn Link,
    mut done: impl FnMut(&mut dyn Link, &[Kept]) -> bool,
) -> Vec<Kept> {
    let (mut kept, limit) = (Vec::new(), link.now() + PATIENCE);
    while !done(link, &kept) {
        assert!(link.now() < limit, "gave up after hearing {kept:?}");
        let soon = link.now() + Duration::from_millis(5);
        link.receive(soon, Precision::Relaxed, &mut |packet| kept.push(packet.into())).unwrap();
    }
    kept
}

/// Receives up to the datagram with this payload.
#[track_caller]
fn hear(link: &mut dyn Link, payload: &[u8]) -> Vec<Kept> {
    run_until(link, |_, kept| kept.iter().any(|packet| packet.payload.as_deref() == Some(payload)))
}

/// tshark's verdicts on each frame's IP and UDP checksums, where 1 is good.
fn checksums(packets: &[Kept]) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = crate::engine::capture::Writer::new(file.as_file(), "synthetic").unwrap();
    for packet in packets {
        writer.packet(packet.time, &packet.frame, None, &[]).unwrap();
    }
    writer.finish().unwrap();
    let output = std::process::Command::new("tshark")
        .args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-Y", "udp"])
        .args(["-T", "fields", "-e", "ip.checksum.status", "-e", "udp.checksum.status", "-r"])
        .arg(file.path())
        .output()
        .unwrap();
    String::from_utf8_lossy(&output.stdout).lines().map(|line| line.replace('\t', " ")).collect()
}
