//! The example script for a lab PC.

use std::os::unix::process::CommandExt;

use super::*;

fn night(desk: &Desk, options: &str) -> Command {
    let path = format!("{}:/usr/bin:/bin", Path::new(BINARY).parent().unwrap().display());
    let mut night = Command::new("sh");
    night
        .current_dir(&desk.0)
        .env("PATH", path)
        .arg(project_file("docs/examples/isotest-nightly.sh"));
    night.args(format!("runs --simulated --filter {FILTER} {options} --bench").split(' '));
    night.arg(project_file(BENCH));
    night
}

#[test]
fn each_night_is_compared_with_the_last() {
    let desk = Desk::new();
    desk.run("--out runs/yesterday").exits(0);
    std::os::unix::fs::symlink("yesterday", desk.path("runs/latest")).unwrap();
    finish(&mut night(&desk, FAULT)).exits(1).says("new failure  slave.");
    let failed = desk.tests("runs/latest", "fail");
    assert!(desk.read("runs/trends.html").contains(text(&failed[0]["id"])));
}

#[rstest]
#[case::the_script_alone("")]
#[case::its_process_group("-")]
fn a_stopped_night_keeps_its_reports_and_is_no_baseline(#[case] sign: &str) {
    let desk = Desk::new();
    // The soak comes last, and outlasts this test even in simulated time.
    let mut night = night(&desk, &format!("{FAULT} --filter slave.soak --set duration=5h"));
    let mut script = night.process_group(0).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(script.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains("FAIL")).unwrap();
    let kill = format!("kill -s TERM -- {sign}{}", script.id());
    finish(Command::new("sh").args(["-c", &kill])).exits(0);
    let last = lines.last().unwrap();
    assert_eq!(script.wait().unwrap().code(), Some(1));
    assert!(desk.path(last.strip_prefix("report: ").unwrap()).is_file());
    assert!(desk.path("runs/trends.html").is_file() && !desk.path("runs/latest").exists());
}
