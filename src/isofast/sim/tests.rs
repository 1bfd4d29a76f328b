use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use assert_matches::assert_matches;
use rstest::rstest;

use super::*;
use crate::engine::lab::{Reply, Request};
use crate::engine::time::Time;
use crate::isofast::bench::{Bench, Module, Value, Variable};
use crate::isofast::requirements;
use crate::isofast::wire::{Profile, Role};
use crate::link::{Impairments, Link, Precision};

const TSP1: u16 = 17;
const TSP2: u16 = 4100;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn pair_on(bench: Bench, personality: &'static Personality) -> Pair {
    Pair::new(Device::new(Arc::new(bench), personality, None, 1))
}

fn opened(role: Role) -> Pair {
    let mut pair = pair_on(Bench::sample(role), &PERSONALITIES[0]);
    pair.wait(500);
    pair
}

impl Pair {
    fn wait(&mut self, millis: u64) {
        self.run(ms(millis), &mut |_, _, _| {});
    }

    fn lose(&mut self, millis: u64) {
        self.outages.push(self.now..self.now + ms(millis));
        self.wait(millis);
    }

    fn number(&mut self, variable: Variable, id: u16) -> u64 {
        assert_matches!(self.device.read(variable, id), Ok(Value::Number(number)) => number)
    }

    fn set(&mut self, variable: Variable, id: u16, value: Value) {
        let reply = self.device.serve(self.now, &Request::write(variable, id, value));
        assert_matches!(reply, Reply::Done);
    }

    fn reload(&mut self, change: impl FnOnce(&mut Bench)) -> Reply {
        let mut bench = (*self.device.bench).clone();
        change(&mut bench);
        let request = Request::Reload { variant: "test".into(), bench: Arc::new(bench) };
        self.device.serve(self.now, &request)
    }
}

#[rstest]
fn every_personality_opens_once_and_again_after_an_outage(
    #[values(Role::Master, Role::Slave)] role: Role,
    #[values(Profile::reference(), Profile::alternative())] profile: Arc<Profile>,
    #[values(0, 10)] production_rate: u64,
) {
    for personality in PERSONALITIES {
        let mut bench = Bench { profile: profile.clone(), ..Bench::sample(role) };
        bench.isote[0].production_rate = ms(production_rate);
        if let Module::Isofast(connection) = &mut bench.isote[0].modules[1] {
            let config = connection.slave_config.as_mut().unwrap();
            config.signature = profile.config_signature(&config.bytes);
        }
        let mut pair = pair_on(bench, personality);
        for openings in [1, 2] {
            pair.wait(5500);
            let counts = [TSP1, TSP2].map(|id| pair.number(Variable::ConnectedCount, id));
            assert_eq!(counts, [openings; 2], "{}", personality.name);
            pair.lose(400);
        }
    }
}

#[rstest]
fn data_crosses_and_turns_safe_when_the_watchdog_expires(
    #[values(Role::Master, Role::Slave)] role: Role,
) {
    let mut pair = opened(role);
    let variable = if role == Role::Master { Variable::Inputs } else { Variable::Outputs };
    pair.run_program(Time::NEVER, &mut |_, _, _| {});
    let sent = pair.partner.read(variable, TSP2).unwrap();
    assert_eq!(pair.device.read(variable, TSP2).unwrap(), sent);
    pair.lose(280);
    assert_eq!(pair.device.read(variable, TSP2).unwrap(), sent);
    pair.lose(40);
    assert_matches!(pair.device.read(variable, TSP2), Ok(Value::Data(safe)) if safe.iter().all(|byte| *byte == 0));
}

#[test]
fn the_standard_device_keeps_its_rates_exactly() {
    let (mut pair, mut times) = (opened(Role::Master), Vec::new());
    let start = pair.now;
    pair.run(ms(30), &mut |time, from_device, _| {
        times.extend(from_device.then(|| time.since(start)))
    });
    assert_eq!(times, [0, 6, 10, 16, 20, 26].map(ms));
}

