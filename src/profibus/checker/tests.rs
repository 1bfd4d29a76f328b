use rstest::rstest;

use super::*;
use crate::engine::time::Time;

#[rstest]
#[case("68 05 05 68 88 81 6d 3c 3e f0 16 e5", "6805056888816d3c3ef016e5", None)]
#[case("0x10, 0x08, 0x02, 0x49, 0x53, 0x16  // FDL status", "100802495316", None)]
#[case("[12.5] TX: 10:08:02:49:53:16", "100802495316", Some(12.5))]
#[case("2026-01-31T00:01:02.25 M->S 100802495316 (poll)", "100802495316", Some(62.25))]
#[case("PHY-serial: RX   E5", "e5", None)]
#[case("0010: 10 08 02 49 53 16  |...IS.|", "100802495316", None)]
#[case("The master may be dead", "", None)]
#[case("; 10 08 02 49 53 16", "", None)]
fn a_log_line_gives_its_bytes_and_its_time(
    #[case] line: &str,
    #[case] bytes: &str,
    #[case] seconds: Option<f64>,
) {
    let mut log = HexLog::default();
    assert_eq!(hex::encode(log.line(line).unwrap()), bytes);
    assert_eq!(log.time.map(|time| time.since(Time(0)).as_secs_f64()), seconds);
}

#[test]
fn a_slip_in_a_log_is_not_passed_over() {
    assert!(HexLog::default().line("10 08 02 4G 53 16").unwrap_err().contains("`4G` is no byte"));
}

const DIAG: &str = "68 05 05 68 88 82 6D 3C 3E F1 16";
const WAITING: &str = "A2 82 88 08 3E 3C 02 05 00 FF 00 05 97 16";
const EXCHANGE: &str = "68 04 04 68 08 02 5D 00 67 16";
const INPUTS: &str = "68 04 04 68 02 08 08 00 12 16";

#[rstest]
#[case::sound(&[DIAG, WAITING], &[])]
#[case::no_start_up(&[DIAG, WAITING, EXCHANGE, INPUTS], &["DP-2 master", "DP-25 slave"])]
#[case::late_answer(&[DIAG, "10 09 02 49 54 16", WAITING], &[])]
#[case::answered_twice(&[DIAG, WAITING, WAITING], &["FDL-9 slave"])]
#[case::damage_hides_a_request(&[DIAG, WAITING, "FF 00 13", INPUTS], &[])]
#[case::answered_damage(&["68 04 04 68 08 02 5D 00 66 16", INPUTS], &["FDL-8 slave"])]
#[case::retry_toggled(&[EXCHANGE, "68 04 04 68 08 02 7D 00 87 16"], &["FDL-15 master"])]
fn a_recording_is_judged(#[case] telegrams: &[&str], #[case] expected: &[&str]) {
    let mut checker = Checker::for_recording(None, false);
    for (text, number) in telegrams.iter().zip(1..) {
        checker.feed(number, &Piece::new(Time(0), HexLog::default().line(text).unwrap()));
    }
    let found: Vec<String> = checker
        .take_findings()
        .iter()
        .map(|it| format!("{} {}", it.requirement, it.sender.side))
        .collect();
    assert_eq!(found, expected);
}
