//! Trouble in the middle of a real run. A `read` hook starts it, so that its moment is certain.

use std::fs;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rstest::rstest;

use super::cable::{Cable, SIMULATOR_HOOK};
use super::{results, verdicts};
use crate::support::finish;

const SUITE: &str = r#"
version: 1
device: slave
tests:
  - { id: before, title: Before, requirements: [SEQ-1], steps: [connect] }
  - id: troubled
    title: Troubled
    requirements: [WDT-2]
    steps:
      - offer: { data: "fill(2, 1)" }
      - connect
      - read: { variable: bad_receive_count, as: count }
      - exchange: { for: 1500ms }
  - { id: after, title: After, requirements: [SEQ-1], steps: [connect] }
"#;

/// The script runs once, during the second test.
fn lab_with(trouble: &str) -> Option<Cable> {
    let hooks = format!(
        "  read: {{ command: '[ -e begun ] || {{ touch begun; . ./trouble.sh; }}; echo 0', timeout: 3s }}\n  \
         reset: 'kill -CONT $(cat pid); {SIMULATOR_HOOK} reset'\n"
    );
    let cable = Cable::lay("slave", &hooks)?;
    cable.write("suite.yaml", SUITE);
    cable.write("trouble.sh", trouble);
    Some(cable)
}

#[test]
fn a_test_that_lost_its_link_is_tried_again() {
    let trouble = "(ip link set eth1 down; sleep 2; ip link set eth1 up) &";
    let Some(mut cable) = lab_with(trouble) else { return };
    cable.switch_on("");
    let finished = cable.run("suite.yaml").says("the link went down during troubled");
    let results = results(&cable.file("out"));
    assert!(matches!(verdicts(&results)[..], ["pass", "pass" | "error", "pass"]), "{finished:?}");
    assert!(results["tests"][1]["attempts"].as_u64() > Some(1));
}

#[rstest]
#[case::device_reboots(&format!("{SIMULATOR_HOOK} reset"))]
#[case::device_hangs("kill -STOP $(cat pid)")]
fn the_device_is_not_blamed_and_the_run_goes_on(#[case] trouble: &str) {
    let Some(mut cable) = lab_with(trouble) else { return };
    cable.switch_on("");
    let finished = cable.run("suite.yaml").exits(3);
    let results = results(&cable.file("out"));
    assert!(
        matches!(verdicts(&results)[..], ["pass", "error" | "inconclusive", "pass"]),
        "{finished:?}"
    );
    assert_eq!(results["complete"], true);
}

#[test]
fn a_hook_that_hangs_is_killed_with_its_children() {
    let Some(mut cable) = lab_with("echo stuck; sleep 600 & echo $! > child; wait") else { return };
    cable.switch_on("");
    cable.run("suite.yaml").exits(3);
    let results = results(&cable.file("out"));
    assert_eq!(verdicts(&results), ["pass", "error", "pass"]);
    assert_eq!(results["tests"][1]["hooks"][0]["stdout"].as_str().map(str::trim), Some("stuck"));
    let child = fs::read_to_string(cable.file("child")).unwrap();
    let command = fs::read(format!("/proc/{}/cmdline", child.trim())).unwrap_or_default();
    assert_eq!(command, b"", "the hook's child lives on");
}

#[rstest]
fn a_signal_closes_the_connections_and_writes_the_reports(#[values("INT", "TERM")] signal: &str) {
    let Some(mut cable) = lab_with(&format!("kill -{signal} $PPID")) else { return };
    // The watchdog cannot be what clears the outputs.
    cable.change_bench("active_wdt: 800ms", "active_wdt: 60s");
    cable.switch_on("");
    cable.run("suite.yaml").exits(3).says("interrupted");
    let results = results(&cable.file("out"));
    assert_eq!((verdicts(&results)[0], &results["complete"]), ("pass", &false.into()));
    assert!(cable.file("out/index.html").exists() && cable.file("out/junit.xml").exists());

    let mut read = cable.command(&cable.plant, "simulate --control control --hook read");
    read.env("ISOTEST_VARIABLE", "outputs").env("ISOTEST_ID", "17");
    assert_eq!(finish(&mut read).exits(0).stdout.trim(), "0000");
}

#[test]
fn a_flood_of_other_traffic_changes_nothing() {
    let Some(mut cable) = lab_with(":") else { return };
    cable.switch_on("");
    let socket = cable.plant.enter(|| UdpSocket::bind("192.168.0.20:9000").unwrap());
    socket.set_broadcast(true).unwrap();
    let done = AtomicBool::new(false);
    let flood = || {
        let mut sent = 0;
        while !done.load(Ordering::Relaxed) {
            for _ in 0..100 {
                sent += u32::from(socket.send_to(&[0xFF; 1000], "192.168.0.255:9000").is_ok());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        sent
    };
    let (finished, sent) = std::thread::scope(|scope| {
        let flood = scope.spawn(flood);
        let finished = cable.run("suite.yaml");
        done.store(true, Ordering::Relaxed);
        (finished, flood.join().unwrap())
    });
    finished.exits(0);
    let results = results(&cable.file("out"));
    let captured = results["tests"][1]["packets"].as_u64().unwrap();
    assert!(u64::from(sent) > 2 * captured, "{sent} sent, {captured} captured");
    assert_eq!(results["parts"][0]["end"]["dropped_packets"], 0);
}
