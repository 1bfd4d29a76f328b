use std::sync::Arc;

use rstest::rstest;

use super::*;
use crate::isofast::wire::Role;

/// Each limit from its last good value and its first bad one.
#[rstest]
#[case("id: 17", "id: 2046", "id: 2047", 24)]
#[case("id: 17", "id: 1", "id: 0", 24)]
#[case("id: 4100", "id: 65534", "id: 65535", 33)]
#[case("id: 4100", "id: 1", "id: 17", 33)]
#[case("- id: 1", "- id: 65535", "- id: 0", 17)]
#[case("        id: 1\n", "        id: 65534\n", "        id: 65535\n", 45)]
#[case("index: 2", "index: 0", "index: 1", 32)]
#[case("index: 1", "index: 2147483647", "index: 2147483648", 23)]
#[case("input_bytes: 4", "input_bytes: 16", "input_bytes: 17", 26)]
#[case("output_bytes: 2", "output_bytes: 1", "output_bytes: 0", 27)]
#[case("input_bytes: 32", "input_bytes: 1238", "input_bytes: 1239", 35)]
#[case("input_bytes: 8", "input_bytes: 2", "input_bytes: 1", 46)]
#[case("input_bytes: 8", "input_bytes: 1246", "input_bytes: 1247", 17)]
#[case("output_bytes: 4", "output_bytes: 1264", "output_bytes: 1265", 17)]
#[case("200ms", "1ms", "0ms", 28)]
#[case("200ms", "500s", "500001ms", 28)]
#[case("200ms", "2ms", "1.5ms", 28)]
#[case("open_tmo: 2s", "open_tmo: 2000ms", "open_tmo: 1s", 29)]
#[case("open_tmo: 2s", "open_tmo: 32s", "open_tmo: 33s", 29)]
#[case("open_tmo: 2s", "open_tmo: 512s", "open_tmo: 2.5s", 29)]
#[case(":740", ":65534", ":65535", 8)]
#[case(":739", ":1", ":0", 13)]
#[case("192.168.0.20", "223.255.255.255", "224.0.0.1", 8)]
#[case("192.168.0.10", "1.0.0.0", "0.0.0.0", 13)]
#[case("192.168.0.10:739", "192.168.0.20:739", "192.168.0.20:740", 13)]
#[case(
    "production_rate: 10ms",
    "production_rate: 2147483647ms",
    "production_rate: 2147483648ms",
    18
)]
#[case("production_rate: 10ms", "production_rate: 1ms", "production_rate: 999us", 18)]
#[case("resends: 1\n    rate: 6ms", "resends: 9\n    rate: 0", "resends: 10\n    rate: 0", 18)]
#[case(
    "role: slave",
    "role: slave\n  open_tmo_range: [2s, 2s]\n  active_wdt_range: [200ms, 300ms]",
    "role: slave\n  active_wdt_range: [201ms, 300ms]",
    29
)]
#[case("", "hooks: {reload: prompt}", "hooks: {reset: prompt}", 48)]
fn a_limit_is_exact(
    #[case] from: &str,
    #[case] good: &str,
    #[case] bad: &str,
    #[case] line: usize,
) {
    assert_eq!(edited(from, good).unwrap().errors, []);
    let errors = edited(from, bad).unwrap().errors;
    let lines: Vec<usize> = errors.iter().map(|error| error.position().line).collect();
    assert_eq!(lines, [line], "{errors:?}");
}

