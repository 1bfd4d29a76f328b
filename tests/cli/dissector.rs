//! The Wireshark plugin, loaded in tshark and held against `decode`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{finish, has_tool, isotest, project_file, skip_unless};
use rstest::rstest;
use serde_json::Value;
use tempfile::TempDir;

const FIELDS: [&str; 14] = [
    "isote.sender",
    "isote.id",
    "isote.number",
    "isote.resend",
    "isote.spc.data",
    "isofast.connection",
    "isofast.idle",
    "isofast.type",
    "isofast.ok",
    "isofast.data",
    "isofast.sequence",
    "isofast.crc.status",
    "isofast.slave_config_signature",
    "isofast.result",
];

/// Every value of each field in one packet.
type Packet = BTreeMap<&'static str, Vec<String>>;

struct Lab {
    folder: TempDir,
    bench: PathBuf,
    capture: PathBuf,
}

impl Lab {
    /// The sample bench on a profile, with a name that would be code if it were not escaped.
    fn new(profile: &str) -> Lab {
        let folder = TempDir::new().unwrap();
        let profile = project_file(&format!("fixtures/profiles/{profile}.yaml"));
        let text = fs::read_to_string(project_file("fixtures/benches/sample.yaml")).unwrap();
        let text = text
            .replace("profile: reference", &format!("profile: {}", profile.display()))
            .replace("id: 17", "id: 17\n        name: '\\\" .. os.exit(9) ]] %s \u{e4}'");
        let (bench, capture) = (folder.path().join("bench.yaml"), folder.path().join("in.pcapng"));
        fs::write(&bench, text).unwrap();
        fs::copy(project_file("fixtures/benches/drive.cfg"), folder.path().join("drive.cfg"))
            .unwrap();
        Lab { folder, bench, capture }
    }

    fn isotest(&self, command: &str) -> Command {
        let mut isotest = isotest();
        isotest.args([command, "--bench"]).arg(&self.bench);
        isotest
    }

    fn record(&self) {
        let options = ["--seed", "1", "--for", "6s", "--outage", "1s+600ms", "--record"];
        finish(self.isotest("simulate").args(options).arg(&self.capture)).exits(0);
    }