#[test]
fn controls_act_on_a_master() {
    let mut pair = opened(Role::Master);
    pair.set(Variable::Control, TSP1, Value::Number(0x80));
    pair.wait(50);
    assert_eq!([TSP1, TSP2].map(|id| pair.number(Variable::State, id)), [0, 7]);
    pair.set(Variable::StatisticsReset, 0, Value::Number(2));
    pair.set(Variable::IsoteControl, 1, Value::Number(1));
    pair.wait(9000);
    assert_eq!(pair.number(Variable::IsoteSentCount, 1), 0);
    assert_eq!(pair.number(Variable::State, TSP2), 0);
    pair.set(Variable::IsoteControl, 1, Value::Number(0));
    pair.wait(200);
    pair.set(Variable::StatisticsReset, 0, Value::Number(3));
    assert_eq!([TSP1, TSP2].map(|id| pair.number(Variable::ConnectedCount, id)), [0, 1]);
}

#[test]
fn variables_travel_in_spc_bytes() {
    let map = "variables:\n  map:\n    - {variable: state, id: 17, spc: 1, offset: 2}\n    \
               - {variable: control, id: 17, spc: 1, offset: 1}\n";
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/benches");
    let text = std::fs::read_to_string(folder.join("loopback-master.yaml")).unwrap() + map;
    let mut pair = pair_on(Bench::from_yaml("mapped", &text, &folder).unwrap(), &PERSONALITIES[0]);
    for (control, state) in [(0, 7), (0x80, 0)] {
        pair.partner.write(Variable::SpcInputs, 1, &Value::Data(vec![0, control]));
        pair.wait(500);
        assert_eq!(
            pair.partner.read(Variable::SpcOutputs, 1),
            Ok(Value::Data(vec![0, 0, state, 0]))
        );
    }
}

#[test]
fn a_reload_interrupts_only_what_it_must() {
    let mut pair = opened(Role::Master);
    let change_first = |bench: &mut Bench, change: fn(&mut crate::isofast::bench::Isofast)| {
        assert_matches!(&mut bench.isote[0].modules[0], Module::Isofast(first) => change(first));
    };
    let longer = pair.reload(|bench| change_first(bench, |first| first.input_bytes += 1));
    assert_matches!(longer, Reply::Rejected(_));
    assert_matches!(pair.reload(|bench| bench.isote[0].production_rate = ms(20)), Reply::Done);
    pair.wait(500);
    assert_eq!([TSP1, TSP2].map(|id| pair.number(Variable::State, id)), [7, 7]);
    pair.reload(|bench| change_first(bench, |first| first.active_wdt = ms(400)));
    assert_eq!([TSP1, TSP2].map(|id| pair.number(Variable::State, id)), [4, 7]);
    pair.wait(4500);
    assert_eq!([TSP1, TSP2].map(|id| pair.number(Variable::ConnectedCount, id)), [2, 1]);
    assert_eq!(pair.partner.connection(TSP1).unwrap().slave().unwrap().active_wdt, ms(400));
}

#[test]
fn a_virtual_hook_takes_its_time() {
    let device = Device::new(Arc::new(Bench::sample(Role::Slave)), &PERSONALITIES[0], None, 1);
    let (mut link, mut lab) = in_virtual_time(device, Impairments::default(), ms(30), 1);
    assert!(lab.lacks(&Request::read(Variable::State, TSP1)).is_some());
    let ticket = lab.start(Request::Firmware, link.now());
    for (wait, done) in [(29, false), (1, true)] {
        link.receive(link.now() + ms(wait), Precision::Relaxed, &mut |_| {}).unwrap();
        assert_eq!(lab.poll(ticket, link.now()).is_some(), done);
    }
}

#[test]
fn faults_have_unique_names_and_cover_every_requirement_of_a_device() {
    let names: HashSet<_> = faults().map(|fault| fault.name).collect();
    assert_eq!(names.len(), faults().count());
    let broken: HashSet<_> = faults().flat_map(|fault| fault.breaks).copied().collect();
    let online = requirements::ALL.iter().filter(|rule| rule.checked_offline_by.is_none());
    assert_eq!(broken, online.map(|rule| rule.id).collect());
    assert!(find_fault("watchdog_lat").unwrap_err().to_string().contains("watchdog-late"));
}

#[test]
fn no_fault_crashes_or_stalls_the_simulation() {
    for fault in faults() {
        for &role in fault.roles {
            let bench = Arc::new(Bench::sample(role));
            let mut pair = Pair::new(Device::new(bench, &PERSONALITIES[0], Some(fault), 1));
            let end = pair.now + ms(900);
            pair.wait(500);
            pair.lose(400);
            assert_eq!(pair.now, end, "{}", fault.name);
        }
    }
}