#[rstest]
#[case(
    "production_rate: 10ms",
    "production_rate: 11ms",
    "production_rate: 12ms",
    "(Resends + 1) x Rate"
)]
#[case("resends: 1", "resends: 33", "resends: 34", "least ActiveWDT (200ms)")]
#[case("rate: 6ms", "rate: 1999ms", "rate: 2s", "least OpenTMO (2s)")]
#[case("input_bytes: 4", "input_bytes: 6", "input_bytes: 7", "6 or as 16")]
#[case("output_bytes: 16", "output_bytes: 238", "output_bytes: 239", "238 or as 1238")]
#[case("0xA9EA3555", "0xa9ea3555", "0xA9EA3556", "CONFIG_CORRUPTED")]
#[case("200ms", "11ms", "10ms", "expires between two messages")]
#[case(
    "resends: 1\n    rate: 6ms",
    "resends: 0\n    rate: 1ms",
    "resends: 1\n    rate: 1ms",
    "(Resends + 1)"
)]
fn a_warning_is_exact(
    #[case] from: &str,
    #[case] good: &str,
    #[case] bad: &str,
    #[case] about: &str,
) {
    let warns = |to| {
        let inspection = edited(from, to).unwrap();
        assert_eq!(inspection.errors, []);
        inspection.warnings.iter().any(|warning| warning.message().contains(about))
    };
    assert_eq!((warns(good), warns(bad)), (false, true));
}

fn spcs(count: u16, bytes: usize) -> impl Iterator<Item = Module> {
    (1..=count).map(move |id| {
        Module::Spc(Spc { index: id.into(), id, name: None, input_bytes: bytes, output_bytes: 2 })
    })
}

#[track_caller]
fn assert_only_error(bench: &Bench, about: &str) {
    let errors = bench.limit_errors();
    assert!(errors.len() == 1 && errors[0].contains(about), "{errors:?}");
}

#[test]
fn a_whole_message_counts_its_header_and_fragment_bytes() {
    let mut bench = sample();
    // 5 + 207 x (6 + 1) = 1454, and then one more fragment.
    for (last, fits) in [(3, true), (4, false)] {
        bench.isote[0].modules = spcs(207, 6).chain(spcs(208, last).last()).collect();
        if fits {
            assert_eq!(bench.limit_errors(), [""; 0]);
        } else {
            assert_only_error(&bench, "1459 bytes");
        }
    }
}

#[test]
fn the_full_system_sits_on_the_system_limits() {
    let mut bench = full_system();
    let bytes = |sender| bench.modules().map(|(_, it)| it.data_len(sender)).sum::<usize>();
    assert_eq!((bench.isote.len(), bench.connections().count()), (255, 255));
    assert_eq!(Role::ALL.map(bytes), [16_384; 2]);

    connection(&mut bench, 0, 0).output_bytes += 1;
    assert_only_error(&bench, "16384 bytes of output data");

    let mut bench = full_system();
    bench.isote.push(Isote { id: 256, modules: vec![], ..bench.isote[0].clone() });
    assert_only_error(&bench, "255 IsoTE");

    let mut bench = full_system();
    let first = connection(&mut bench, 0, 0);
    (first.input_bytes, first.output_bytes) = (1, 1);
    let extra = Isofast { id: 256, index: 2, ..first.clone() };
    bench.isote[0].modules.push(Module::Isofast(extra));
    assert_only_error(&bench, "255 ISOfast");

    let mut bench = sample();
    bench.isote[0].modules = spcs(256, 2).collect();
    assert_only_error(&bench, "255 SPCs");
}

#[test]
fn slave_configurations_are_limited_alone_and_together() {
    let with_lengths = |lengths: [usize; 2]| {
        let mut bench = sample();
        let config = connection(&mut bench, 0, 1).slave_config.clone().unwrap();
        for (module, length) in lengths.into_iter().enumerate() {
            let bytes = Arc::from(vec![1; length]);
            connection(&mut bench, 0, module).slave_config =
                Some(SlaveConfig { bytes, ..config.clone() });
        }
        bench
    };
    assert_eq!(with_lengths([65_000, 536]).limit_errors(), [""; 0]);
    assert_only_error(&with_lengths([65_001, 1]), "at most 65000");
    assert_only_error(&with_lengths([65_000, 537]), "at most 65536");
}
