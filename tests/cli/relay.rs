//! `isotest relay` in real time, between separate processes and sockets.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, finish, isotest, project_file, skip_unless};
use serde_json::Value;

/// Slack enough for a busy machine, and with frames long enough to open in a few turns.
fn bench(role: &str, profile: &str) -> String {
    let (master, slave) = ("10.9.0.1:739", "10.9.0.2:740");
    let (device, harness) = if role == "master" { (master, slave) } else { (slave, master) };
    format!(
        "version: 1
name: pair
profile: {profile}
device: {{ role: {role}, address: '{device}', cycle_time: 40ms, allow_outputs: true }}
harness: {{ address: '{harness}' }}
relay: {{ master: {{ interface: eth1 }}, slave: {{ interface: eth2 }} }}
isote:
  - id: 1
    production_rate: 5ms
    modules:
      - {{ type: isofast, index: 1, id: 17, format: TSP2, input_bytes: 16, output_bytes: 16,
          active_wdt: 500ms, open_tmo: 2s, slave_config_signature: 7 }}
"
    )
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn write(folder: &Path, name: &str, text: &str) -> PathBuf {
    std::fs::write(folder.join(name), text).unwrap();
    folder.join(name)
}

fn first_test(out: &Path) -> Value {
    crate::support::results(out)["tests"][0].clone()
}

/// Runs one test over a bridge, between devices that speak a profile that the relay is not given.
fn across_three_namespaces(slave_arguments: &[&str], filter: &str, exit: i32) -> Option<Value> {
    if skip_unless(netns::available(), netns::NEEDS) {
        return None;
    }
    let folder = tempfile::tempdir().unwrap();
    let secret = project_file("fixtures/profiles/alternative.yaml");
    let middle = Namespace::create();
    let ends =
        [("master", "eth1", "10.9.0.1", &[][..]), ("slave", "eth2", "10.9.0.2", slave_arguments)];
    let _devices = ends.map(|(role, port, ip, arguments)| {
        let host = Namespace::create();
        middle.connect(port, &host, "eth0");
        host.ip(&format!("address add {ip}/24 dev eth0"));
        let file =
            write(folder.path(), &format!("{role}.yaml"), &bench(role, secret.to_str().unwrap()));
        let mut command = host.command(BINARY);
        command.args(["simulate", "--bench"]).arg(file).args(arguments);
        (Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()), host)
    });
    let (file, out) =
        (write(folder.path(), "relay.yaml", &bench("master", "opaque")), folder.path().join("out"));
    let mut command = middle.command(BINARY);
    finish(command.args(["relay", "--filter", filter, "--bench"]).arg(file).arg("--out").arg(&out))
        .exits(exit);
    let test = first_test(&out);
    assert!(
        out.join(test["capture"].as_str().unwrap()).is_file() && out.join("index.html").is_file()
    );
    Some(test)
}

#[test]
fn a_conforming_pair_passes_over_a_bridge() {
    let Some(test) = across_three_namespaces(&[], "fault.corruption.to-slave", 0) else { return };
    assert_eq!(
        (&test["id"], &test["verdict"]),
        (&"relay.fault.corruption.to-slave@17".into(), &"pass".into())
    );
    assert!(
        test["measurements"].as_array().unwrap().iter().any(|it| it["name"] == "relay_delay_p50")
    );
}

#[test]
fn a_slave_without_a_crc_check_fails_over_a_bridge() {
    let fault = ["--fault", "crc-unchecked-in-data"];
    let Some(test) = across_three_namespaces(&fault, "fault.corruption.to-slave", 1) else {
        return;
    };
    assert!(
        test["message"].as_str().unwrap().contains("FAULT-1: expected the slave to answer none"),
        "{test}"
    );
}

