use std::sync::Arc;
use std::time::Duration;

use rstest::rstest;

use super::*;
use crate::engine::time::Time;
use crate::isofast::bench::Bench;
use crate::isofast::sim::{Device, PERSONALITIES, Pair};
use crate::isofast::wire::{FrameType, Profile, ResultCode, Role};
use crate::link::SimulatedLink;

fn bench() -> Bench {
    let mut bench = Bench::sample(Role::Slave);
    bench.isote[0].resends = 0;
    bench
}

/// Both sides' messages of an opening and some data.
fn traffic(bench: &Bench) -> Vec<Message<()>> {
    let mut pair = Pair::new(Device::new(Arc::new(bench.clone()), &PERSONALITIES[0], None, 1));
    let mut messages = Vec::new();
    pair.run(Duration::from_millis(400), &mut |time, from_device, outgoing| {
        messages.push(Message {
            frame: messages.len() as u64 + 1,
            offset: time.since(SimulatedLink::START),
            time,
            isote: 0,
            sender: if from_device { Role::Slave } else { Role::Master },
            payload: outgoing.payload.to_vec(),
            marks: Marks::default(),
            carrier: (),
        });
    });
    messages
}

fn mutate_on(bench: &Bench, words: &str, seed: u64) -> Vec<Message<()>> {
    let op = Op::from_words(words, bench).unwrap();
    let mut mutator = Mutator::new(bench, &[op], seed).unwrap();
    traffic(bench).into_iter().for_each(|message| mutator.push(message));
    mutator.flush(Time(0));
    std::iter::from_fn(|| mutator.pop(Time::NEVER)).collect()
}

fn mutate(words: &str) -> Vec<Message<()>> {
    mutate_on(&bench(), words, 1)
}

/// Frame 61, from the master in the data phase, before and after.
fn before_and_after(words: &str) -> (Vec<u8>, Vec<u8>) {
    (traffic(&bench()).remove(60).payload, mutate(&format!("{words} frames=61")).remove(60).payload)
}

fn layout(sender: Role) -> Layout {
    let bench = bench();
    Layout::both(&bench, &bench.isote[0])[sender as usize].clone()
}

#[rstest]
#[case("drop frames=3,5-6", &[1, 2, 4, 6, 7, 8])]
#[case("drop sender=slave every=2", &[1, 2, 3, 5, 6, 7])]
#[case("drop from=10ms to=30ms", &[1, 2, 4, 6, 7, 8])]
#[case("drop type=OPEN_FIRST limit=1", &[2, 3, 4, 5, 6, 7])]
#[case("duplicate frames=1 count=2 by=6ms", &[1, 2, 1, 3, 4, 1])]
#[case("reorder frames=1", &[2, 3, 1, 4, 5, 6])]
#[case("delay frames=1 by=25ms", &[2, 3, 4, 5, 6, 1])]
fn moves_whole_messages(#[case] words: &str, #[case] frames: &[u64]) {
    assert_eq!(mutate(words).iter().take(6).map(|it| it.frame).collect::<Vec<_>>(), frames);
}

#[test]
fn changes_lengths_and_the_order_of_fragments() {
    let (before, cut) = before_and_after("truncate count=3");
    assert_eq!(cut, before[..before.len() - 3]);
    assert_eq!(before_and_after("extend").1, [&before[..], &[0]].concat());
    let swapped = [&before[..5], &before[14..43], &before[5..14], &before[43..]].concat();
    assert_eq!(before_and_after("swap connection=17").1, swapped);
    assert_eq!(before_and_after("splice connection=17").1[6..14], before[15..23]);
    assert_eq!(before_and_after("echo").1, traffic(&bench())[59].payload);
    assert_eq!(before_and_after("set field=isote_id value=0x0203").1[1..3], [2, 3]);
    assert_eq!(before_and_after("set field=data spc=1 value=ff01").1[44..], [0xFF, 1, 0, 0]);
}

