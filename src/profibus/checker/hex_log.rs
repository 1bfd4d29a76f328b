//! Reads the lines of a bus monitor's or a terminal program's log.
//!
//! A line may have a time and labels in front of its bytes, and a remark behind them.

use std::time::Duration;

use crate::engine::time::Time;
use crate::engine::yaml::clipped;

/// The state that one line leaves for the next.
#[derive(Default)]
pub struct HexLog {
    /// The last time that a line gave, if any did.
    pub time: Option<Time>,
}

/// Reads `68`, `0x68`, `68h`, `\x68`, `$68` or `68050568`.
fn hex_word(word: &str) -> Option<Vec<u8>> {
    let digits = word.to_ascii_lowercase().replace("0x", "").replace("\\x", "");
    let digits = digits.trim_start_matches('$').trim_end_matches('h');
    let is_list =
        digits.split([':', '-']).count() > 2 && digits.split([':', '-']).all(|it| it.len() == 2);
    hex::decode(if is_list { digits.replace([':', '-'], "") } else { digits.into() })
        .ok()
        .filter(|it| !it.is_empty())
}

/// Reads seconds, `12.345`, or a time of day, `10:15:02.345`, which may follow a date and a `T`.
fn time_word(word: &str) -> Option<Time> {
    let word = word.rsplit('T').next()?.trim_end_matches([':', 's', 'Z']);
    let is_clock = word.split(':').count() == 3;
    let parts = word.split(':').map(|part| part.parse::<f64>().ok().filter(|it| it.is_finite()));
    let seconds = parts.reduce(|sum, part| Some(sum? * 60.0 + part?))??;
    let since_zero = Duration::try_from_secs_f64(seconds).ok()?;
    (word.contains('.') || is_clock).then(|| Time(0) + since_zero)
}

impl HexLog {
    /// The bytes on a line, which may be none.
    pub fn line(&mut self, line: &str) -> Result<Vec<u8>, String> {
        let content = line.split(['#', '|']).next().unwrap_or_default();
        let content = content.split("//").next().unwrap_or_default().trim();
        let is_separator = |c: char| c.is_whitespace() || ",;[]{}\"'".contains(c);
        let words = content
            .split(is_separator)
            .filter(|word| !word.is_empty() && !content.starts_with(';'));
        // The bytes are the longest run of hex words. Dates and counters make short runs.
        let (mut best, mut run): (Vec<u8>, Vec<u8>) = Default::default();
        let (mut other_words, mut typo) = (0, None);
        for word in words {
            let time = time_word(word);
            match hex_word(word).filter(|_| time.is_none()) {
                Some(bytes) => run.extend(bytes),
                None => {
                    if best.is_empty() || time.is_some() && run.is_empty() && best.len() < 3 {
                        self.time = time.or(self.time);
                    }
                    let is_slip = word.len() <= 3 && word.starts_with(|c: char| c.is_ascii_digit());
                    typo = typo.or((is_slip && time.is_none() && run.len() > 1).then_some(word));
                    other_words += 1;
                    best = std::cmp::max_by_key(best, std::mem::take(&mut run), Vec::len);
                }
            }
        }
        best = std::cmp::max_by_key(best, run, Vec::len);
        if let Some(word) = typo {
            return Err(format!("`{}` is no byte: write two hex digits", clipped(word)));
        }
        // Words such as `be` and `face` are hex too, so a short run among words must look like DP.
        let is_prose =
            other_words > 0 && best.len() < 6 && !matches!(best[..], [0xE5, ..] | [0xDC, _, _, ..]);
        Ok(if is_prose { Vec::new() } else { best })
    }
}
