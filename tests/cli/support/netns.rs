//! Network namespaces joined by veth pairs.

use std::ffi::OsStr;
use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CloneFlags, setns};

pub const NEEDS: &str = "root and iproute2, to make network namespaces";

/// Whether this process may make namespaces: `skip_unless(netns::available(), netns::NEEDS)`.
pub fn available() -> bool {
    Namespace::try_new().is_some()
}

/// A host of its own, with loopback up. It is removed on drop.
pub struct Namespace {
    name: String,
}

impl Namespace {
    pub fn create() -> Namespace {
        Namespace::try_new().expect(NEEDS)
    }

    fn try_new() -> Option<Namespace> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name =
            format!("isotest-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        let added = Command::new("ip").args(["netns", "add", &name]).output().ok()?;
        let namespace = added.status.success().then(|| Namespace { name })?;
        namespace.ip("link set lo up");
        Some(namespace)
    }

    /// Runs `ip` inside: `host.ip("address add 192.168.0.20/24 dev eth1")`.
    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        let output = self.command("ip").args(arguments.split(' ')).output().unwrap();
        assert!(output.status.success(), "ip {arguments}: {}", output.stderr.escape_ascii());
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Lays a cable from `interface` here to `far_interface` there. Both are up, without addresses.
    pub fn connect(&self, interface: &str, far: &Namespace, far_interface: &str) {
        self.ip(&format!(
            "link add name {interface} type veth peer name {far_interface} netns {}",
            far.name
        ));
        let ends = [(self, interface), (far, far_interface)];
        for (host, name) in ends {
            host.ip(&format!("link set dev {name} up"));
        }
        for (host, name) in ends {
            let running = || host.ip(&format!("link show dev {name}")).contains("state UP");
            assert!((0..1000).any(|_| running()), "{name} did not come up");
        }
    }

    /// A command that runs inside. The child is the program itself, so signals reach it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command.stdin(Stdio::null()).env("NO_COLOR", "1");
        command
    }

    /// Runs `work` on a thread inside. Sockets that it opens stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let inside = || {
            setns(&handle, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.name]).output();
    }
}
