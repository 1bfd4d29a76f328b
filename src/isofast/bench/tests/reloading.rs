use std::net::SocketAddrV4;

use rstest::rstest;

use super::*;
use crate::isofast::bench::reload::{Effect, Plan, Subject, plan};
use crate::isofast::wire::Role;

/// Everything that is not untouched.
fn effects(plan: &Plan) -> String {
    let touched = plan.entries.iter().filter(|entry| entry.effect != Effect::Untouched);
    touched.map(|it| format!("{} {}", it.subject, it.effect)).collect::<Vec<_>>().join(", ")
}

const ALL_AT_RISK: &str = "IsoTE 1 may be lost, ISOfast 17 may be lost, ISOfast 4100 may be lost";

#[rstest]
#[case::watchdog("200ms", "250ms", "ISOfast 17 interrupted")]
#[case::open_tmo("open_tmo: 2s", "open_tmo: 3s", "ISOfast 17 interrupted")]
#[case::production_rate("production_rate: 10ms", "production_rate: 5ms", "")]
#[case::resends("resends: 1\n    rate: 6ms", "resends: 2\n    rate: 4ms", "")]
#[case::renamed("id: 17", "id: 17\n        name: valve", "")]
#[case::renumbered_in_order("index: 3", "index: 30", "")]
#[case::reordered("index: 1", "index: 9", ALL_AT_RISK)]
#[case::port(":740", ":741", ALL_AT_RISK)]
#[case::remote_ip("192.168.0.20", "192.168.0.21", ALL_AT_RISK)]
#[case::own_port(":739", ":738", ALL_AT_RISK)]
#[case::new_id(
    "id: 17",
    "id: 18",
    "IsoTE 1 may be lost, ISOfast 17 deleted, ISOfast 4100 may be lost, ISOfast 18 added"
)]
#[case::new_isote_id(
    "- id: 1",
    "- id: 2",
    "IsoTE 1 deleted, ISOfast 17 may be lost, ISOfast 4100 may be lost, SPC 1 restarted, IsoTE 2 added"
)]
#[case::new_spc_id("        id: 1\n", "        id: 2\n", &format!("{ALL_AT_RISK}, SPC 1 deleted, SPC 2 added"))]
#[case::format("TSP1", "TSP2", "ISOfast 17 rejected")]
#[case::length("input_bytes: 32", "input_bytes: 31", "ISOfast 4100 rejected")]
#[case::signature("0x1A2B3C4D", "1", "ISOfast 17 rejected")]
#[case::configuration("drive.cfg", "fast.yaml", "ISOfast 4100 rejected")]
#[case::same_configuration("drive.cfg", "../benches/drive.cfg", "")]
#[case::spc_length("input_bytes: 8", "input_bytes: 9", &format!("{ALL_AT_RISK}, SPC 1 resized"))]
fn a_change_has_its_effect(#[case] from: &str, #[case] to: &str, #[case] expected: &str) {
    let plan = plan(&sample(), &edited(from, to).unwrap().bench);
    assert_eq!(effects(&plan), expected);
    assert_eq!(!plan.rejected.is_empty(), expected.contains("rejected"));
    assert_eq!(!plan.warnings.is_empty(), expected.contains("IsoTE 1 may be lost"));
}

#[rstest]
fn the_controllers_own_ip_address_cannot_be_reloaded(
    #[values(Role::Master, Role::Slave)] device: Role,
) {
    let (old, mut new) = (Bench::sample(device), Bench::sample(device));
    let moved =
        |it: SocketAddrV4| if it.port() == 739 { "192.168.0.11:739".parse().unwrap() } else { it };
    new.set_addresses(moved(old.device.address), moved(old.harness.address));
    let plan = plan(&old, &new);
    assert!(plan.rejected[0].contains("own IP address changes from 192.168.0.10 to 192.168.0.11"));
    assert!(effects(&plan).is_empty() && plan.retest.is_empty());
}

#[rstest]
#[case::timer("200ms", "250ms", "")]
#[case::renumbered_in_order("index: 3", "index: 30", "")]
#[case::last_spc_resized("input_bytes: 8", "input_bytes: 9", "SPC 1")]
#[case::reordered("index: 1", "index: 9", "ISOfast 4100, SPC 1, ISOfast 17")]
#[case::replaced_in_place("id: 17", "id: 18", "ISOfast 18")]
#[case::added_isote(
    "",
    "  - {id: 2, production_rate: 10ms, modules: []}",
    "ISOfast 17, ISOfast 4100, SPC 1"
)]
fn shifted_offsets_need_a_new_test(#[case] from: &str, #[case] to: &str, #[case] expected: &str) {
    let plan = plan(&sample(), &edited(from, to).unwrap().bench);
    let listed: Vec<String> = plan.retest.iter().map(|it| it.subject.to_string()).collect();
    assert_eq!(listed.join(", "), expected);
}

#[test]
fn a_longer_spc_shifts_the_connections_behind_it() {
    let with_spc_first = |input_bytes: &str| {
        let to = format!("index: 0\n        id: 1\n        input_bytes: {input_bytes}");
        edited("index: 3\n        id: 1\n        input_bytes: 8", &to).unwrap().bench
    };
    let plan = plan(&with_spc_first("8"), &with_spc_first("10"));
    let shifted = plan.retest.iter().find(|it| it.subject == Subject::Isofast(17)).unwrap();
    assert_eq!(shifted.why, "its offset in the slave's message changes from 15 to 17");
}

#[test]
fn a_rejected_reload_interrupts_nobody() {
    let mut new = edited("200ms", "250ms").unwrap().bench;
    connection(&mut new, 0, 1).output_bytes += 1;
    assert_eq!(effects(&plan(&sample(), &new)), "ISOfast 4100 rejected");

    let over_limit = plan(&sample(), &edited("200ms", "501s").unwrap().bench);
    assert!(effects(&over_limit).is_empty() && over_limit.rejected[0].contains("LIMIT-1"));
}

#[test]
fn a_reload_holds_300_of_old_and_new() {
    let rejections = |isofast: usize, isote: usize| {
        let mut new = full_system();
        (0..isofast).for_each(|position| connection(&mut new, position, 0).id += 1000);
        new.isote[..isote].iter_mut().for_each(|isote| isote.id += 1000);
        let plan = plan(&full_system(), &new);
        let last = plan.entries.iter().find(|entry| entry.subject == Subject::Isofast(255));
        assert_eq!(last.unwrap().effect, Effect::Untouched);
        plan.rejected.join("\n")
    };
    assert_eq!(rejections(45, 45), "");
    assert!(rejections(46, 45).contains("301 ISOfast"));
    assert!(rejections(45, 46).contains("301 IsoTE"));
}
