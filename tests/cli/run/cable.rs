//! Two hosts on a veth pair: the harness on raw Ethernet, and a simulated device on a UDP socket.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, Finished, finish, project_file, skip_unless};

/// The hook command that reaches the simulated device, less the hook's name.
pub const SIMULATOR_HOOK: &str = "\"$ISOTEST\" simulate --control control --hook";

pub struct Cable {
    pub harness: Namespace,
    pub plant: Namespace,
    folder: TempDir,
    device: Option<Child>,
}

impl Cable {
    /// The sample bench, with times that outlast a busy machine's pauses.
    pub fn lay(role: &str, hooks: &str) -> Option<Cable> {
        if skip_unless(netns::available(), netns::NEEDS) {
            return None;
        }
        let (harness, plant) = (Namespace::create(), Namespace::create());
        harness.connect("eth1", &plant, "eth0");
        plant.ip("address add 192.168.0.20/24 dev eth0");
        let cable = Cable { harness, plant, folder: TempDir::new().unwrap(), device: None };
        fs::copy(project_file("fixtures/benches/drive.cfg"), cable.file("drive.cfg")).unwrap();
        let sample = fs::read_to_string(project_file("fixtures/benches/sample.yaml")).unwrap();
        cable.write("bench.yaml", &format!("{sample}hooks:\n{hooks}"));
        cable.change_bench("role: slave", &format!("role: {role}"));
        cable.change_bench("cycle_time: 10ms", "cycle_time: 80ms");
        cable.change_bench("active_wdt: 200ms", "active_wdt: 800ms");
        cable.change_bench("active_wdt: 300ms", "active_wdt: 900ms");
        Some(cable)
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.file(name), text).unwrap();
    }

    pub fn change_bench(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.file("bench.yaml")).unwrap();
        assert!(text.contains(old), "{old}");
        self.write("bench.yaml", &text.replace(old, new));
    }

    /// Returns once the device is ready. Hooks find its process id in the file `pid`.
    pub fn switch_on(&mut self, options: &str) {
        let words = format!("simulate --bench bench.yaml --control control {options}");
        self.start_device(self.command(&self.plant, &words));
    }

    /// The same for any program that prints `ready`.
    pub fn start_device(&mut self, mut command: Command) {
        let mut device = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(device.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        self.write("pid", &device.id().to_string());
        self.device = Some(device);
        assert!(line.starts_with("ready"), "{line:?}");
    }

    pub fn command(&self, host: &Namespace, words: &str) -> Command {
        let mut command = host.command(BINARY);
        command.current_dir(&self.folder).env("ISOTEST", BINARY).args(words.split_whitespace());
        command
    }

    /// The reports go to the folder `out`.
    pub fn run(&self, options: &str) -> Finished {
        let words = format!("run --bench bench.yaml --out out {options}");
        finish(&mut self.command(&self.harness, &words))
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        if let Some(device) = &mut self.device {
            device.kill().ok();
            device.wait().ok();
        }
    }
}
