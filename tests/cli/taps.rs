//! Captures as taps, redundant networks and ring buffers make them.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::{Finished, finish, isotest, project_file};

const MS: u64 = 1_000_000;
const MASTER: u8 = 10;

/// A nanosecond time and an Ethernet frame.
type Packet = (u64, Vec<u8>);

/// The last byte of its source address.
fn sender((_, frame): &Packet) -> u8 {
    frame[29]
}

/// The packets of a bundled capture, which is pcapng with nanoseconds.
fn bundled(name: &str) -> Vec<Packet> {
    let file = fs::read(project_file(&format!("captures/{name}.pcapng"))).unwrap();
    let word = |at: usize| u64::from(u32::from_le_bytes(file[at..at + 4].try_into().unwrap()));
    let blocks = std::iter::successors(Some(0), |&at| {
        Some(at + word(at + 4) as usize).filter(|next| *next < file.len())
    });
    let packet = |at: usize| {
        (word(at + 12) << 32 | word(at + 16), file[at + 28..][..word(at + 20) as usize].to_vec())
    };
    blocks.filter(|&at| word(at) == 6).map(packet).collect()
}

fn write_pcap(path: &Path, packets: &[Packet]) {
    let words = |words: &[u64]| -> Vec<u8> {
        words.iter().flat_map(|word| (*word as u32).to_le_bytes()).collect()
    };
    let mut file = words(&[0xA1B2_3C4D, 0x0004_0002, 0, 0, 65_535, 1]);
    for (time, frame) in packets {
        let length = frame.len() as u64;
        file.extend(words(&[time / (1000 * MS), time % (1000 * MS), length, length]));
        file.extend(frame);
    }
    fs::write(path, file).unwrap();
}

fn run(command: &str, capture: &Path, format: &str) -> Finished {
    let bench = project_file("fixtures/benches/sample.yaml");
    finish(isotest().arg(command).arg(capture).arg("--bench").arg(bench).args(["--format", format]))
}

fn run_on(command: &str, packets: &[Packet], format: &str) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    write_pcap(file.path(), packets);
    run(command, file.path(), format)
}

fn json(finished: Finished) -> Value {
    serde_json::from_str(&finished.stdout).unwrap()
}

#[test]
fn batches_give_the_same_findings_at_their_own_frame_numbers() {
    let sorted = bundled("bad-crc");
    let mut batched = sorted.clone();
    batched.chunks_mut(100).for_each(|batch| batch.sort_by_key(sender));
    let offenders = |packets: &[Packet]| -> Vec<(String, Packet)> {
        let report = json(run_on("check", packets, "json").exits(1));
        let offender = |it: &Value| packets[it["frame"].as_u64().unwrap() as usize - 1].clone();
        let findings = report["findings"].as_array().unwrap();
        let mut all: Vec<_> =
            findings.iter().map(|it| (it["requirement"].to_string(), offender(it))).collect();
        all.sort();
        all
    };
    assert_eq!(offenders(&batched), offenders(&sorted));
}

#[test]
fn late_copies_are_counted_and_not_judged() {
    // The first packet has the IP identification 0, which is no number.
    let originals = bundled("opening").split_off(1);
    for delay in [3 * MS, 27 * MS] {
        let copies = originals.iter().map(|(time, frame)| (time + delay, frame.clone()));
        let mut both: Vec<Packet> = originals.iter().cloned().chain(copies).collect();
        both.sort();
        let traffic = &json(run_on("check", &both, "json").exits(0))["isote"][0]["traffic"];
        let from_master = originals.iter().filter(|it| sender(it) == MASTER).count();
        assert_eq!(traffic["master"]["copies"], from_master);
        assert!(!run_on("decode", &both, "text").says("(copy)").stdout.contains("BAD"));
    }
}

#[test]
fn one_direction_alone_clears_nobody() {
    let mut packets = bundled("opening");
    packets.retain(|it| sender(it) == MASTER);
    let result = run_on("check", &packets, "text").exits(3).says("none from the slave");
    assert!(!result.stdout.contains("No findings"));
}

#[test]
fn a_finding_in_a_ring_buffer_names_its_file() {
    let (folder, packets) = (tempfile::tempdir().unwrap(), bundled("bad-crc"));
    for (number, part) in (1..).zip(packets.chunks(7)) {
        write_pcap(&folder.path().join(format!("ring_{number:05}_20260101000000.pcap")), part);
    }
    let (whole, ring) =
        (json(run_on("check", &packets, "json")), json(run("check", folder.path(), "json")));
    assert_eq!(ring["findings"], whole["findings"]);
    let frame = ring["findings"][0]["frame"].as_u64().unwrap();
    let (file, in_file) = ((frame - 1) / 7 + 1, (frame - 1) % 7 + 1);
    let path = folder.path().join(format!("ring_{file:05}"));
    run("check", folder.path(), "text")
        .exits(1)
        .says(&format!("Frame {frame} is frame {in_file} of {}", path.display()));
}

#[test]
fn what_hides_the_traffic_is_named() {
    let mut packets = bundled("opening");
    packets.iter_mut().for_each(|(_, frame)| frame[12..14].copy_from_slice(&[0x88, 0xE5]));
    let count = format!("{} MACsec", packets.len());
    run_on("check", &packets, "text").exits(3).says(&format!("Passed over: {count}"));
    run_on("decode", &packets, "text").exits(0).says(&count);
}

#[test]
fn decode_keeps_a_stray_timestamp_in_its_place() {
    let mut packets = bundled("opening");
    packets[20].0 -= 3_600_000 * MS;
    let listing = run_on("decode", &packets, "jsonl").says("first frame 21").stdout;
    let line: Value = serde_json::from_str(listing.lines().nth(20).unwrap()).unwrap();
    assert_eq!((&line["frame"], &line["time_ns"]), (&21.into(), &packets[20].0.into()));
}
