//! The benches that the tests run on.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use super::ms;
use crate::engine::time::spell;
use crate::isofast::bench::{Bench, ConfigFile, Isofast, Module, SlaveConfig};
use crate::isofast::suite::names::{MANUAL_ACTIVE_WDT, MANUAL_OPEN_TMO};
use crate::isofast::wire::{Profile, Role};

fn connections(bench: &mut Bench) -> impl Iterator<Item = &mut Isofast> {
    let modules = bench.isote.iter_mut().flat_map(|isote| &mut isote.modules);
    modules.filter_map(|module| match module {
        Module::Isofast(connection) => Some(connection),
        Module::Spc(_) => None,
    })
}

fn configuration(profile: &Profile, length: usize) -> SlaveConfig {
    let bytes = |salt: usize| (0..length).map(|i| (i * 7 + salt) as u8).collect::<Vec<u8>>();
    let other =
        |salt| Some(ConfigFile { file: format!("{salt}.cfg").into(), bytes: bytes(salt).into() });
    let signature = profile.config_signature(&bytes(3));
    SlaveConfig {
        file: "3.cfg".into(),
        bytes: bytes(3).into(),
        signature,
        refused: other(4),
        alternative: other(5),
    }
}

/// The sample, with everything added that a test can ask for.
pub fn complete(device: Role, profile: std::sync::Arc<Profile>) -> Bench {
    let mut bench = Bench::sample(device);
    bench.device.active_wdt_range = Some(MANUAL_ACTIVE_WDT);
    bench.device.open_tmo_range = Some(MANUAL_OPEN_TMO);
    bench.harness.spare_address = Some([192, 168, 0, 11].into());
    for connection in connections(&mut bench).filter(|connection| connection.slave_config.is_some())
    {
        connection.slave_config = Some(configuration(&profile, 100));
    }
    Bench { profile, ..bench }
}

fn parse(device: Role, cycle: Duration, isote: &str) -> Bench {
    let text = format!(
        "version: 1\nname: made\ndevice: {{role: {device}, address: '127.0.0.2:7400', cycle_time: {}, allow_outputs: true}}\n\
         harness: {{address: '127.0.0.1:7390'}}\nisote:\n{isote}",
        spell(cycle)
    );
    Bench::from_yaml("made.yaml", &text, Path::new("")).unwrap_or_else(|error| panic!("{error}"))
}

/// This many IsoTE connections, each with one ISOfast connection and a resend of `bytes` of data.
pub fn many(device: Role, count: u16, bytes: usize) -> Bench {
    let mut text = String::new();
    for id in 1..=count {
        writeln!(text, "- {{id: {id}, production_rate: 10ms, resends: 1, rate: 6ms, modules: [{{type: isofast, index: 0, id: {id}, format: TSP2, input_bytes: {bytes}, output_bytes: {bytes}, active_wdt: 200ms, open_tmo: 2s, slave_config_signature: 7}}]}}").unwrap();
    }
    parse(device, ms(10), &text)
}

/// Resends beyond the cap, frames of the greatest length, and the largest configuration.
pub fn large(device: Role) -> Bench {
    let mut bench = many(device, 13, 1238);
    let config = configuration(&bench.profile, 65_000);
    connections(&mut bench).next().unwrap().slave_config = Some(config);
    bench
}

/// Formats, lengths from 1 byte, rates, and ActiveWDT from 1 ms, always with room for the tests.
pub fn random(device: Role, seed: u64) -> Bench {
    let mut random = fastrand::Rng::with_seed(seed);
    let us = Duration::from_micros;
    let paces = [
        (us(50), 0),
        (ms(1), 1),
        (ms(2), 5),
        (ms(5), 0),
        (ms(10), 10),
        (ms(20), 8),
        (ms(5), 30),
        (ms(25), 25),
    ];
    let (cycle, rate) = paces[seed as usize % paces.len()];
    let period = ms(rate).max(cycle);
    let (mut text, mut id) = (String::new(), random.u16(1..1000));
    for isote in 0..random.u16(1..=2) {
        let resends = if rate < 5 { 0 } else { random.u64(0..3) };
        writeln!(
            text,
            "- id: {}\n  production_rate: {rate}ms\n  resends: {resends}\n  rate: {}ms\n  modules:",
            7 + 300 * isote,
            rate / (resends + 1) + 1
        )
        .unwrap();
        for index in 0..random.u32(1..=3) {
            id += random.u16(1..170);
            if index == 1 && random.bool() {
                writeln!(text, "  - {{type: spc, index: {index}, id: {id}, input_bytes: {}, output_bytes: {}}}", random.usize(2..20), random.usize(2..20)).unwrap();
                continue;
            }
            let (format, most) = if random.bool() { ("TSP1", 16) } else { ("TSP2", 60) };
            let [inputs, outputs] =
                [(); 2].map(|()| if random.u8(..4) == 0 { 1 } else { random.usize(1..=most) });
            let wdt = (period * random.u32(12..30)).as_millis().max(1);
            writeln!(text, "  - {{type: isofast, index: {index}, id: {id}, format: {format}, input_bytes: {inputs}, output_bytes: {outputs}, active_wdt: {wdt}ms, open_tmo: {}s, slave_config_signature: {}}}", random.u8(2..4), random.u32(..)).unwrap();
        }
    }
    let mut bench = parse(device, cycle, &text);
    if random.bool() {
        bench.profile = Profile::alternative();
    }
    bench.device.allow_outputs = random.u8(..4) > 0;
    let profile = bench.profile.clone();
    for connection in connections(&mut bench) {
        connection.slave_config =
            random.bool().then(|| configuration(&profile, random.usize(1..30)));
    }
    bench
}
