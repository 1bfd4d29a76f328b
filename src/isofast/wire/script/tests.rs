//! Scripts as labs write them: the manual's example, and mistakes in it.

use std::fs;
use std::sync::Arc;

use rstest::rstest;
use tempfile::TempDir;

use crate::engine::yaml::FileError;
use crate::isofast::wire::{Field, Format, Frame, FrameType, Profile, Role, Settings};

fn example() -> &'static str {
    let manual = include_str!("../../../../docs/isofast/profile-script.md");
    manual.split("```lua\n").nth(1).unwrap().split("```").next().unwrap()
}

/// The reference profile, with `script` in place of its frame formats.
fn load(script: &str) -> Result<Arc<Profile>, FileError> {
    let reference = String::from_utf8(Profile::reference().source_bytes().to_vec()).unwrap();
    let [head, tail] = ["types:", "indication:"].map(|key| reference.find(key).unwrap());
    let text = format!("{}script: it.lua\n{}", &reference[..head], &reference[tail..]);
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("it.lua"), script).unwrap();
    fs::write(folder.path().join("it.yaml"), text).unwrap();
    Profile::load(&folder.path().join("it.yaml"))
}

#[test]
fn the_manuals_example_makes_frames_whose_fields_are_found() {
    let codec = load(example()).unwrap().frame_codec(Format::Tsp1, 2);
    let mut bytes = [0; 8];
    codec.encode(&Frame::new(17, FrameType::DataOut, 0x105, &[0xAB, 0xCD]), &mut bytes);
    assert_eq!(bytes[..6], [4, 0, 17, 5, 0xAB, 0xCD]);
    assert!(codec.verify(&bytes, 17, 0x105).is_ok());
    assert!(codec.verify(&bytes, 17, 0x205).is_err());
    let fields = [Field::Ok, Field::ConnectionId, Field::Sequence, Field::Data, Field::Crc];
    assert_eq!(fields.map(|field| codec.bits(field).len()), [1, 16, 8, 16, 16]);
}

#[rstest]
#[case::plain(&[])]
#[case::reversed(&[(".. frame.data", ".. frame.data:reverse()"), ("(5, -3)", "(5, -3):reverse()")])]
#[case::inverted_ok_bit(&[("and 0x80 or 0", "and 0 or 0x80"), ("0x80 ~= 0", "0x80 == 0")])]
fn a_data_frame_is_read_right_wherever_a_script_puts_its_data(#[case] edits: &[(&str, &str)]) {
    let script = edits.iter().fold(example().to_owned(), |text, (old, new)| {
        assert!(text.contains(old));
        text.replace(old, new)
    });
    let mut session = load(&script).unwrap().session(&Settings::sample(Format::Tsp1, 2));
    let mut bytes = [0; 8];
    session.join(Role::Master, &bytes);
    for ok in [false, true] {
        let sent = Frame { ok, ..Frame::new(1, FrameType::DataOut, 0, &[0xAB, 0xCD]) };
        session.encode(Role::Master, &sent, &mut bytes);
        assert_eq!(session.verify(Role::Master, &bytes, |_| Some(0)), Some(sent));
        assert_eq!(session.verify(Role::Master, &bytes, |_| Some(1)), None);
        bytes[4] ^= 1;
        assert_eq!(session.verify(Role::Master, &bytes, |_| Some(0)), None);
    }
}

#[rstest]
#[case("local x = = 1", "unexpected symbol")]
#[case("io.open('file')", "global 'io'")]
#[case("os.execute('true')", "global 'os'")]
#[case("require('socket')", "global 'require'")]
#[case("load('return 1')", "global 'load'")]
#[case("while true do end", "instructions")]
#[case("local function f() return 1 + f() end f()", "")]
#[case("for i = 1, 100 do crc { width = 8, polynomial = 7 } end", "64 CRCs")]
#[case("crc { width = 8, polynom = 7 }", "polynomial")]
fn a_mistake_is_refused_with_its_line(#[case] line: &str, #[case] cause: &str) {
    let error = load(&format!("-- A comment.\n{line}\n{}", example())).unwrap_err().to_string();
    assert!(error.contains(cause) && error.contains("it.lua"), "{error}");
    assert!(error.contains("it.lua:2:") || cause.is_empty(), "{error}");
}

#[rstest]
#[case("  local head =", "  local all = ('x'):rep(1 << 30)\n  local head =", "64 MiB")]
#[case("  local head =", "  while true do end\n  local head =", "instructions")]
#[case("return body ..", "return body .. body ..", "published overhead")]
#[case("sub(5, -3)", "sub(4, -4)", "`encode` makes other bytes")]
#[case("TYPES[first & 0x7F]", "nil", "no `type`")]
#[case("TYPES[first & 0x7F]", "'DATA'", "use IDLE, OPEN_FIRST")]
#[case(" CLOSE = 5,", "", "close-frame: false")]
#[case("function split", "function decode", "needs a function `split`")]
fn a_function_that_misbehaves_is_found_on_loading(
    #[case] old: &str,
    #[case] new: &str,
    #[case] cause: &str,
) {
    assert!(example().contains(old));
    let error = load(&example().replace(old, new)).unwrap_err().to_string();
    assert!(error.contains(cause) && error.contains("it.lua:"), "{error}");
}

#[test]
fn a_late_error_is_kept_as_the_scripts_failure() {
    let script =
        example().replace("  local head =", "  assert(frame.data ~= 'no')\n  local head =");
    let profile = load(&script).unwrap();
    let codec = profile.frame_codec(Format::Tsp1, 2);
    assert!(profile.script_failure().is_none());
    codec.encode(&Frame::new(17, FrameType::DataOut, 1, b"no"), &mut [0; 8]);
    assert!(profile.script_failure().unwrap().to_string().contains("it.lua:8:"));
}
