//! What a user is told when a link cannot be had. The links themselves are tested in `src/link`.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, finish, has_tool, project_file, skip_unless};

/// The sample bench names eth1, which here leads to a host that stays silent.
fn hosts() -> Option<[Namespace; 2]> {
    let needs = format!("setpriv, and {}", netns::NEEDS);
    if skip_unless(has_tool("setpriv") && netns::available(), &needs) {
        return None;
    }
    let hosts = [Namespace::create(), Namespace::create()];
    hosts[0].connect("eth1", &hosts[1], "eth0");
    Some(hosts)
}

fn run<'a>(command: &'a mut Command, bench: &Path, out: &Path) -> &'a mut Command {
    command.args(["run", "--bench"]).arg(bench).arg("--out").arg(out)
}

#[test]
fn a_missing_capability_gets_its_setcap_line() {
    let Some([host, _far]) = hosts() else { return };
    let folder = tempfile::tempdir().unwrap();
    let raw = project_file("fixtures/benches/sample.yaml");
    let udp = folder.path().join("udp.yaml");
    std::fs::write(&udp, std::fs::read_to_string(&raw).unwrap().replace("interface: eth1", ""))
        .unwrap();
    std::fs::copy(raw.with_file_name("drive.cfg"), folder.path().join("drive.cfg")).unwrap();
    host.ip("address add 192.168.0.10/24 dev eth1");

    for (bench, capability) in [(raw, "CAP_NET_RAW"), (udp, "CAP_NET_BIND_SERVICE")] {
        let mut command = host.command("setpriv");
        command.args(["--bounding-set=-net_raw,-net_bind_service", "--inh-caps=-all", BINARY]);
        finish(run(&mut command, &bench, &folder.path().join(capability)))
            .exits(3)
            .says(capability)
            .says("sudo setcap cap_net_raw,cap_net_bind_service+ep '/");
    }
}

#[test]
fn a_second_run_is_refused_until_the_first_is_killed() {
    let Some([host, _far]) = hosts() else { return };
    let (folder, bench) =
        (tempfile::tempdir().unwrap(), project_file("fixtures/benches/sample.yaml"));
    let out = |name: &str| folder.path().join(name);
    let mut first = run(&mut host.command(BINARY), &bench, &out("first"))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let sockets = format!("/proc/{}/net/unix", first.id());
    let locked = (0..2000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        std::fs::read_to_string(&sockets).is_ok_and(|all| all.contains("192.168.0.20:740 on eth1"))
    });
    // Stopped, it keeps the lock for as long as the test takes.
    let pid = nix::unistd::Pid::from_raw(first.id() as i32);
    nix::sys::signal::kill(pid, nix::sys::signal::SIGSTOP).unwrap();
    let second = finish(run(&mut host.command(BINARY), &bench, &out("second")));
    first.kill().unwrap();
    first.wait().unwrap();
    assert!(locked);
    second.exits(3).says(&format!("another isotest run (process {pid}) is already using"));
    finish(run(&mut host.command(BINARY), &bench, &out("third")))
        .exits(3)
        .says("does not answer ARP on eth1");
}
