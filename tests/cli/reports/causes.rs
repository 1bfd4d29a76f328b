//! One bug gives one cause, over the whole catalogue. `benches/causes.py` measures every fault.

use super::*;

/// Runs the catalogue, and returns the exit code and each cause's requirement and size.
fn causes_of(desk: &Desk, role: &str, options: &str) -> (i32, Vec<(String, usize)>) {
    for name in ["sample.yaml", "drive.cfg"] {
        fs::copy(project_file("fixtures/benches").join(name), desk.path(name)).unwrap();
    }
    let bench = desk.read("sample.yaml").replace("role: slave", &format!("role: {role}"));
    fs::write(desk.path("bench.yaml"), bench).unwrap();
    let code = desk.isotest(&format!("run --simulated --seed 1 --out a --force {options}")).code;
    let results = desk.results("a");
    let causes = results["causes"].as_array().unwrap();
    let mut filed: Vec<_> =
        causes.iter().flat_map(|it| it["tests"].as_array().unwrap()).map(text).collect();
    let failed = desk.tests("a", "fail");
    let mut failed: Vec<_> = failed.iter().map(|test| text(&test["id"])).collect();
    filed.sort_unstable();
    failed.sort_unstable();
    assert_eq!(filed, failed, "each failed test is in exactly one cause");
    let size = |cause: &Value| cause["tests"].as_array().unwrap().len();
    (code, causes.iter().map(|cause| (text(&cause["requirement"]).into(), size(cause))).collect())
}

/// Each case is a fault that fails tests of many requirements, and a second one of another kind.
#[rstest]
#[case("slave", "watchdog-late", "WDT-1", "crc-unchecked", "FAULT-1")]
#[case("slave", "sequence-window-of-two", "SEQ-1", "crc-low-byte-ignored", "FAULT-1")]
#[case("slave", "watchdog-fed-by-bad-crc", "WDT-3", "version-unchecked", "RESULT-09")]
#[case("master", "watchdog-early", "WDT-2", "id-unchecked", "FAULT-8")]
#[case("master", "production-too-fast", "TE-4", "open-tmo-late", "TMO-1")]
fn a_second_bug_does_not_hide_behind_a_known_one(
    #[case] role: &str,
    #[case] first: &str,
    #[case] first_breaks: &str,
    #[case] second: &str,
    #[case] second_breaks: &str,
) {
    let desk = Desk::new();
    let (_, alone) = causes_of(&desk, role, &format!("--fault {first}"));
    assert!(matches!(&alone[..], [(id, _)] if id == first_breaks), "{alone:?}");
    let entry = format!("{{ cause: {first_breaks}, tests: {}, reason: FW-1 }}", alone[0].1);
    fs::write(desk.path("known.yaml"), format!("version: 1\nknown_failures: [{entry}]")).unwrap();
    let changes = desk.isotest("compare a a --known-failures known.yaml --format json").stdout;
    assert!(changes.contains("FW-1"));
    let options = format!("--fault {first} --fault {second} --known-failures known.yaml");
    let (code, both) = causes_of(&desk, role, &options);
    let mut ids: Vec<_> = both.iter().map(|(id, _)| id.as_str()).collect();
    ids.sort_by_key(|id| *id != first_breaks);
    assert_eq!((code, ids), (1, vec![first_breaks, second_breaks]));
}

#[test]
fn most_of_a_seeded_sample_of_faults_give_one_right_cause() {
    let desk = Desk::new();
    let listing = finish(desk.command("simulate --list --bench").arg(project_file(BENCH))).stdout;
    let fault = |line: &'_ str| {
        let breaks = line.strip_suffix(']')?.rsplit_once('[')?.1.to_owned();
        Some((line.split_whitespace().next()?.to_owned(), breaks))
    };
    let mut faults: Vec<_> = listing.lines().filter_map(fault).collect();
    // Each name has its own rank, so that a new fault does not change the rest of the sample.
    let rank = |name: &str| {
        let seed =
            name.bytes().fold(1u64, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        fastrand::Rng::with_seed(seed).u64(..)
    };
    faults.sort_by_key(|(name, _)| rank(name));
    let runs =
        faults.iter().map(|it| (it, causes_of(&desk, "slave", &format!("--fault {}", it.0)).1));
    let sample: Vec<_> = runs.filter(|(_, causes)| !causes.is_empty()).take(10).collect();
    let misses = sample.iter().filter(|((_, breaks), causes)| {
        causes.len() != 1 || !breaks.split(", ").any(|id| id == causes[0].0)
    });
    assert!(sample.len() == 10 && misses.count() <= 1, "{sample:#?}");
}
