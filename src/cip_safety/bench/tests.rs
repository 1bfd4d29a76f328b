use rstest::rstest;

use super::{Bench, TEMPLATE, draft};
use crate::cip_safety::eds::Eds;
use crate::cip_safety::wire::{ExtendedStamp, Role};
use crate::engine::yaml::Source;

fn load(text: &str) -> Result<Bench, String> {
    let source = Source::from_bytes("bench.yaml", text.as_bytes());
    source.and_then(|source| Bench::from_source(&source, None)).map_err(|error| error.to_string())
}

fn template() -> String {
    TEMPLATE.replace("{name}", "x").replace("{role}", "target")
}

#[test]
fn a_connection_becomes_its_safety_open() {
    let bench = load(&template()).unwrap();
    let open =
        bench.forward_open(&bench.connections[1], 5, 6, ExtendedStamp { stamp: 7, rollover: 8 });
    let segment = open.safety().unwrap();
    assert_eq!((open.transport, open.o_t.size, open.t_o.size), (0x20, 6, 16));
    assert_eq!((open.o_t.rpi.as_millis(), open.t_o.rpi.as_millis()), (380, 20));
    assert_eq!(
        (segment.time_expectation, segment.initial.rollover, open.safety_type()),
        (1250, 8, "2b")
    );
    assert_eq!(hex::encode(&open.path.safety.unwrap()[20..30]), "0100000004000200007f");
}

#[rstest]
#[case("  snn: 0004_0000_0001", "  vendor: 1", "need `snn`")]
#[case("0004_0000_0001", "0004", "12 hex digits")]
#[case("127.0.0.2 ", "224.0.0.1 ", "not one host's address")]
#[case("127.0.0.2 ", "127.0.0.1 ", "different addresses")]
#[case("output_bytes: 1", "output_bytes: 251", "from 1 to 250")]
#[case("output_bytes: 1", "input_bytes: 1", "give it `output_bytes`")]
#[case("160ms", "40ms", "must exceed")]
#[case("160ms", "9s", "more than a SafetyOpen can hold")]
#[case("type: class1", "type: class1\n    format: base", "takes no safety keys")]
#[case("assemblies: [0x97, 0x96, 0x64]", "path: 20 04 24", "whole segments")]
#[case("allow_changes: []", "allow_changes: [address]", "needs a `spare_address`")]
#[case(
    "target:\n",
    "target:\n  open_type: 1\n  configuration: { data: 01 02, time: 4D8D_0000_0000 }\n",
    "add `configuration` to `allow_changes`"
)]
#[case("target:\n", "target:\n  open_type: 2a\n", "needs a `configuration`")]
#[case("target:\n", "assume: [pings]\ntarget:\n", "did you mean `ping`")]
fn a_mistake_is_named_with_its_place(#[case] old: &str, #[case] new: &str, #[case] cause: &str) {
    let error = load(&template().replacen(old, new, 1)).unwrap_err();
    assert!(error.contains(cause) && error.contains("--> bench.yaml:"), "{error}");
}

#[rstest]
fn a_draft_from_an_eds_file_loads(#[values(Role::Target, Role::Originator)] role: Role) {
    let eds = Eds::from_bytes("x.eds", include_bytes!("../../../fixtures/cip-safety.eds")).unwrap();
    let bench = load(&draft(&eds, role).unwrap()).unwrap();
    let sizes = bench
        .connections
        .iter()
        .map(|it| (it.id, it.size_from(Role::Originator), it.size_from(Role::Target)));
    assert_eq!(sizes.collect::<Vec<_>>(), [(1, 7, 6), (2, 6, 14), (3, 12, 4)]);
    assert_eq!(
        (bench.role, bench.target.key, bench.name),
        (role, Some(eds.identity.key), eds.identity.name)
    );
}
