//! `decode` and `check`, as a user runs them.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Finished, finish, has_tool, isotest, project_file, skip_unless};
use serde_json::{Value, json};

fn outage() -> PathBuf {
    project_file("captures/outage.pcapng")
}

fn sample_bench() -> PathBuf {
    project_file("fixtures/benches/sample.yaml")
}

fn check(capture: &Path, bench: &Path, format: &str) -> Finished {
    finish(isotest().arg("check").arg(capture).arg("--bench").arg(bench).args(["--format", format]))
}

fn json_lines(command: &mut Command) -> Vec<Value> {
    let output = finish(command.args(["--format", "jsonl"])).exits(0).stdout;
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The sample bench with one piece of text replaced.
fn edited_bench(folder: &Path, from: &str, to: &str) -> PathBuf {
    let text = fs::read_to_string(sample_bench()).unwrap();
    assert!(text.contains(from));
    fs::copy(project_file("fixtures/benches/drive.cfg"), folder.join("drive.cfg")).unwrap();
    fs::write(folder.join("bench.yaml"), text.replace(from, to)).unwrap();
    folder.join("bench.yaml")
}

#[test]
fn the_outage_gives_no_finding_and_is_shown() {
    check(&outage(), &sample_bench(), "text")
        .exits(0)
        .says("1 CONFIG_DIFFER")
        .says("the slave fell silent first")
        .says("own assumption")
        .says("No findings.");
    let report: Value =
        serde_json::from_str(&check(&outage(), &sample_bench(), "json").exits(0).stdout).unwrap();
    assert_eq!((&report["version"], &report["findings"]), (&json!(1), &json!([])));
    assert_eq!(report["connections"][0]["outages"][0]["silent_first"], "slave");
}

#[test]
fn a_finding_names_its_requirement_and_frame() {
    let folder = tempfile::tempdir().unwrap();
    let bench = edited_bench(folder.path(), "0x5EED0042", "0x5EED0043");
    check(&outage(), &bench, "text").exits(1).says("OPEN-6 frame 7, connection 4100: the master");
    let report: Value =
        serde_json::from_str(&check(&outage(), &bench, "json").exits(1).stdout).unwrap();
    let first = &report["findings"][0];
    assert_eq!((&first["requirement"], &first["frame"]), (&json!("OPEN-6"), &json!(7)));
    assert!(first["message"].as_str().unwrap().contains("0x5EED0042"));
}

#[test]
fn a_capture_of_something_else_is_not_judged() {
    let folder = tempfile::tempdir().unwrap();
    for (from, to, cause) in [
        ("192.168.0.", "192.168.7.", "nothing of this bench's"),
        ("input_bytes: 32", "input_bytes: 30", "70 bytes instead of 68"),
        ("id: 4100", "id: 4101", "unreadable"),
        ("- id: 1", "- id: 2", "IsoTE id"),
    ] {
        let bench = edited_bench(folder.path(), from, to);
        let result =
            check(&outage(), &bench, "json").exits(3).says(cause).says("isotest profile check");
        assert_eq!(serde_json::from_str::<Value>(&result.stdout).unwrap()["findings"], json!([]));
    }
}

#[test]
fn a_bad_file_is_refused_and_a_cut_one_is_read() {
    let folder = tempfile::tempdir().unwrap();
    check(&sample_bench(), &sample_bench(), "text").exits(2).says("not a pcap or pcapng");
    check(&folder.path().join("absent.pcap"), &sample_bench(), "text").exits(2).says("absent.pcap");
    let cut = folder.path().join("cut.pcapng");
    fs::write(&cut, &fs::read(outage()).unwrap()[..50_001]).unwrap();
    check(&cut, &sample_bench(), "text").exits(0).says("cut off in the record at byte offset");
}

#[test]
fn decode_shows_frames_with_a_bench_and_headers_without() {
    finish(isotest().arg("decode").arg(outage()).arg("--bench").arg(sample_bench()))
        .exits(0)
        .says("indication: version 1, OpenTMO 2 s, ActiveWDT 300 ms")
        .says("response: CONFIG_DIFFER");
    let with = json_lines(isotest().arg("decode").arg(outage()).arg("--bench").arg(sample_bench()));
    let without = json_lines(isotest().arg("decode").arg(outage()));
    assert_eq!((with.len(), without.len()), (3001, 3001));
    for key in ["frame", "time_ns", "source", "payload", "sender", "isote", "number", "resend"] {
        assert!(
            with.iter().zip(&without).all(|(a, b)| a[key] == b[key] && !a[key].is_null()),
            "{key}"
        );
    }
    assert_eq!((&with[0]["frame"], &with[0]["source"]), (&json!(3), &json!("192.168.0.10:739")));
    assert_eq!(with[0]["modules"][0]["type"], "OPEN_FIRST");
}

#[test]
fn gzip_on_standard_input_reads_like_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let packed = folder.path().join("outage.gz");
    let mut encoder =
        flate2::write::GzEncoder::new(File::create(&packed).unwrap(), Default::default());
    encoder.write_all(&fs::read(outage()).unwrap()).unwrap();
    encoder.finish().unwrap();
    let piped = json_lines(isotest().args(["decode", "-"]).stdin(File::open(packed).unwrap()));
    assert!(piped == json_lines(isotest().arg("decode").arg(outage())));
}

