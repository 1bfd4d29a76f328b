//! `profile check`: what it approves, and which key it names otherwise.

use std::sync::Arc;

use rstest::rstest;

use super::habits::{HABITS, Habit, bench_with, profile_with};
use super::{
    CHANGING, MID_CONNECTION, REOPENING, Traffic, random_profile, record, record_device, source,
};
use crate::isofast::bench::Bench;
use crate::isofast::infer::{check, infer};
use crate::isofast::sim::{Device, PERSONALITIES, find_fault};
use crate::isofast::wire::Role;

const SHORT: Traffic = Traffic { seconds: 2, ..REOPENING };

#[rstest]
fn a_profile_explains_its_own_traffic(#[values(0, 1, 2, 3, 4, 5, 6, 7, 8, 9)] seed: u64) {
    let bench = random_profile::design(seed);
    let recording = record(&bench, Traffic { seconds: 3, ..CHANGING }, seed);
    let fit = check(&recording, bench.profile.source()).unwrap();
    assert!(fit.explains_recording() && fit.is_conclusive(), "{fit}");
}

#[rstest]
#[case("bits: 8, value: 1", "bits: 8, value: 2", "header constants")]
#[case("field: id, bits: 16", "field: id, bits: 16, byte_order: little", "header id")]
#[case("field: number, bits: 16", "field: number, bits: 16, byte_order: little", "header number")]
#[case("spc: 2", "spc: 3", "fragment bytes")]
#[case("DATA_IN: 0xC", "DATA_IN: 0xE", "TSP1 type")]
#[case("0xF4ACFB13", "0x04C11DB7", "TSP1 crc")]
#[case("init: 0xFFFFFFFF", "init: 0", "TSP1 crc")]
#[case("0x1EDC6F41", "0x04C11DB7", "TSP2 crc")]
#[case(
    "connection_id, bits: 16",
    "connection_id, bits: 16, byte_order: little",
    "TSP2 connection_id"
)]
#[case("bits: 11, value: 0", "bits: 11, value: 1", "TSP2 constants")]
#[case(
    "sequence, bits: 32 }\n    - { field: data",
    "sequence, bits: 32, byte_order: little }\n    - { field: data",
    "TSP2 sequence"
)]
#[case("unit: 1ms", "unit: 100us", "indication")]
#[case("0x04C11DB7", "0x1EDC6F41", "config_signature")]
#[case("echo, bits: 32", "echo, bits: 32, byte_order: little", "response")]
fn a_mistake_shows_first_in_its_own_layer(
    #[case] old: &str,
    #[case] new: &str,
    #[case] layer: &str,
) {
    let bench = Bench::sample(Role::Slave);
    let text = String::from_utf8_lossy(bench.profile.source_bytes()).replacen(old, new, 1);
    let fit =
        check(&record(&bench, Traffic { seconds: 2, ..CHANGING }, 1), &source(&text)).unwrap();
    let first = fit.layers.iter().find(|layer| layer.first_miss.is_some());
    assert_eq!(first.map(|layer| layer.name.as_str()), Some(layer), "{fit}");
}

#[rstest]
fn a_habit_is_explained_by_its_own_profile_however_it_is_recorded(
    #[values(SHORT, Traffic { loss: 0.03, ..SHORT }, Traffic { has_gaps: true, ..SHORT }, Traffic { has_opening: false, ..SHORT })]
    traffic: Traffic,
) {
    let mut refusals = Vec::new();
    // Under these, the checker rejects an answer that the capture has before its question.
    let needs_order = ["chained-to-answered-crc", "response-with-last-piece"];
    let is_checkable = |habit: &&Habit| traffic.loss == 0.0 || !needs_order.contains(&habit.name);
    for habit in HABITS.iter().filter(is_checkable) {
        let bench = bench_with(&[habit]);
        let fit = check(&record(&bench, traffic, 1), &profile_with(&[habit])).unwrap();
        if !(fit.explains_recording() && fit.is_conclusive()) {
            refusals.push(format!("== {}\n{fit}", habit.name));
        }
    }
    assert!(refusals.is_empty(), "{}", refusals.join("\n"));
}

#[rstest]
#[case("shared-codes", "`types`")]
#[case("toggle", "`types`")]
#[case("linear-generator", "`sequence.generator`")]
#[case("opening-starts-at-1", "`sequence.opening_starts_at`")]
#[case("continued-numbers", "`sequence.outputs_start_at`")]
#[case("no-echo", "`response`")]
#[case("seed-from-id", "crc_seed`")]
#[case("direction-in-crc", "crc_covers`")]
#[case("chained-to-own-crc", "crc_covers`")]
#[case("echoing-acknowledgement", "`opening.acknowledgement`")]
#[case("reset-frame", "`types.IDLE`")]
#[case("idle-of-ones", "`idle.fill`")]
#[case("unanswered-close", "close-answered: false")]
#[case("fragment-count", "`fragments`")]
#[case("resend-count", "`resend`")]
fn the_reference_profile_is_refused_for_a_habit_with_the_key_to_change(
    #[case] habit: &str,
    #[case] key: &str,
) {
    let bench = bench_with(&[Habit::named(habit)]);
    let fit = check(&record(&bench, SHORT, 1), &profile_with(&[])).unwrap();
    let text = fit.to_string();
    let first_fix = text.lines().find(|line| line.starts_with("  fix:")).unwrap_or_default();
    assert!(!fit.explains_recording() && first_fix.contains(key), "{text}");
}

#[rstest]
#[case("first-sequence-fixed", "fresh-first-number: false")]
#[case("production-too-fast", "TE-4")]
fn a_finding_of_the_checker_is_never_approved(#[case] fault: &str, #[case] text: &str) {
    let bench = Bench::sample(Role::Slave);
    let device = Device::new(
        Arc::new(bench.clone()),
        &PERSONALITIES[0],
        Some(find_fault(fault).unwrap()),
        1,
    );
    let fit = check(&record_device(&bench, device, SHORT, 1), bench.profile.source()).unwrap();
    assert!(!fit.explains_recording() && fit.to_string().contains(text), "{fit}");
}

#[test]
fn a_draft_without_an_opening_explains_only_a_part() {
    let bench = Bench::sample(Role::Slave);
    let recording = record(&bench, MID_CONNECTION, 1);
    let fit = check(&recording, &source(&infer(&recording).unwrap().text)).unwrap();
    assert!(!fit.has_misses() && !fit.explains_recording(), "{fit}");
}
