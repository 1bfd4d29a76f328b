//! The client against servers that depart from the usual.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rstest::rstest;

use super::*;
use crate::isofast::bench::Value::{Data, Number};
use crate::isofast::bench::{Bench, Variable};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    None,
    BusyAtFirst,
    /// Answers everything with this exception.
    Exception(u8),
    Lacks(u8),
    AnswersAsUnitZero,
    AnswersAsTransactionZero,
    AnswersTwice,
    ClosesAfterEachReply,
    ReadsEightAtMost,
    SpeaksHttp,
}

/// All four tables show these registers. A coil is a register's lowest bit.
type Registers = Arc<Mutex<[u16; 64]>>;

fn answer(quirk: Quirk, earlier: usize, request: &[u8], registers: &mut [u16]) -> Vec<u8> {
    let word = |at: usize| u16::from_be_bytes([request[at], request[at + 1]]);
    let (function, address, count) = (request[0], usize::from(word(1)), usize::from(word(3)));
    let exception = |code| vec![function | 0x80, code];
    match (quirk, function) {
        (Quirk::BusyAtFirst, _) if earlier < 3 => return exception(6),
        (Quirk::Exception(code), _) => return exception(code),
        (Quirk::Lacks(lacking), _) if lacking == function => return exception(1),
        (Quirk::ReadsEightAtMost, 3 | 4) if count > 8 => return exception(3),
        (_, 1 | 2) => return vec![function, 1, registers[address] as u8 & 1],
        (_, 3 | 4) => {
            let bytes = registers[address..][..count].iter().flat_map(|it| it.to_be_bytes());
            return [function, 2 * count as u8].into_iter().chain(bytes).collect();
        }
        (_, 5) => registers[address] = word(3) >> 15,
        (_, 6) => registers[address] = word(3),
        (_, 15) => registers[address] = request[6].into(),
        _ => (0..count).for_each(|n| registers[address + n] = word(6 + 2 * n)),
    }
    request[..5].to_vec()
}

fn serve(mut client: TcpStream, quirk: Quirk, registers: &Registers) {
    let mut header = [0; 7];
    for earlier in 0.. {
        let Ok(()) = client.read_exact(&mut header) else { return };
        let mut request = vec![0; usize::from(header[5]) - 1];
        client.read_exact(&mut request).unwrap();
        let reply = answer(quirk, earlier, &request, &mut *registers.lock().unwrap());
        header[5] = reply.len() as u8 + 1;
        match quirk {
            Quirk::AnswersAsUnitZero => header[6] = 0,
            Quirk::AnswersAsTransactionZero => header[..2].fill(0),
            Quirk::SpeaksHttp => header = *b"HTTP/1.",
            _ => {}
        }
        let times = if quirk == Quirk::AnswersTwice { 2 } else { 1 };
        client.write_all(&[&header[..], &reply].concat().repeat(times)).ok();
        if quirk == Quirk::ClosesAfterEachReply {
            return;
        }
    }
}

/// A lab with these entries of `variables.map`, and the registers of its server.
fn lab(quirk: Quirk, settings: &str, map: &[&str]) -> (Box<dyn Lab + Send>, Registers) {
    let (listener, registers) = (TcpListener::bind("127.0.0.1:0").unwrap(), Mutex::new([0; 64]));
    let (address, registers) = (listener.local_addr().unwrap(), Arc::new(registers));
    let served = registers.clone();
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|it| serve(it, quirk, &served))
    });
    let map: Vec<String> =
        map.iter().map(|entry| format!("{{id: 17, variable: {entry}}}")).collect();
    let text = format!(
        "version: 1
device: {{role: master, address: 127.0.0.1, cycle_time: 10ms}}
harness: {{address: 127.0.0.2}}
isote:
  - id: 1
    production_rate: 10ms
    modules:
      - {{type: isofast, index: 1, id: 17, format: TSP2, input_bytes: 3, output_bytes: 41,
         active_wdt: 1s, open_tmo: 2s, slave_config_signature: 1}}
variables: {{modbus: {{address: '{address}', {settings}}}, map: [{}]}}",
        map.join(", ")
    );
    let bench = Bench::from_yaml("quirks", &text, Path::new("")).unwrap();
    (open(Arc::new(bench)).unwrap(), registers)
}

fn read(lab: &mut dyn Lab, variable: Variable) -> String {
    ask(lab, Request::read(variable, 17)).reply.to_string()
}

const PATIENT: &str = "timeout: 30s";

#[rstest]
fn values_are_written_and_read_back_despite(
    #[values(
        Quirk::BusyAtFirst,
        Quirk::Lacks(16),
        Quirk::Lacks(5),
        Quirk::AnswersAsUnitZero,
        Quirk::AnswersAsTransactionZero,
        Quirk::AnswersTwice,
        Quirk::ClosesAfterEachReply,
        Quirk::ReadsEightAtMost
    )]
    quirk: Quirk,
) {
    let map =
        ["outputs, holding_register: 10", "control, holding_register: 1", "ok_bit_master, coil: 2"];
    let (mut lab, _) = lab(quirk, PATIENT, &map);
    for (variable, value) in [
        (Variable::Outputs, Data((1..=41).collect())),
        (Variable::Control, Number(0x80)),
        (Variable::Control, Number(0x11)),
        (Variable::OkBitMaster, Number(1)),
    ] {
        assert_eq!(ask(&mut *lab, Request::write(variable, 17, value.clone())).reply, Reply::Done);
        assert_eq!(read(&mut *lab, variable), format!("done: {value}"));
    }
}

