use std::time::Duration;

use rstest::rstest;

use super::*;
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Isofast};
use crate::isofast::wire::{Frame, FrameType, Indication, Profile, ResultCode, Role};

const START: Time = Time(1_000_000_000);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The sample's TSP1 connection, or its configurable TSP2 one.
fn connection(configurable: bool) -> Isofast {
    Bench::sample(Role::Slave).connections().nth(configurable.into()).unwrap().1.clone()
}

struct Ends {
    master: Master,
    slave: Slave,
    random: fastrand::Rng,
    now: Time,
}

impl Ends {
    fn opening(connection: &Isofast) -> Ends {
        let mut ends = Ends {
            master: Master::new(Profile::reference(), connection),
            slave: Slave::new(Profile::reference(), connection),
            random: fastrand::Rng::with_seed(1),
            now: START,
        };
        ends.master.open(START, false, &mut ends.random);
        ends
    }

    fn open(connection: &Isofast) -> Ends {
        let mut ends = Ends::opening(connection);
        ends.until(MasterState::ValidData);
        ends
    }

    fn tell_slave(&mut self, frame: &[u8]) -> Sorted {
        self.slave.receive(self.now, frame, &mut self.random)
    }

    fn turn(&mut self) {
        self.now += ms(1);
        self.tell_slave(&self.master.channel.frame.clone());
        self.master.receive(self.now, &self.slave.channel.frame, &mut self.random);
    }

    fn until(&mut self, state: MasterState) {
        for _ in 0..70_000 {
            if self.master.state == state {
                return;
            }
            self.turn();
        }
        panic!("the master stays in {:?}", self.master.state);
    }

    fn masters_frame(&self, kind: FrameType, sequence: u32) -> Vec<u8> {
        let channel = &self.master.channel;
        let mut bytes = channel.frame.clone();
        let frame = Frame::new(channel.id, kind, sequence, &[]);
        channel.outgoing.encode(&frame, &mut bytes);
        bytes
    }
}

#[rstest]
fn opens_and_carries_data_both_ways(#[values(false, true)] configurable: bool) {
    let mut ends = Ends::open(&connection(configurable));
    ends.master.channel.sending.bytes[1] = 7;
    ends.slave.channel.sending.ok = true;
    (0..2).for_each(|_| ends.turn());
    assert_eq!(ends.slave.channel.received, ends.master.channel.sending);
    assert_eq!(ends.master.channel.received, ends.slave.channel.sending);
    assert_eq!(ends.master.last_diag, ResultCode::ACCEPTED);
    assert_eq!(ends.slave.setup.stored.is_some(), configurable);
    assert_eq!(ends.slave.channel.timer.length, ends.master.connection.active_wdt);
}

#[test]
fn carries_the_longest_configuration_a_byte_at_a_time() {
    let mut connection = Isofast { input_bytes: 1, output_bytes: 1, ..connection(true) };
    let config = connection.slave_config.as_mut().unwrap();
    config.bytes = (0..65_000u32).map(|index| (index % 251) as u8).collect();
    config.signature = Profile::reference().config_signature(&config.bytes);
    let signature = config.signature;
    assert_eq!(Ends::open(&connection).slave.setup.stored, Some(signature));
}

#[rstest]
#[case::accepted(|_: &mut Indication| (), 0, ResultCode::CONFIG_DIFFER)]
#[case::version_first(|i: &mut Indication| i.protocol_version = 2, -1, ResultCode::PROTO_VERSION_NOT_SUPPORTED)]
#[case::short(|i: &mut Indication| i.active_wdt = ms(0), -1, ResultCode::OPEN_IND_UNDERFLOW)]
#[case::long(|i: &mut Indication| i.active_wdt = ms(0), 1, ResultCode::OPEN_IND_OVERFLOW)]
#[case::no_watchdog(|i: &mut Indication| i.active_wdt = ms(0), 0, ResultCode::OPEN_IND_ABORT)]
#[case::long_watchdog(|i: &mut Indication| i.active_wdt = ms(500_001), 0, ResultCode::OPEN_IND_ABORT)]
#[case::open_tmo_33(|i: &mut Indication| i.open_tmo = ms(33_000), 0, ResultCode::OPEN_IND_ABORT)]
#[case::open_tmo_512(|i: &mut Indication| i.open_tmo = ms(512_000), 0, ResultCode::CONFIG_DIFFER)]
#[case::signature(|i: &mut Indication| i.slave_config_signature ^= 1, 0, ResultCode::CONFIG_MISSMATCH)]
#[case::corrupted(|i: &mut Indication| configure(i, b"a", 1), 0, ResultCode::CONFIG_CORRUPTED)]
#[case::refused(|i: &mut Indication| configure(i, b"no", 0), 0, ResultCode::CONFIG_CANNOT_HANDLE)]
#[case::configured(|i: &mut Indication| configure(i, b"yes", 0), 0, ResultCode::ACCEPTED)]
fn judges_by_the_first_row_that_applies(
    #[case] change: fn(&mut Indication),
    #[case] extra_pieces: isize,
    #[case] result: ResultCode,
) {
    let (profile, connection) = (Profile::reference(), connection(true));
    let setup = SlaveSetup { refused: Some((*b"no").into()), ..SlaveSetup::of(&connection) };
    let mut indication = Ends::opening(&connection).master.indication;
    change(&mut indication);
    let mut pieces = profile.any_opening().encode_indication(&indication).unwrap();
    pieces.resize(pieces.len().div_ceil(4).saturating_add_signed(extra_pieces) * 4, 0);
    let session = Isofast { output_bytes: 4, ..connection.clone() }.session(&profile);
    assert_eq!(Opening::new(&profile, &setup, &pieces, &session).result(), result);
    if result == ResultCode::ACCEPTED {
        let fixed = SlaveSetup { configurable: false, ..setup };
        let result = Opening::new(&profile, &fixed, &pieces, &session).result();
        assert_eq!(result, ResultCode::CONFIG_NOT_SUPPORTED);
    }
}