#[test]
fn a_proxy_tests_a_plain_udp_pair() {
    let host = std::process::id() % 250;
    let [producer, consumer, proxy] = [1, 2, 3].map(|last| format!("127.210.{host}.{last}"));
    let folder = tempfile::tempdir().unwrap();
    let bench = format!(
        "version: 1\nname: plain\nprofile: opaque
device: {{ role: slave, address: '{consumer}:2222', cycle_time: 50ms }}
harness: {{ address: '{producer}:2222' }}
relay: {{ master: {{ listen: '{proxy}:2221' }}, slave: {{ listen: '{proxy}:2222' }} }}\n"
    );
    let suite = "version: 1\ndevice: relay\ntests:
  - id: goes-quiet
    title: The consumer stops acknowledging when it hears nothing, and then resumes
    steps:
      - drop: { towards: slave }
      - expect: { that: slave_silence > 200ms, within: 5s }
      - restore
      - expect: { that: slave_silence < 100ms, within: 5s }\n";
    let mut command = isotest();
    command.args(["relay", "--bench"]).arg(write(folder.path(), "bench.yaml", &bench));
    command
        .arg(write(folder.path(), "suite.yaml", suite))
        .arg("--out")
        .arg(folder.path().join("out"));

    let [producer, consumer] = [producer, consumer].map(|ip| UdpSocket::bind((ip, 2222)).unwrap());
    consumer.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
    let relay = std::thread::spawn(move || finish(&mut command));
    for count in (0u32..).take_while(|_| !relay.is_finished()) {
        producer.send_to(&count.to_be_bytes(), (&*proxy, 2221)).unwrap();
        if let Ok((_, from)) = consumer.recv_from(&mut [0; 4]) {
            consumer.send_to(b"ack", from).unwrap();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    relay.join().unwrap().exits(0);
    assert_eq!(first_test(&folder.path().join("out"))["verdict"], "pass");
}

#[test]
fn a_bench_without_a_relay_block_is_shown_one() {
    let sample = project_file("fixtures/benches/sample.yaml");
    finish(isotest().args(["relay", "--bench"]).arg(sample))
        .exits(2)
        .says("master: { interface: eth1 }");
}

#[test]
fn a_released_bench_of_a_plain_flow_is_told_what_to_add() {
    let folder = tempfile::tempdir().unwrap();
    let text = "version: 1\nprofile: opaque
device: { role: slave, address: '127.0.0.2:2222', cycle_time: 5ms }
harness: { address: '127.0.0.1:2222' }
relay: { master: { listen: '127.0.0.3:2221' }, slave: { listen: '127.0.0.3:2222' } }\n";
    let file = write(folder.path(), "bench.yaml", text);
    finish(isotest().arg("lint").arg(&file)).exits(0);
    finish(isotest().args(["relay", "--bench"]).arg(&file)).exits(2).says("flows: [{ period:");
    let file = write(
        folder.path(),
        "bench.yaml",
        &format!("{text}flows: [{{ period: 20ms, timeout: 1s }}]"),
    );
    finish(isotest().args(["list", "--bench"]).arg(&file))
        .exits(0)
        .says("black-channel.loss.to-slave@1");
    finish(isotest().args(["run", "--bench"]).arg(&file)).exits(2).says("`isotest relay`");
}

#[test]
fn the_relay_suites_are_listed_and_sharded_like_any_other() {
    let list = || {
        let mut command = isotest();
        command.arg("list").arg(project_file("suites/relay"));
        command
    };
    finish(&mut list())
        .exits(0)
        .says("relay.gap.long.to-slave@17")
        .says("black-channel.echo")
        .says("SE-CTRL-2");
    finish(list().args(["--filter", "corruption", "--shard", "2/6", "--set", "bytes=4"]))
        .exits(0)
        .says("1 tests");
}

#[test]
fn the_bundled_safeethernet_bench_cites_its_own_manual() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("plant.yaml");
    finish(isotest().args(["init", "--protocol", "safeethernet"]).arg(&file)).exits(0);
    finish(isotest().arg("lint").arg(&file)).exits(0).says("safeethernet pair with 1 flow");
    finish(isotest().args(["list", "--requirements", "--bench"]).arg(&file))
        .exits(0)
        .says("HIMatrix System Manual")
        .says("ReceiveTMO");
}

/// The master sends to a multicast group, and knocks at a TCP port beside the flow.
#[test]
fn a_python_pair_is_tested_over_a_bridge_and_its_other_traffic_is_recorded() {
    let has_python = std::process::Command::new("python3").arg("-V").output().is_ok();
    if skip_unless(netns::available() && has_python, "python3, and network namespaces") {
        return;
    }
    let (folder, middle) = (tempfile::tempdir().unwrap(), Namespace::create());
    let ends = [
        ("eth1", "10.9.0.1", "m 10.9.0.1:2222 239.1.2.3:2222 0.03 0.6 tcp=10.9.0.2"),
        ("eth2", "10.9.0.2", "s 10.9.0.2:2222 10.9.0.1:2222 0.03 0.6 no-sequence join=239.1.2.3"),
    ];
    let _devices = ends.map(|(port, ip, arguments)| {
        let host = Namespace::create();
        middle.connect(port, &host, "eth0");
        host.ip(&format!("address add {ip}/24 dev eth0"));
        let mut command = host.command("python3");
        command.arg(project_file("tests/tools/cyclic_device.py")).args(arguments.split(' '));
        (Running(command.spawn().unwrap()), host)
    });
    let bench = "version: 1
device: { role: slave, address: '10.9.0.2:2222', cycle_time: 40ms, allow_outputs: true }
harness: { address: '10.9.0.1:2222' }
relay: { master: { interface: eth1 }, slave: { interface: eth2 } }
flows: { period: 30ms, timeout: 600ms, master: { group: 239.1.2.3 } }\n";
    let out = folder.path().join("out");
    let mut command = middle.command(BINARY);
    command.args(["relay", "--filter", "repetition", "--bench"]);
    finish(command.arg(write(folder.path(), "bench.yaml", bench)).arg("--out").arg(&out)).exits(1);
    let results = crate::support::results(&out);
    let verdicts = [0, 1].map(|at| results["tests"][at]["verdict"].as_str().unwrap());
    assert_eq!((verdicts, &results["protocol"]), (["pass", "fail"], &"black-channel".into()));
    let capture =
        std::fs::read(out.join(results["tests"][0]["capture"].as_str().unwrap())).unwrap();
    // These bytes are a TCP packet's two addresses and, after its source port, port 502.
    assert!(
        capture
            .windows(12)
            .any(|it| it[..8] == [10, 9, 0, 1, 10, 9, 0, 2] && it[10..] == [1, 0xF6])
    );
}