#[test]
fn repairs_the_crc_only_when_asked() {
    for (place, codec) in layout(Role::Master).connections() {
        let frame = |payload: Vec<u8>| payload[place.range.clone()].to_vec();
        let (before, broken) = before_and_after("flip field=data bit=0");
        let number = codec.recover_sequence(&frame(before), place.id).unwrap();
        assert!(codec.verify(&frame(broken), place.id, number).is_err());
        let repaired = frame(before_and_after("flip field=data bit=0 repair_crc=yes").1);
        assert_eq!(codec.verify(&repaired, place.id, number).unwrap().data[0], 0x80);
        let earlier = frame(before_and_after("set field=sequence add=-2 repair_crc=yes").1);
        assert!(codec.verify(&earlier, place.id, number.wrapping_sub(2)).is_ok());
        let closing = frame(before_and_after("set field=type value=close repair_crc=yes").1);
        assert_eq!(codec.verify(&closing, place.id, number).unwrap().kind, FrameType::Close);
    }
}

#[rstest]
fn sets_a_field_across_the_pieces_of_an_opening(
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
) {
    let bench = Bench { profile: profile.clone(), ..bench() };
    let pieces = |words, sender: Role, kinds: &[FrameType]| -> Vec<u8> {
        let layout = &Layout::both(&bench, &bench.isote[0])[sender as usize];
        let (place, codec) = layout.connections().next().unwrap();
        let messages = mutate_on(&bench, words, 1);
        let frames = messages.iter().filter(|it| it.sender == sender);
        let frames = frames.map(|message| &message.payload[place.range.clone()]);
        let wanted = frames.filter(|it| codec.kind(it).is_some_and(|kind| kinds.contains(&kind)));
        wanted.flat_map(|frame| codec.data(frame).to_vec()).collect()
    };
    let kinds = [FrameType::OpenFirst, FrameType::OpenNext];
    let sent = pieces("set field=active_wdt value=70s", Role::Master, &kinds);
    let sent = profile.any_opening().decode_indication(&sent);
    assert_eq!((sent.active_wdt.as_secs(), sent.open_tmo.as_secs()), (70, 2));
    let words = "set field=result value=CONFIG_MISMATCH sender=slave";
    let response =
        profile.any_opening().decode_response(&pieces(words, Role::Slave, &[FrameType::OpenResp]));
    assert_eq!(
        (response.result, response.echo),
        (ResultCode::CONFIG_MISSMATCH, sent.first_sequence_no)
    );
}

#[test]
fn the_seed_decides_and_a_resend_shares_its_originals_fate() {
    let bench = Bench::sample(Role::Slave);
    let payloads = |seed| -> Vec<_> {
        let messages = mutate_on(&bench, "flip chance=0.5", seed).into_iter();
        messages.filter(|it| it.sender == Role::Master).map(|it| it.payload).collect()
    };
    assert_eq!(payloads(1), payloads(1));
    assert_ne!(payloads(1), payloads(2));
    assert!(payloads(1).chunks_exact(2).all(|pair| pair[0] == pair[1]));
}

#[rstest]
#[case("flop", "flip")]
#[case("flip field=checksum", "crc")]
#[case("drop by=1s", "takes no `by`")]
#[case("delay", "needs `by`")]
#[case("delay by=5", "needs a unit")]
#[case("set field=type", "either `value` or `add`")]
#[case("set field=type value=DATA", "not a frame type")]
#[case("set field=result value=0", "sender=slave")]
#[case("set field=sequence add=1", "repair_crc")]
#[case("set field=open_tmo value=1500ms", "open_tmo")]
#[case("drop connection=18", "no ISOfast connection 18")]
#[case("drop frames=9-3", "frame numbers")]
#[case("drop chance=2", "at most 1")]
fn refuses_an_unclear_operator(#[case] words: &str, #[case] cause: &str) {
    let error = Op::from_words(words, &bench()).unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}
