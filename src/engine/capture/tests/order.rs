use rstest::rstest;

use super::*;

/// As a capture on two interfaces writes them: all that one side sent in a while, then the other.
fn in_batches(packets: &[Sent], batch: usize) -> Vec<Sent> {
    let mut written = packets.to_vec();
    written.chunks_mut(batch).for_each(|chunk| chunk.sort_by_key(|packet| packet.side));
    written
}

#[rstest]
fn batches_are_read_in_time_order_with_their_frame_numbers(
    #[values(3, 50, 1001, 20_000)] batch: usize,
    #[values(false, true)] numbered: bool,
) {
    let written = in_batches(&exchange(20_000, numbered), batch);
    let mut reader = reader_of(&written);
    let read = read_all(&mut reader);
    assert_true_order(&read, written.len());
    assert!(read.iter().all(|read| written[read.frame as usize - 1].time == read.time));
    assert!(reader.warnings().is_empty());
}

#[rstest]
fn packets_that_were_written_late_are_sorted(#[values(false, true)] numbered: bool) {
    let mut written = exchange(600, numbered);
    let mut random = fastrand::Rng::with_seed(1);
    written[20..200].chunks_mut(12).for_each(|chunk| random.shuffle(chunk));
    written[300..500].rotate_left(100);
    assert_true_order(&read_all(&mut reader_of(&written)), 600);
}

#[rstest]
fn a_stray_timestamp_keeps_its_place_and_adds_no_pause(
    #[values(-3_600_000, -1000, 1000, 3_600_000)] offset_ms: i64,
    #[values((1, 1), (40, 1), (41, 5), (98, 1))] strays: (usize, usize),
    #[values(false, true)] numbered: bool,
) {
    let ((first, count), mut written) = (strays, exchange(100, numbered));
    written[first..first + count].iter_mut().for_each(|packet| packet.time += offset_ms * MS);
    let mut reader = reader_of(&written);
    let read = read_all(&mut reader);
    for read in &read {
        let error = read.time - (START + i64::from(read.index) * 5 * MS);
        assert!(error.abs() <= 10 * MS, "{read:?} is off by {error} ns");
    }
    if count == 1 {
        assert_true_order(&read, 100);
    }
    assert!(
        reader.warnings()[0].contains(&format!("{count} packet(s), first frame {}", first + 1))
    );
}

#[rstest]
fn a_slightly_stray_timestamp_is_told_from_a_late_write(#[values(false, true)] numbered: bool) {
    let mut written = exchange(400, numbered);
    written[50].time -= 42 * MS;
    written[120].time += 33 * MS;
    written[200..300].rotate_left(1);
    written.swap(350, 352);
    assert_true_order(&read_all(&mut reader_of(&written)), 400);
}

/// The places cover every position in the window, since it moves on by about 2000 packets.
#[rstest]
fn a_clock_that_is_set_back_does_not_shuffle_the_packets(
    #[values(60, 1000, 3_600_000)] step_ms: i64,
    #[values(1, 50)] batch: usize,
) {
    let all = exchange(7000, true);
    for at in (3000..5200).step_by(440) {
        let mut sent = all.clone();
        sent[at..].iter_mut().for_each(|packet| packet.time -= step_ms * MS);
        let mut reader = reader_of(&in_batches(&sent, batch));
        assert_true_order(&read_all(&mut reader), sent.len());
        assert_eq!(reader.disorder(), None);
    }
}

#[test]
fn disorder_beyond_the_window_is_reported() {
    let mut written = exchange(20_000, true);
    written[1000..].sort_by_key(|packet| packet.side);
    let mut reader = reader_of(&written);
    assert_eq!(read_all(&mut reader).len(), 20_000);
    assert!(reader.disorder().unwrap().contains("reordercap"));
}

#[test]
fn random_timestamps_lose_no_packet() {
    let mut random = fastrand::Rng::with_seed(2);
    for spread in [MS, 300 * MS, START] {
        let mut written = exchange(2000, random.bool());
        written.iter_mut().for_each(|packet| packet.time += random.i64(-spread..spread));
        let mut read = read_all(&mut reader_of(&written));
        read.sort_by_key(|read| read.index);
        assert_true_order(&read, 2000);
    }
}
