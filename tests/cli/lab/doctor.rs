//! `isotest doctor` in labs that work and labs that do not.

use std::net::UdpSocket;
use std::time::Duration;

use rstest::rstest;

use super::Lab;
use crate::support::netns::{self, Namespace};
use crate::support::{BINARY, Finished, finish, isotest, project_file};

impl Lab {
    fn doctor(&self, more: &str) -> Finished {
        let bench = self.write("bench.yaml", &format!("{}{more}", self.bench));
        finish(isotest().args(["doctor", "--bench"]).arg(bench))
    }
}

#[test]
fn a_sound_slave_is_ready_and_no_hook_changes_it() {
    let lab = Lab::new("slave", 1).start("", "");
    let hooks = "hooks: {firmware: echo 4.2, read: echo 0000, reset: touch ran, write: touch ran, reload: prompt}";
    lab.doctor(hooks)
        .exits(0)
        .says("connection 17: the slave answers ACCEPTED")
        .says("connection 4100: the slave answers CONFIG_DIFFER")
        .says("`firmware` done: 4.2")
        .says("needs a terminal")
        .says("tightest window is the device's cycle_time");
    assert!(!lab.folder.path().join("ran").exists());
}

#[test]
fn a_sound_master_is_ready() {
    let lab = Lab::new("master", 2).start("", "");
    lab.doctor("").exits(0).says("connection 4100: the master opens with the bench's values");
}

#[rstest]
#[case(
    3,
    "slave",
    "0x1A2B3C4D",
    "0x1A2B3C4E",
    "take `slave_config_signature` from the slave's project"
)]
#[case(4, "slave", "id: 17", "id: 18", "connection 17: the slave answers 0 frames")]
#[case(5, "master", "250ms", "260ms", "active_wdt 260ms, not 250ms")]
#[case(6, "master", "output_bytes: 4", "output_bytes: 5", "49 bytes instead of 48")]
fn a_device_that_differs_from_its_bench_is_a_problem(
    #[case] number: u8,
    #[case] role: &str,
    #[case] from: &str,
    #[case] to: &str,
    #[case] finding: &str,
) {
    Lab::new(role, number).start(from, to).doctor("").exits(3).says(finding);
}

#[test]
fn a_silent_slave_is_called_and_then_reported() {
    let lab = Lab::new("slave", 7);
    let listener = UdpSocket::bind(format!("{}20:17400", lab.network)).unwrap();
    lab.doctor("").exits(3).says("nothing came from").says("fix: check its power");
    listener.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let mut message = [0; 100];
    assert_eq!(listener.recv(&mut message).unwrap(), 48);
    let (first_type, spc) = (message[7] >> 1 & 0xf, &message[44..48]);
    assert_eq!((first_type, spc), (1, &[0; 4][..]), "OPEN_FIRST, and zero outputs");
}

#[test]
fn a_taken_address_and_broken_hooks_are_all_reported() {
    let lab = Lab::new("slave", 8);
    let _squatter = UdpSocket::bind(format!("{}10:17390", lab.network)).unwrap();
    lab.doctor("hooks: {read: echo open, firmware: exit 1, reset: ./absent.sh, reload: 'echo \"'}")
        .exits(3)
        .says("another program already listens")
        .says("the read hook printed `open`")
        .says("the firmware hook exited with 1")
        .says("cannot execute")
        .says("cannot parse the reload hook")
        .says("5 problems");
}

#[test]
fn a_variable_in_an_spc_is_read_from_the_wire() {
    let lab = Lab::new("master", 10);
    let map = |offset| {
        format!(
            "variables: {{map: [{{variable: state, id: 17, spc: 1, offset: {offset}, length: 2}}]}}"
        )
    };
    let device = format!("{}\nisote:", map(0));
    let lab = lab.start("isote:", &device);
    lab.doctor(&map(0)).exits(0).says("state at offset 0 of SPC 1 is ");
    lab.doctor(&map(1)).exits(3).says("which it cannot be");
}

#[test]
fn a_modbus_server_that_is_not_there_is_one_problem() {
    let lab = Lab::new("slave", 9).start("", "");
    let entry = |variable, at| format!("{{variable: {variable}, id: 17, input_register: {at}}}");
    let map = [entry("bad_receive_count", 0), entry("sequence_no", 1), entry("outputs", 4)];
    lab.doctor(&format!("variables: {{map: [{}]}}", map.join(", ")))
        .exits(3)
        .says("sequence_no overlaps bad_receive_count in input_register 1")
        .says("refused the connection")
        .says("1 problem;");
}

#[test]
fn a_raw_link_shows_a_missing_device_and_an_address_conflict() {
    if crate::support::skip_unless(netns::available(), netns::NEEDS) {
        return;
    }
    let (harness, plant) = (Namespace::create(), Namespace::create());
    let sample = project_file("fixtures/benches/sample.yaml");
    let doctor = || finish(harness.command(BINARY).args(["doctor", "--bench"]).arg(&sample));
    doctor().exits(3).says("there is no network interface");
    harness.connect("eth1", &plant, "eth0");
    doctor().exits(3).says("192.168.0.20 does not answer ARP");
    plant.ip("address add 192.168.0.10/24 dev eth0");
    doctor().exits(3).says("already has 192.168.0.10");
}

#[rstest]
#[case(71, "slave", "connection 17: the slave answers ACCEPTED")]
#[case(72, "master", "connection 17: the master opens with the bench's values")]
fn a_scripted_handshake_is_followed(#[case] number: u8, #[case] role: &str, #[case] finding: &str) {
    let mut lab = Lab::new(role, number);
    let profile = project_file("fixtures/profiles/last-piece.yaml");
    lab.bench = lab.bench.replace("profile: reference", "").replace("signature: 0xA9EA3555", "");
    lab.bench += &format!("profile: {}\n", profile.display());
    lab.start("", "").doctor("").exits(0).says(finding);
}
