//! Stock Wireshark as the judge of our CRCs.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::support::{finish, has_tool, isotest, results, skip_unless};

/// What tshark says of one safety message.
pub struct Message {
    pub is_injected: bool,
    /// Which CRCs it checked, such as `s3 s5`.
    pub crcs: String,
    pub is_correct: bool,
    pub has_data: bool,
}

/// The safety messages in all captures of a run.
pub fn safety_messages(run: &Path) -> Vec<Message> {
    const CRCS: [&str; 4] = ["s1", "s2", "s3", "s5"];
    let mut captures: Vec<_> =
        run.join("captures").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    captures.sort();
    let merged = run.join("all.pcapng");
    finish(Command::new("mergecap").args(["-a", "-w"]).arg(&merged).args(captures)).exits(0);
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(merged).args([
        "-Y",
        "cipsafety",
        "-T",
        "fields",
        "-e",
        "frame.comment",
        "-e",
        "cipsafety.data",
    ]);
    tshark.args(CRCS.iter().flat_map(|crc| ["-e".into(), format!("cipsafety.crc_{crc}.status")]));
    let message = |line: &str| {
        let fields: Vec<&str> = line.split('\t').collect();
        let checked = CRCS.iter().zip(&fields[2..]).filter(|(_, status)| !status.is_empty());
        Message {
            is_injected: fields[0].contains("wrong on purpose"),
            crcs: checked.clone().map(|(crc, _)| *crc).collect::<Vec<_>>().join(" "),
            is_correct: checked.clone().count() > 0
                && checked.clone().all(|(_, status)| status.split(',').all(|it| it == "1")),
            has_data: !fields[1].is_empty(),
        }
    };
    finish(&mut tshark).exits(0).stdout.lines().map(message).collect()
}

#[test]
fn tshark_confirms_the_demos_crcs_in_all_four_formats() {
    if skip_unless(has_tool("tshark") && has_tool("mergecap"), "tshark") {
        return;
    }
    let run = tempfile::tempdir().unwrap();
    let demo = finish(
        isotest().args(["demo", "--protocol", "cip-safety", "--force", "--out"]).arg(run.path()),
    );
    assert!(matches!(demo.code, 0 | 3), "{demo:?}");
    let tests = results(run.path())["tests"].as_array().unwrap().clone();
    assert!(tests.iter().filter(|test| test["verdict"] == "pass").count() > 25, "{demo:?}");

    let messages = safety_messages(run.path());
    assert!(messages.iter().all(|it| it.is_correct != it.is_injected));
    assert!(messages.iter().any(|it| it.is_injected));
    let formats: BTreeSet<&str> =
        messages.iter().filter(|it| it.has_data).map(|it| it.crcs.as_str()).collect();
    assert_eq!(formats, ["s1 s2", "s1 s3", "s5", "s3 s5"].into());
}