    fn decoded(&self) -> Vec<Value> {
        let lines = finish(self.isotest("decode").arg(&self.capture).args(["--format", "jsonl"]));
        lines.exits(0).stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn tshark(&self, options: &[&str]) -> String {
        let plugin = self.folder.path().join("isote.lua");
        finish(self.isotest("dissector").args(["--force", "--out"]).arg(&plugin)).exits(0);
        let mut tshark = Command::new("tshark");
        tshark.env("HOME", self.folder.path()).arg("-nr").arg(&self.capture).args(options);
        let finished = finish(tshark.arg(format!("-Xlua_script:{}", plugin.display()))).exits(0);
        assert!(!finished.stderr.contains("Lua"), "{}", finished.stderr);
        finished.stdout
    }

    fn dissected(&self, passes: &[&str]) -> Vec<Packet> {
        let fields = FIELDS.iter().flat_map(|field| ["-e", field]);
        let options: Vec<&str> =
            fields.chain(["-Tfields", "-Yudp"]).chain(passes.iter().copied()).collect();
        // Newer versions spell booleans out.
        let text = self.tshark(&options).replace("True", "1").replace("False", "0");
        let values = |column: &str| column.split_terminator(',').map(String::from).collect();
        text.lines()
            .map(|line| FIELDS.into_iter().zip(line.split('\t').map(values)).collect())
            .collect()
    }

    /// Flips a bit in the first appearance of a data frame of each connection, late in the capture.
    fn corrupt(&self) {
        let mut file = fs::read(&self.capture).unwrap();
        let messages = self.decoded();
        for (module, from_end) in [(0, 100), (1, 200)] {
            let is_new = |it: &&Value| it["modules"][module]["status"] == "valid";
            let message = messages[messages.len() - from_end..].iter().find(is_new).unwrap();
            let [payload, data] = [&message["payload"], &message["modules"][module]["data"]]
                .map(|text| hex::decode(text.as_str().unwrap()).unwrap());
            let offset = find(&file, &payload) + find(&payload, &data);
            file[offset] ^= 0x10;
        }
        fs::write(&self.capture, file).unwrap();
    }
}

fn find(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

/// What the plugin should show for a line of `decode`.
fn expected(message: &Value) -> Packet {
    let mut packet: Packet = FIELDS.into_iter().map(|field| (field, Vec::new())).collect();
    let mut put = |field, value: &Value| {
        packet.get_mut(field).unwrap().extend(match value {
            Value::Null => None,
            Value::String(text) => Some(text.clone()),
            Value::Bool(set) => Some(u8::from(*set).to_string()),
            number => Some(number.to_string()),
        })
    };
    put("isote.sender", &message["sender"]);
    put("isote.id", &message["isote"]);
    put("isote.number", &message["number"]);
    put("isote.resend", &message["resend"]);
    for module in message["modules"].as_array().unwrap() {
        if module["module"] == "spc" {
            put("isote.spc.data", &module["data"]);
            continue;
        }
        put("isofast.connection", &module["id"]);
        put("isofast.idle", &(module["status"] == "idle").into());
        if module["status"] == "idle" {
            continue;
        }
        put("isofast.type", &module["type"]);
        put("isofast.ok", &module["ok"]);
        put("isofast.data", &module["data"]);
        put("isofast.sequence", &module["sequence"]);
        put("isofast.crc.status", &if module["status"] == "bad" { "bad" } else { "good" }.into());
        let result = module["response"]["result"].as_str().map(|symbol| match symbol {
            "ACCEPTED" => "0x000000af",
            "CONFIG_DIFFER" => "0x00000006",
            other => other,
        });
        put("isofast.result", &result.into());
    }
    packet
}

fn assert_agreement(lab: &Lab, passes: &[&str]) -> Vec<Packet> {
    let (decoded, dissected) = (lab.decoded(), lab.dissected(passes));
    assert_eq!(decoded.len(), dissected.len());
    for (message, packet) in decoded.iter().zip(&dissected) {
        let (mut expected, mut packet) = (expected(message), packet.clone());
        for packet in [&mut expected, &mut packet] {
            // The plugin shows an indication when its fixed part is whole, `decode` when all is.
            packet.remove("isofast.slave_config_signature");
            // They may differ in whether a bad frame has a number at all.
            if packet["isofast.crc.status"].iter().any(|status| status == "bad") {
                packet.remove("isofast.sequence");
            }
        }
        assert_eq!(packet, expected, "frame {}", message["frame"]);
    }
    dissected
}

fn count(packets: &[Packet], field: &str, value: &str) -> usize {
    packets.iter().flat_map(|packet| &packet[field]).filter(|own| *own == value).count()
}

#[rstest]
fn tshark_agrees_with_decode_in_one_pass_and_in_two(
    #[values("reference", "alternative")] profile: &str,
) {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let lab = Lab::new(profile);
    lab.record();
    lab.corrupt();
    for passes in [&[][..], &["-2"]] {
        let packets = assert_agreement(&lab, passes);
        assert_eq!(count(&packets, "isofast.crc.status", "bad"), 2);
        assert_eq!(count(&packets, "isofast.result", "0x000000af"), 4);
        assert_eq!(count(&packets, "isofast.slave_config_signature", "0x1a2b3c4d"), 2);
    }
}

#[rstest]
fn frames_that_depend_on_earlier_ones_show_their_data_unverified(
    #[values("many-habits", "last-piece")] profile: &str,
) {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let lab = Lab::new(profile);
    // The signature of the configuration is then the profile's own.
    let bench = fs::read_to_string(&lab.bench).unwrap();
    fs::write(&lab.bench, bench.replace("signature: 0xA9EA3555", "")).unwrap();
    lab.record();
    for (message, packet) in lab.decoded().iter().zip(lab.dissected(&[])) {
        for field in ["isote.number", "isofast.idle", "isofast.data"] {
            assert_eq!(packet[field], expected(message)[field], "frame {}", message["frame"]);
        }
        assert!(packet["isofast.crc.status"].iter().all(|status| status == "unverified"));
    }
}

#[test]
fn the_independent_recording_dissects_and_filters() {
    if skip_unless(has_tool("tshark"), "tshark") {
        return;
    }
    let lab = Lab { capture: project_file("captures/outage.pcapng"), ..Lab::new("reference") };
    assert_agreement(&lab, &[]);
    let shown = lab.tshark(&["-V", "-Y", "isofast.active_wdt == 0.2 && isofast.open_tmo == 2"]);
    assert_eq!(shown.matches("ActiveWDT (s): 0.2]").count(), 2, "{shown}");
    assert!(shown.contains("\" .. os.exit(9) ]] %s \u{e4}"), "{shown}");
}

#[test]
fn an_existing_file_is_kept() {
    let lab = Lab::new("reference");
    finish(lab.isotest("dissector").arg("--out").arg(&lab.bench)).exits(2).says("--force");
    assert!(fs::read_to_string(&lab.bench).unwrap().contains("valve-station"));
}
