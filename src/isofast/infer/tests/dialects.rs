//! Inference of habits, one or two at a time.

use rstest::rstest;

use super::habits::{HABITS, Habit, bench_with};
use super::{CHANGING, REOPENING, Traffic, record, source};
use crate::engine::test_jobs::assert_no_complaints;
use crate::isofast::bench::{Bench, Module};
use crate::isofast::infer::recording::Recording;
use crate::isofast::infer::{check, infer};
use crate::isofast::wire::{HEADER_LEN, Profile, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// Without its `undetermined` list, the draft is a profile that explains another bench.
    Recovered,
    /// The draft says that it cannot express something.
    Declined,
    /// The draft fits its recording, and not the other bench's.
    Mistaken,
}

/// The same devices with other ids, signatures and lengths, and one module less.
fn other_bench(bench: &Bench) -> Bench {
    let mut other = bench.clone();
    other.isote[0].id = 0x3C5A;
    other.isote[0].modules.pop();
    for module in &mut other.isote[0].modules {
        if let Module::Isofast(connection) = module {
            connection.id += 1111;
            connection.slave_config_signature ^= 0x0F1E_2D3C;
            connection.input_bytes -= 1;
            connection.output_bytes += 3;
        }
    }
    other
}

fn trial(habits: &[&Habit], seed: u64) -> (Outcome, String) {
    let bench = bench_with(habits);
    let inference = infer(&record(&bench, REOPENING, seed)).unwrap();
    let text = &inference.text;
    if !inference.inexpressible.is_empty() {
        return (Outcome::Declined, inference.text);
    }
    let settled = match text.find("\nundetermined:") {
        Some(start) => [&text[..start], &text[text.find("\nmessage:").unwrap()..]].concat(),
        None => text.clone(),
    };
    let other = other_bench(&bench);
    let fit = check(&record(&other, Traffic { seconds: 2, ..REOPENING }, !seed), &source(&settled))
        .unwrap();
    let outcome = if fit.explains_recording() { Outcome::Recovered } else { Outcome::Mistaken };
    (outcome, format!("{text}\n{fit}"))
}

#[test]
fn every_habit_is_recovered_alone() {
    assert_no_complaints(HABITS.iter(), |habit| match trial(&[habit], 1) {
        (Outcome::Recovered, _) => Vec::new(),
        (_, report) => vec![format!("== {}\n{report}", habit.name)],
    });
}

#[rstest]
#[case("toggle", "seed-from-id")]
#[case("reset-frame", "echoing-acknowledgement")]
#[case("direction-in-crc", "no-echo-or-first-number")]
#[case("chained-to-own-crc", "opening-starts-at-1")]
fn two_habits_are_recovered_together(#[case] one: &str, #[case] other: &str) {
    let (outcome, report) = trial(&[one, other].map(Habit::named), 2);
    assert_eq!(outcome, Outcome::Recovered, "{report}");
}

#[test]
fn a_count_beside_the_message_number_is_not_taken_for_its_top_byte() {
    let header = "    - { field: constant, bits: 8, value: 1 }\n    - { field: id, bits: 16 }\n";
    let counting = "    - { field: id, bits: 16 }\n    - { field: fragments, bits: 8 }\n";
    let text =
        String::from_utf8_lossy(Profile::reference().source_bytes()).replace(header, counting);
    let mut bench = Bench {
        profile: Profile::from_source(&source(&text)).unwrap(),
        ..Bench::sample(Role::Slave)
    };
    let mut second = bench.isote[0].clone();
    (second.id, second.modules) = (0x1234, bench.isote[0].modules.split_off(2));
    bench.isote.push(second);
    let draft = infer(&record(&bench, CHANGING, 1)).unwrap().text;
    assert!(draft.contains("{ field: number, bits: 16 } # UNDETERMINED"), "{draft}");
    assert!(draft.contains("{ field: fragments, bits: 8, add: 0 }"), "{draft}");
}

/// Replaces the last four bytes of each TSP1 frame with a hash of the frame.
fn hash_frames(recording: &mut Recording<'_>) {
    for message in &mut recording.messages {
        let length = if message.bytes.len() == recording.flows[0].length { 8 } else { 10 };
        let frame = &mut message.bytes[HEADER_LEN + 1..][..length];
        if frame.iter().any(|byte| *byte != 0) {
            let hash = frame.iter().fold(0x811C_9DC5_u32, |hash, byte| {
                (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)
            });
            frame[length - 4..].copy_from_slice(&hash.to_be_bytes());
        }
    }
}

#[test]
fn a_check_that_is_no_crc_cannot_be_expressed_and_no_more_frames_are_asked_for() {
    let bench = Bench::sample(Role::Slave);
    let mut recording = record(&bench, CHANGING, 1);
    hash_frames(&mut recording);
    let draft = infer(&recording).unwrap().text;
    assert!(
        draft.contains("cannot express this: TSP1") && !draft.contains("Record at least"),
        "{draft}"
    );
    assert!(!check(&recording, &source(&draft)).unwrap().explains_recording());
}

/// Prints the figures for habits in docs/isofast/profile-inference.md.
#[rstest]
#[case::singles(HABITS.iter().map(|habit| vec![habit]).collect())]
#[case::pairs(pairs())]
#[ignore = "a measurement that takes minutes"]
fn habit_rates(#[case] combinations: Vec<Vec<&Habit>>) {
    let mut counts = [0; 3];
    for habits in combinations {
        let (outcome, _) = trial(&habits, 1);
        if outcome != Outcome::Recovered {
            let names: Vec<&str> = habits.iter().map(|habit| habit.name).collect();
            println!("{names:?}: {outcome:?}");
        }
        counts[outcome as usize] += 1;
    }
    println!("recovered, declined, mistaken: {counts:?}");
}

/// Every eighth of the pairs that can be combined.
fn pairs() -> Vec<Vec<&'static Habit>> {
    let all = HABITS.iter().enumerate().flat_map(|(index, one)| {
        let others = HABITS[index..].iter().filter(|other| one.combines_with(other));
        others.map(move |other| vec![one, other])
    });
    all.step_by(8).collect()
}