fn configure(indication: &mut Indication, config: &[u8], damage: u32) {
    (indication.config, indication.config_length) = (config.to_vec(), config.len());
    indication.config_parameter_signature = Profile::reference().config_signature(config) ^ damage;
}

#[rstest]
fn only_a_valid_frame_restarts_the_timer(#[values(false, true)] configurable: bool) {
    let mut ends = Ends::open(&connection(configurable));
    let (timer, next) = (ends.slave.channel.timer, ends.slave.channel.expected);
    ends.now += ms(50);
    let mut damaged = ends.masters_frame(FrameType::DataOut, next);
    *damaged.last_mut().unwrap() ^= 1;
    for (frame, sorted) in [
        (vec![0; damaged.len()], Sorted::Idle),
        (ends.slave.channel.last_accepted.clone(), Sorted::Repeat),
        (ends.masters_frame(FrameType::DataOut, next.wrapping_add(1)), Sorted::Bad),
        (ends.masters_frame(FrameType::OpenFirst, 0), Sorted::Bad),
        (ends.masters_frame(FrameType::DataIn, next), Sorted::Bad),
        (damaged, Sorted::Bad),
    ] {
        assert_eq!(ends.tell_slave(&frame), sorted);
    }
    assert_eq!((ends.slave.channel.timer, ends.slave.channel.bad_receive_count), (timer, 4));
    ends.turn();
    assert_eq!(ends.slave.channel.timer.started, ends.now);
}

#[test]
fn a_slave_waits_32_seconds_until_it_has_a_whole_open_tmo() {
    let mut ends = Ends::opening(&connection(false));
    let lengths = [(); 2].map(|()| {
        ends.turn();
        ends.slave.channel.timer.length
    });
    assert_eq!(lengths, [ms(32_000), ms(2000)]);
}

#[test]
fn disabling_closes_both_ends_at_any_point() {
    for turns in 0..20 {
        let mut ends = Ends::opening(&connection(false));
        (0..turns).for_each(|_| ends.turn());
        ends.master.set_control(Control::Disabled);
        assert!(ends.master.is_closing());
        (0..2).for_each(|_| ends.turn());
        assert_eq!((ends.master.state, ends.slave.state), (MasterState::Idle, SlaveState::Closed));
        assert!(!ends.master.is_ready());
    }
}

#[test]
fn a_master_waits_after_an_error_and_in_toggle_mode_stays_closed() {
    let Ends { mut master, .. } = Ends::open(&connection(false));
    master.set_control(Control::Toggle0);
    let expiry = master.channel.timer.deadline();
    master.expire(expiry);
    assert_eq!(master.state, MasterState::WaitForReopen);
    assert_eq!(master.channel.timer.deadline(), expiry + ms(4000));
    master.expire(expiry + ms(4000));
    master.set_control(Control::Toggle0);
    assert!(!master.is_ready());
    master.set_control(Control::Toggle1);
    assert!(master.is_ready());
}

#[test]
fn resends_keep_their_distance_and_the_system_cap() {
    let bench = Bench::sample(Role::Master);
    let codec = bench.isote[0].codec(&bench.profile, Role::Master);
    let pacing = Pacing { least_gap: ms(10), longest_gap: ms(10), resends: 2, rate: ms(3) };
    let mut senders = vec![Sender::new(codec, pacing); 200];
    let (mut budget, mut resent) = (ResendBudget::default(), Vec::new());
    senders.iter_mut().for_each(|sender| sender.produce(START));
    while let Some(sender) = senders.iter_mut().min_by_key(|sender| sender.next_deadline(false))
        && let now = sender.next_deadline(false)
        && sender.due(now, false) == Some(Due::Resend)
    {
        if sender.resend(now, &mut budget) {
            resent.push(now);
        }
    }
    assert_eq!((resent.len(), resent[0]), (400, START + ms(3)));
    let fitting = 8000 / senders[0].message.len();
    assert!(resent.windows(fitting + 1).all(|run| run[fitting].since(run[0]) >= ms(1)));
}