/// Frame, source, destination, payload and time of each datagram.
fn datagrams_by_tshark(file: &Path) -> Vec<Vec<String>> {
    let fields = "frame.number ip.src udp.srcport ip.dst udp.dstport udp.payload frame.time_epoch";
    let mut tshark = Command::new("tshark");
    tshark.args([
        "-n",
        "-Y",
        "ip && udp && !icmp && !ipv6",
        "-T",
        "fields",
        "-E",
        "occurrence=f",
        "-r",
    ]);
    tshark.arg(file).args(fields.split(' ').flat_map(|field| ["-e", field]));
    let row = |line: &str| {
        let it: Vec<&str> = line.split('\t').collect();
        let (source, destination) = (it[1..3].join(":"), it[3..5].join(":"));
        let time = it[6].replace('.', "").parse::<u64>().map_or(String::new(), |ns| ns.to_string());
        vec![it[0].into(), source, destination, it[5].into(), time]
    };
    finish(&mut tshark).exits(0).stdout.lines().map(row).collect()
}

fn assert_agrees_with_tshark(file: &Path) {
    let theirs = datagrams_by_tshark(file);
    let mut ours = json_lines(isotest().args(["decode", "--all"]).arg(file));
    ours.sort_by_key(|line| line["frame"].as_u64());
    assert_eq!(ours.len(), theirs.len(), "{}", file.display());
    for (line, row) in ours.iter().zip(theirs) {
        for (key, expected) in
            ["frame", "source", "destination", "payload", "time_ns"].iter().zip(row)
        {
            // A simple packet block has no time.
            if *key != "time_ns" || !expected.is_empty() {
                let actual = line[key].to_string().replace('"', "");
                assert_eq!(
                    actual,
                    expected,
                    "{key} of frame {} in {}",
                    line["frame"],
                    file.display()
                );
            }
        }
    }
}

/// Also over every capture in the folders under ISOTEST_CAPTURE_CORPUS, if that is set.
#[test]
fn decode_finds_the_datagrams_that_tshark_finds() {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let mut files = vec![outage()];
    if let Some(corpus) = std::env::var_os("ISOTEST_CAPTURE_CORPUS") {
        let entries =
            |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        files.extend(
            entries(corpus.as_ref()).filter(|path| path.is_dir()).flat_map(|it| entries(&it)),
        );
        assert!(files.len() > 1, "the corpus is empty");
    }
    std::thread::scope(|scope| {
        for share in files.chunks(files.len().div_ceil(2)) {
            scope.spawn(|| share.iter().for_each(|file| assert_agrees_with_tshark(file)));
        }
    });
}
