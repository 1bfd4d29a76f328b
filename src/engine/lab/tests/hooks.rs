use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use assert_matches::assert_matches;
use rstest::rstest;
use tempfile::TempDir;

use super::*;
use crate::engine::bench::Hook;
use crate::engine::yaml::Span;
use crate::isofast::bench::{Bench, Module, Value, Variable};
use crate::isofast::wire::Role;

const STATE: Request = Request::Read { variable: Variable::State.info(), id: 17 };
const INPUTS: Request = Request::Read { variable: Variable::Inputs.info(), id: 17 };

/// A lab in a folder of its own, whose every hook is `command`.
fn lab_with(command: &str, timeout: Option<Duration>) -> (Box<dyn Lab + Send>, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let mut bench = Bench::sample(Role::Master);
    bench.path = Some(folder.path().join("bench.yaml"));
    let hooks = &mut bench.hooks;
    for hook in [
        &mut hooks.reset,
        &mut hooks.reload,
        &mut hooks.read,
        &mut hooks.write,
        &mut hooks.firmware,
    ] {
        *hook = Some(Hook { command: command.to_owned(), timeout: timeout.map(Span) });
    }
    (open(Arc::new(bench)).unwrap(), folder)
}

fn pid_in(file: &Path) -> u32 {
    eventually(|| fs::read_to_string(file).ok()?.trim().parse().ok())
}

fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[rstest]
#[case("true", Request::Reset, "done")]
#[case(r"printf ' 0x07\r\n'", STATE, "done: 7")]
#[case("echo 1967", STATE, "failed: the read hook printed 1967, where state is at most 7")]
#[case("echo 0102A0ff", INPUTS, "done: 0102a0ff")]
#[case(r"printf 'v1.2\033[0m\n'", Request::Firmware, "done: v1.2\u{fffd}[0m")]
#[case("echo busy >&2; exit 10", Request::Reset, "rejected: the device rejected `reset` (busy)")]
#[case("exit 11", STATE, "unsupported: this lab cannot do `read state 17`")]
#[case("echo 7; exit 1", STATE, "failed: the read hook exited with 1")]
#[case("./absent", Request::Reset, "failed: the reset hook exited with 127")]
#[case("kill -9 $$", Request::Reset, "failed: the reset hook died of signal 9")]
#[case("echo open", STATE, "failed: the read hook printed `open`")]
#[case("true", STATE, "failed: the read hook printed nothing")]
#[case("echo 01", INPUTS, "failed: the read hook printed 1 bytes, where inputs of 17 has 4")]
fn exit_code_and_output_make_the_reply(
    #[case] command: &str,
    #[case] request: Request,
    #[case] expected: &str,
) {
    let (mut lab, _folder) = lab_with(command, None);
    let reply = ask(&mut *lab, request).reply.to_string();
    assert!(reply.starts_with(expected), "{reply}");
}

#[test]
fn requests_run_in_order_in_the_benchs_folder_with_values_in_the_environment() {
    let command = r#"echo "$ISOTEST_VARIABLE/$ISOTEST_ID/$ISOTEST_VALUE/$ISOTEST_VARIANT" >> log"#;
    let (mut lab, folder) = lab_with(command, None);
    let value = Value::Data(vec![0, 0xab]);
    let first = lab.start(Request::write(Variable::Outputs, 17, value), Time(0));
    let bench = Arc::new(Bench::sample(Role::Master));
    ask(&mut *lab, Request::Reload { variant: "$(echo no)".into(), bench });
    assert_eq!(lab.poll(first, Time(0)).unwrap().reply, Reply::Done);
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    assert_eq!(log, "outputs/17/00ab/\n///$(echo no)\n");
}

