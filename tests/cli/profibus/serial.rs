//! The commands that use a port.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use super::{Lab, Running, assert_begin_with};

#[test]
fn a_slave_is_judged_over_a_pseudo_terminal() {
    let lab = Lab::new("slave");
    let _slave = Running::until_it_says("ready", &mut lab.command("simulate --fault ignores-fcs"));
    let ids = [
        "slave.start.plain",
        "slave.data.special-outputs.all-ones",
        "slave.tsdr.default",
        "slave.damage.ignored.fcs",
    ];
    assert_begin_with(
        &lab.verdicts(&ids),
        &["pass", "pass", "skipped: this link has no bit timing", "fail: FDL-8"],
    );

    lab.change("configuration: 10 20", "configuration: 11 20");
    lab.run("doctor").exits(3).says("Get_Cfg gives [10 20]");
    lab.change("station: 8, cycle_time: 100ms", "station: 9, patience: 100ms, cycle_time: 20ms");
    lab.run("doctor").exits(3).says("station 8 answers instead");
}

#[test]
fn the_harness_does_not_send_on_a_bus_that_has_a_master() {
    let lab = Lab::new("master");
    let _master = Running::until_it_says("ready", &mut lab.command("simulate"));
    lab.run("decode line --for 1s --save heard.pcapng").exits(0).says("Slave_Diag");
    lab.run("check heard.pcapng").exits(3).says("requests but no answers");
    assert_begin_with(&lab.verdicts(&["master.start.order"]), &["pass"]);

    lab.change("role: master", "role: slave");
    assert_begin_with(
        &lab.verdicts(&["slave.start.plain"]),
        &["error: this bus has a master, at station 2"],
    );
}

#[test]
fn a_serial_server_may_echo_split_and_add_noise() {
    let lab = Lab::new("slave");
    let _slave = Running::until_it_says("ready", &mut lab.command("simulate"));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    lab.change("port: line", &format!("port: 'tcp://{}'", listener.local_addr().unwrap()));
    let line = File::options().read(true).write(true).open(lab.path("line")).unwrap();
    thread::spawn(move || {
        let (client, mut buffer) = (listener.accept().unwrap().0, [0; 256]);
        client.set_nodelay(true).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut buffer = [0; 256];
                while let Ok(count @ 1..) = (&client).read(&mut buffer) {
                    (&client)
                        .write_all(&buffer[..count])
                        .and((&line).write_all(&buffer[..count]))
                        .ok();
                }
            });
            while let Ok(count @ 1..) = (&line).read(&mut buffer) {
                for piece in [&[0x00, 0xFF][..]].into_iter().chain(buffer[..count].chunks(8)) {
                    (&client).write_all(piece).ok();
                    thread::sleep(Duration::from_millis(16));
                }
            }
        });
    });
    assert_begin_with(
        &lab.verdicts(&["slave.data.outputs", "slave.damage.ignored.fcs"]),
        &["pass", "pass"],
    );
}

#[test]
fn a_missing_port_is_named_with_its_fix() {
    Lab::new("slave").run("run").exits(3).says("/dev/serial/by-id");
}
