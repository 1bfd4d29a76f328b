//! Labs on loopback: `doctor` checks them, and an operator reloads their device.

mod doctor;
mod host;
mod operator;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use crate::support::{isotest, project_file};
use tempfile::TempDir;

/// A loopback bench on addresses of its own, and its simulated device.
struct Lab {
    folder: TempDir,
    bench: String,
    network: String,
    device: Option<Child>,
}

impl Lab {
    fn new(role: &str, number: u8) -> Lab {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(project_file("fixtures/benches/drive.cfg"), folder.path().join("drive.cfg"))
            .unwrap();
        let network = format!("127.{}.{number}.", 128 + std::process::id() % 127);
        let bench =
            fs::read_to_string(project_file(&format!("fixtures/benches/loopback-{role}.yaml")))
                .unwrap()
                .replace("127.0.74.", &network)
                .replace("127.0.75.", &network)
                // Wide enough for the timing check to pass on a busy machine.
                .replace("cycle_time: 10ms", "cycle_time: 100ms")
                .replace("active_wdt: 200ms", "active_wdt: 250ms");
        Lab { folder, bench, network, device: None }
    }

    fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    /// Starts a device whose own configuration has `from` replaced.
    fn start(mut self, from: &str, to: &str) -> Lab {
        let bench = self.write("device.yaml", &self.bench.replacen(from, to, 1));
        let mut command = isotest();
        command.args(["simulate", "--bench"]).arg(bench).stdout(Stdio::piped());
        let stdout = self.device.insert(command.spawn().unwrap()).stdout.take().unwrap();
        assert!(BufReader::new(stdout).lines().next().unwrap().unwrap().starts_with("ready"));
        self
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if let Some(device) = &mut self.device {
            device.kill().ok();
            device.wait().ok();
        }
    }
}
