//! The client against pymodbus, an independent server.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use assert_matches::assert_matches;

use super::*;
use crate::isofast::bench::Value::{Data, Number};
use crate::isofast::bench::{Bench, Variable};

const SERVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tools/modbus_server.py");

struct Server(Child);

impl Server {
    fn start(port: u16) -> Server {
        let mut command = Command::new("python3");
        command.args([SERVER, &port.to_string()]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut server = Server(command.spawn().unwrap());
        let mut line = String::new();
        BufReader::new(server.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Skips as the command-line tests do, whose support module a unit test cannot reach.
fn pymodbus_is_missing() -> bool {
    let import = ["-c", "from pymodbus.simulator import SimDevice"];
    let missing =
        !Command::new("python3").args(import).output().is_ok_and(|it| it.status.success());
    if missing {
        assert!(std::env::var_os("ISOTEST_NO_SKIPS").is_none(), "this test needs pymodbus");
        std::io::stderr()
            .write_all(b"\n*** SKIPPED the Modbus test: it needs pymodbus ***\n")
            .unwrap();
    }
    missing
}

fn lab(port: u16, settings: &str) -> Box<dyn Lab + Send> {
    let text = format!(
        "version: 1
device: {{role: master, address: 127.0.0.1, cycle_time: 10ms}}
harness: {{address: 127.0.0.2}}
isote:
  - id: 1
    production_rate: 10ms
    modules:
      - {{type: isofast, index: 1, id: 17, format: TSP2, input_bytes: 301, output_bytes: 301,
         active_wdt: 1s, open_tmo: 2s, slave_config_signature: 1}}
hooks: {{read: echo 99}}
variables:
  modbus: {{address: '127.0.0.1:{port}', unit: 7, {settings}}}
  map:
    - {{variable: state, id: 17, input_register: 5, byte: low}}
    - {{variable: sequence_no, id: 17, input_register: 2}}
    - {{variable: inputs, id: 17, input_register: 0}}
    - {{variable: outputs, id: 17, holding_register: 10}}
    - {{variable: control, id: 17, holding_register: 1}}
    - {{variable: bad_receive_count, id: 17, holding_register: 0}}
    - {{variable: ok_bit_master, id: 17, coil: 9}}
    - {{variable: ok_bit_slave, id: 17, discrete_input: 3}}
    - {{variable: last_diag, id: 17, input_register: 9000}}"
    );
    open(Arc::new(Bench::from_yaml("modbus", &text, Path::new("")).unwrap())).unwrap()
}

fn read(lab: &mut dyn Lab, variable: Variable) -> Reply {
    ask(lab, Request::read(variable, 17)).reply
}

#[test]
fn variables_live_in_registers_and_coils() {
    if pymodbus_is_missing() {
        return;
    }
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let server = Server::start(port);
    let high = &mut *lab(port, "timeout: 20s");
    let low = &mut *lab(port, "timeout: 20s, word_order: low_first");
    assert_eq!(read(high, Variable::State), Reply::Value(Number(5)));
    assert_eq!(read(high, Variable::SequenceNo), Reply::Value(Number(0x1002_1003)));
    assert_eq!(read(low, Variable::SequenceNo), Reply::Value(Number(0x1003_1002)));
    assert_eq!(read(high, Variable::OkBitSlave), Reply::Value(Number(1)));
    let registers = (0x1000..).flat_map(u16::to_be_bytes).take(301).collect();
    assert_eq!(read(low, Variable::Inputs), Reply::Value(Data(registers)));
    assert_eq!(read(high, Variable::ConnectedCount), Reply::Value(Number(99)), "from the hook");
    assert_matches!(read(high, Variable::LastDiag), Reply::Failed(why) if why.contains("counts from 0"));

    for (variable, value) in [
        (Variable::Outputs, Data((0..301).map(|n| (n % 251) as u8).collect())),
        (Variable::OkBitMaster, Number(1)),
        (Variable::BadReceiveCount, Number(0x0011_0080)),
    ] {
        assert_eq!(ask(low, Request::write(variable, 17, value.clone())).reply, Reply::Done);
        assert_eq!(read(low, variable), Reply::Value(value));
    }
    assert_eq!(
        read(high, Variable::Control),
        Reply::Value(Number(0x11)),
        "the high word is second"
    );
    let too_large = Request::write(Variable::Control, 17, Number(1 << 16));
    assert_matches!(ask(high, too_large).reply, Reply::Failed(why) if why.contains("has no room"));

    drop(server);
    assert_matches!(read(low, Variable::State), Reply::Failed(why) if why.contains("refused"));
    let _restarted = Server::start(port);
    assert_eq!(read(high, Variable::Control), Reply::Value(Number(0)), "it reconnects unasked");
}

#[test]
fn a_mute_server_runs_into_the_time_limit() {
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut lab = lab(mute.local_addr().unwrap().port(), "timeout: 50ms");
    assert_matches!(read(&mut *lab, Variable::State), Reply::Failed(why) if why.contains("no answer in 50 ms: check `variables.modbus.unit`"));
    let to_input = Request::write(Variable::State, 17, Number(0));
    assert!(lab.lacks(&to_input).unwrap().contains("cannot serve a write"));
}