#[rstest]
#[case(Quirk::Exception(6), "stayed busy for 1 s: raise `variables.modbus.timeout`")]
#[case(Quirk::Exception(10), "check `variables.modbus.unit`, which is 1")]
#[case(Quirk::Exception(2), "has no input_register 0: check the table and the address")]
#[case(Quirk::Exception(4), "exception 4: see the device's own log")]
#[case(Quirk::Lacks(4), "map state as `holding_register`")]
#[case(Quirk::SpeaksHttp, "does not answer in Modbus TCP: check the port")]
fn a_failure_gets_the_advice_that_fits(#[case] quirk: Quirk, #[case] advice: &str) {
    let settings = if quirk == Quirk::Exception(6) { "timeout: 1s" } else { PATIENT };
    let reply = read(&mut *lab(quirk, settings, &["state, input_register: 0"]).0, Variable::State);
    assert!(reply.starts_with("failed") && reply.contains(advice), "{reply}");
    assert_eq!(reply.contains("counts from 0"), quirk == Quirk::Exception(2));
}

#[rstest]
#[case(Variable::Control, "byte: high", Number(0x80), [0x80AF, 0x1234])]
#[case(Variable::Control, "byte: low", Number(0x80), [0x0780, 0x1234])]
#[case(Variable::OkBitMaster, "bit: 11", Number(1), [0x0FAF, 0x1234])]
#[case(Variable::OkBitMaster, "byte: high, bit: 0", Number(0), [0x06AF, 0x1234])]
#[case(Variable::Inputs, "", Data(vec![1, 2, 3]), [0x0102, 0x0334])]
#[case(Variable::Inputs, "byte: low", Data(vec![1, 2, 3]), [0x0701, 0x0203])]
#[case(Variable::Inputs, "byte_order: little", Data(vec![1, 2, 3]), [0x0201, 0x1203])]
fn a_write_keeps_the_rest_of_its_registers(
    #[case] variable: Variable,
    #[case] keys: &str,
    #[case] value: crate::engine::bench::Value,
    #[case] expected: [u16; 2],
) {
    let (mut lab, registers) =
        lab(Quirk::None, PATIENT, &[&format!("{variable}, holding_register: 0, {keys}")]);
    registers.lock().unwrap()[..2].copy_from_slice(&[0x07AF, 0x1234]);
    assert_eq!(ask(&mut *lab, Request::write(variable, 17, value.clone())).reply, Reply::Done);
    assert_eq!(registers.lock().unwrap()[..2], expected);
    assert_eq!(read(&mut *lab, variable), format!("done: {value}"));
}

#[rstest]
#[case(Variable::State, "", &[0x07AF_0000], "add `byte: high`")]
#[case(Variable::State, ", byte: high", &[0x07AF_0000], "done: 7")]
#[case(Variable::State, ", byte: low", &[0x07AF_0000], "check its `byte`")]
#[case(Variable::LastDiag, "", &[0x07AF_0000], "`byte: high` or `byte: low`")]
#[case(Variable::OkBitSlave, "", &[0xFFFF_0000], "done: 1")]
#[case(Variable::OkBitSlave, "", &[0x0A06_0000], "add `bit`")]
#[case(Variable::BadReceiveCount, "", &[0, 0x0001_0000], "`word_order: low_first`")]
#[case(Variable::ConnectedCount, "", &[0x0003_0000], "`word_order: low_first`")]
#[case(Variable::SequenceNo, "", &[0x5678_1234, 0x5681_1234, 0x5681_1234], "`word_order: low_first`")]
#[case(Variable::BadReceiveCount, "", &[0, 0x0000_0200], "add `byte_order: little`")]
#[case(Variable::BadReceiveCount, "", &[0, 0x0100_0000], "modbus`, and add `byte_order: little`")]
#[case(Variable::BadReceiveCount, "", &[0xFFFF, 0x1_0000], "done: 65536")]
#[case(Variable::BadReceiveCount, "", &[0xFFFF_FFFF, 0, 0x2_0000], "done: 131072")]
#[case(Variable::SequenceNo, "", &[0x1234_5678, 0x9ABC_DEF0], "done: 2596069104")]
fn an_impossible_value_names_the_likely_key(
    #[case] variable: Variable,
    #[case] keys: &str,
    #[case] contents: &[u32],
    #[case] expected: &str,
) {
    let (mut lab, registers) =
        lab(Quirk::None, PATIENT, &[&format!("{variable}, input_register: 0{keys}")]);
    let mut reply = String::new();
    for content in contents {
        registers.lock().unwrap()[..2].copy_from_slice(&[(content >> 16) as u16, *content as u16]);
        reply = read(&mut *lab, variable);
    }
    assert!(reply.contains(expected), "{reply}");
}