#[test]
fn a_reload_hook_gets_a_whole_bench_that_lasts_as_long_as_the_lab() {
    let (mut lab, _folder) = lab_with(r#"printf %s "$ISOTEST_CONFIG""#, None);
    let mut changed = Bench::sample(Role::Master);
    let Module::Isofast(connection) = &mut changed.isote[0].modules[1] else { panic!() };
    connection.active_wdt = Duration::from_millis(450);
    connection.slave_config.as_mut().unwrap().bytes = Arc::from(*b"not on disk");
    let path =
        ask(&mut *lab, Request::Reload { variant: "v".into(), bench: Arc::new(changed) }).stdout;

    let written = Bench::load(Path::new(&path)).unwrap();
    let (_, connection) = written.connections().nth(1).unwrap();
    assert_eq!(connection.active_wdt, Duration::from_millis(450));
    assert_eq!(&*connection.slave_config.as_ref().unwrap().bytes, b"not on disk");
    drop(lab);
    assert!(!Path::new(&path).exists());
}

#[test]
fn a_hook_out_of_time_loses_its_whole_process_group() {
    let (mut lab, folder) =
        lab_with("sleep 600 & echo $! > pid; echo waiting; wait", Some(Duration::from_secs(2)));
    let completion = ask(&mut *lab, Request::Reset);
    assert_matches!(completion.reply, Reply::Failed(why) if why.contains("raise its `timeout`"));
    assert_eq!(completion.stdout, "waiting\n");
    let child = pid_in(&folder.path().join("pid"));
    eventually(|| (!is_alive(child)).then_some(()));
}

#[test]
fn dropping_the_lab_kills_a_running_hook() {
    let (mut lab, folder) = lab_with("sleep 600 & echo $! > pid; wait", None);
    lab.start(Request::Reset, Time(0));
    let child = pid_in(&folder.path().join("pid"));
    assert!(is_alive(child));
    drop(lab);
    eventually(|| (!is_alive(child)).then_some(()));
}

#[test]
fn a_daemon_outlives_its_hook_and_the_lab_and_can_still_print() {
    let daemon = "for _ in $(seq 600); do [ -e go ] && break; sleep 0.1; done; \
                  head -c 300000 /dev/zero && echo late >&2 && touch survived";
    let (mut lab, folder) = lab_with(&format!("({daemon}) & echo started"), None);
    let completion = ask(&mut *lab, Request::Reset);
    assert_eq!((completion.reply, &*completion.stdout), (Reply::Done, "started\n"));
    drop(lab);
    fs::write(folder.path().join("go"), "").unwrap();
    eventually(|| folder.path().join("survived").exists().then_some(()));
}

#[test]
fn a_flood_of_output_keeps_its_two_ends() {
    let (mut lab, _folder) = lab_with("seq 300000; seq 300000 >&2", None);
    let Completion { reply, stdout, stderr } = ask(&mut *lab, Request::Reset);
    assert_eq!(reply, Reply::Done);
    assert_eq!(stdout, stderr);
    assert!(stdout.starts_with("1\n2\n") && stdout.ends_with("\n300000\n"));
    assert!(stdout.len() < 33 * 1024 && stdout.contains("bytes left out"));
}

#[test]
fn endless_output_does_not_put_off_the_time_limit() {
    let (mut lab, _folder) = lab_with("yes", Some(Duration::from_millis(200)));
    assert_matches!(ask(&mut *lab, Request::Reset).reply, Reply::Failed(why) if why.contains("killed"));
}

#[test]
fn a_lab_says_what_it_lacks() {
    let mut bare = open(Arc::new(Bench::sample(Role::Master))).unwrap();
    assert!(bare.lacks(&STATE).unwrap().contains("add a `read` hook"));
    assert_matches!(ask(&mut *bare, Request::Reset).reply, Reply::Unsupported(_));

    let (hooked, _folder) = lab_with("true", None);
    assert_eq!(hooked.lacks(&STATE), None);
    let minimum = Request::read(Variable::ResponseTimeMin, 17);
    assert!(hooked.lacks(&minimum).unwrap().contains("under `variables:`"));
}
