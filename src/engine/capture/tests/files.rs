use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn write(folder: &Path, name: &str, packets: &[Sent]) -> PathBuf {
    fs::write(folder.join(name), pcapng(packets)).unwrap();
    folder.join(name)
}

#[test]
fn a_ring_buffer_is_one_recording_even_across_a_step_of_the_clock() {
    let (folder, mut sent) = (tempfile::tempdir().unwrap(), exchange(300, true));
    sent[150..].iter_mut().for_each(|packet| packet.time -= 3_600_000 * MS);
    for (number, part) in (7..).zip(sent.chunks(100)) {
        write(folder.path(), &format!("ring_{number:05}_2026013123595{}.pcapng", 9 - number), part);
    }
    fs::write(folder.path().join("notes.txt"), "the night of the outage").unwrap();
    let mut reader = Reader::open_all(&[folder.path().to_owned()]).unwrap();
    let read = read_all(&mut reader);
    assert_true_order(&read, 300);
    assert!(read.iter().all(|read| read.frame == u64::from(read.index) + 1));
    let (file, frame) = reader.locate(201).unwrap();
    assert!(file.contains("ring_00009") && frame == 1);
    assert!(reader.warnings()[0].ends_with("no capture: notes.txt"));
}

#[test]
fn files_follow_each_other_by_time_whatever_their_names() {
    let (folder, sent) = (tempfile::tempdir().unwrap(), exchange(300, true));
    let names = ["tcpdump.pcap2", "tcpdump.pcap10", "tcpdump.pcap1"];
    let paths: Vec<_> = names
        .iter()
        .zip(sent.chunks(100))
        .map(|(it, part)| write(folder.path(), it, part))
        .collect();
    let mut reader = Reader::open_all(&[paths[2].clone(), folder.path().to_owned()]).unwrap();
    assert_true_order(&read_all(&mut reader), 300);
    assert_eq!(reader.locate(200), Some((paths[1].to_str().unwrap(), 100)));
}

#[test]
fn a_file_for_each_direction_is_merged_and_numbered_in_time_order() {
    let (folder, mut sent) = (tempfile::tempdir().unwrap(), exchange(300, true));
    sent[100].time += 3_600_000 * MS;
    let paths = [0, 1].map(|side| {
        let own: Vec<Sent> = sent.iter().filter(|it| it.side == side).cloned().collect();
        write(folder.path(), &format!("port{side}.pcapng"), &own)
    });
    let mut reader = Reader::open_all(&paths).unwrap();
    let read = read_all(&mut reader);
    assert_true_order(&read, 300);
    assert!(read[102..].iter().all(|read| read.frame == u64::from(read.index) + 1));
    assert_eq!(reader.locate(5), None);
}

#[test]
fn a_folder_without_captures_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let error = Reader::open_all(&[folder.path().to_owned()]).err().unwrap().to_string();
    assert!(error.contains("holds no pcap or pcapng file"), "{error}");
}
