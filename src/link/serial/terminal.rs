//! Opens and sets up a serial adapter or a pseudo-terminal.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::stat::major;
use nix::sys::termios::{FlushArg, tcflush};
use nix::unistd::{Group, ttyname};

use super::{Character, LineInfo, Parity};
use crate::engine::time::Time;
use crate::link::sys;

/// The latency timer of most USB adapters, as they are delivered.
pub const USB_LATENCY: Duration = Duration::from_millis(16);
const PSEUDO_TERMINAL_MAJORS: std::ops::RangeInclusive<u64> = 136..=143;

pub fn open(path: &Path, baud: u32) -> Result<(File, LineInfo), String> {
    let name = path.display();
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
    let file = File::options().read(true).write(true).custom_flags(flags).open(path);
    let file = file.map_err(|error| format!("cannot open {name}: {}", advice(path, &error)))?;
    let (actual, has_parity) = set_up(&file, baud, Parity::Even).map_err(|error| {
        format!("{name} is no serial port for {baud} bit/s ({error}): name another")
    })?;
    // Bytes from before the port was opened have no times, and are no part of this run.
    tcflush(&file, FlushArg::TCIFLUSH).map_err(|error| format!("{name}: {error}"))?;
    if file.metadata().is_ok_and(|it| PSEUDO_TERMINAL_MAJORS.contains(&major(it.rdev()))) {
        return Ok((file, pseudo_terminal_info(path, baud)));
    }
    if !has_parity || actual.abs_diff(baud) > baud / 100 {
        let parity = if has_parity { "even" } else { "no" };
        return Err(format!(
            "{name} gives {actual} bit/s with {parity} parity, not {baud} bit/s with even parity: \
             use another rate or adapter"
        ));
    }
    let state = |result: nix::Result<()>| if result.is_ok() { "on" } else { "not available" };
    let rs485 = state(sys::enable_rs485(file.as_fd()));
    let low_latency = state(sys::enable_low_latency(file.as_fd()));
    let description =
        format!("{name} at {actual} bit/s 8E1, RS-485 mode {rs485}, low latency {low_latency}");
    let mut info = LineInfo { description, baud, physical: true, latency: Duration::ZERO };
    // A UART reports the last bytes in its FIFO after four character times.
    info.latency = usb_latency(path).unwrap_or(info.characters(4)) + Duration::from_millis(1);
    Ok((file, info))
}

fn pseudo_terminal_info(path: &Path, baud: u32) -> LineInfo {
    let description = format!("the pseudo-terminal {}", path.display());
    LineInfo { description, baud, physical: false, latency: USB_LATENCY }
}

/// Sets raw 8-bit characters once all queued ones have left. Returns the rate that the driver
/// made of it, and whether it kept the parity bit, which a pseudo-terminal does not.
pub fn set_up(file: &File, baud: u32, parity: Parity) -> nix::Result<(u32, bool)> {
    let settings = sys::change_terminal(file.as_fd(), |settings| {
        let odd = if parity == Parity::Odd { libc::PARODD } else { 0 };
        let format = libc::CS8 | libc::PARENB | odd;
        settings.c_cflag = libc::BOTHER | libc::CREAD | libc::CLOCAL | format;
        (settings.c_ispeed, settings.c_ospeed) = (baud, baud);
        (settings.c_iflag, settings.c_oflag, settings.c_lflag) = (libc::INPCK | libc::PARMRK, 0, 0);
        (settings.c_cc[libc::VMIN], settings.c_cc[libc::VTIME]) = (1, 0);
    })?;
    Ok((settings.c_ospeed, settings.c_cflag & libc::PARENB != 0))
}

fn usb_latency(path: &Path) -> Option<Duration> {
    let name = fs::canonicalize(path).ok()?.file_name()?.to_owned();
    let device = fs::canonicalize(Path::new("/sys/class/tty").join(name).join("device")).ok()?;
    let timer = fs::read_to_string(device.join("latency_timer")).ok();
    let timer = timer.and_then(|text| text.trim().parse().ok()).map(Duration::from_millis);
    device.to_string_lossy().contains("/usb").then(|| timer.unwrap_or(USB_LATENCY))
}

fn advice(path: &Path, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            let group =
                fs::metadata(path).ok().and_then(|it| Group::from_gid(it.gid().into()).ok());
            let group = group.flatten().map_or("dialout".into(), |group| group.name);
            format!("permission is missing: run `sudo usermod -aG {group} $USER`, and log in again")
        }
        io::ErrorKind::NotFound => {
            "it does not exist: plug the adapter in, and look in /dev/serial/by-id".into()
        }
        io::ErrorKind::ResourceBusy => "another program has it open: stop that program".into(),
        _ => error.to_string(),
    }
}

/// The far end of a pseudo-terminal that this program made, and the link that names it.
pub struct FarEnd {
    link: PathBuf,
    /// While this is open, other programs can come and go without hanging the line up.
    _file: File,
}

impl Drop for FarEnd {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.link);
    }
}

pub fn create_pseudo_terminal(link: &Path, baud: u32) -> io::Result<(File, LineInfo, FarEnd)> {
    let pair = nix::pty::openpty(None, None)?;
    let (near, far) = (File::from(pair.master), File::from(pair.slave));
    nix::fcntl::fcntl(&near, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK))?;
    let mut settings = nix::sys::termios::tcgetattr(&far)?;
    nix::sys::termios::cfmakeraw(&mut settings);
    nix::sys::termios::tcsetattr(&far, nix::sys::termios::SetArg::TCSANOW, &settings)?;
    // A killed program leaves its link behind.
    if fs::read_link(link).is_ok_and(|target| target.starts_with("/dev/pts")) {
        fs::remove_file(link)?;
    }
    symlink(ttyname(&far)?, link)?;
    Ok((near, pseudo_terminal_info(link, baud), FarEnd { link: link.into(), _file: far }))
}

/// Undoes PARMRK, by which the kernel gives a damaged byte as FF 00 and the byte, and FF as FF FF.
#[derive(Default)]
pub struct ErrorMarks {
    /// How many bytes of a mark have been read.
    read: u8,
}

impl ErrorMarks {
    pub fn decode(&mut self, time: Time, bytes: &[u8]) -> Vec<Character> {
        let mut characters = Vec::new();
        for &byte in bytes {
            self.read = match (self.read, byte) {
                (0, 0xFF) => 1,
                (1, 0x00) => 2,
                (read, _) => {
                    characters.push(Character { time, byte, damaged: read == 2 });
                    0
                }
            };
        }
        characters
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn error_marks_are_read_across_reads() {
        let mut marks = ErrorMarks::default();
        let reads: [&[u8]; 3] = [&[1, 0xFF], &[0xFF, 0, 0xFF, 0], &[7]];
        let characters = reads.iter().flat_map(|read| marks.decode(Time(0), read));
        let seen: Vec<_> = characters.map(|it| (it.byte, it.damaged)).collect();
        assert_eq!(seen, [(1, false), (0xFF, false), (0, false), (7, true)]);
    }
}
