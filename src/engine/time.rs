//! Instants, windows, and durations as people write them.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Nanoseconds since 1970 on a link's or a capture's clock. Arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Time(pub i64);

impl Time {
    /// Later than every real instant: a deadline that never comes.
    pub const NEVER: Time = Time(i64::MAX);

    /// The wall clock, for labels. It can step, so nothing is timed with it.
    pub fn wall_clock() -> Time {
        Time(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// The time elapsed since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

/// A duration in nanoseconds, saturating.
pub fn nanos(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, duration: Duration) -> Time {
        Time(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Time {
    type Output = Time;
    fn sub(self, duration: Duration) -> Time {
        Time(self.0.saturating_sub(nanos(duration)))
    }
}

/// How closely a wait must keep its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// Never spins.
    Relaxed,
    /// May spin for the last tens of microseconds.
    Exact,
    /// Spins for the last milliseconds, which costs a whole core. Not for real-time priority,
    /// where the kernel throttles a thread that never sleeps.
    Spinning,
}

/// The durations that a requirement allows. A missing end is unbounded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    #[serde(rename = "min_ns", default, with = "as_nanos::optional")]
    pub min: Option<Duration>,
    #[serde(rename = "max_ns", default, with = "as_nanos::optional")]
    pub max: Option<Duration>,
}

impl Window {
    pub fn contains(&self, value: Duration) -> bool {
        self.excess(value).is_zero()
    }

    /// How far `value` lies outside.
    pub fn excess(&self, value: Duration) -> Duration {
        let early = self.min.map(|min| min.saturating_sub(value));
        let late = self.max.map(|max| value.saturating_sub(max));
        early.max(late).unwrap_or_default()
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.min, self.max) {
            (Some(min), Some(max)) => write!(f, "{} to {}", Human(min), Human(max)),
            (Some(min), None) => write!(f, "at least {}", Human(min)),
            (None, Some(max)) => write!(f, "at most {}", Human(max)),
            (None, None) => f.write_str("any time"),
        }
    }
}

/// Shows a duration in a fitting unit, to three decimals: `212.5 ms`.
#[derive(Clone, Copy, Debug)]
pub struct Human(pub Duration);

impl fmt::Display for Human {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = match self.0.as_nanos() {
            1..1_000_000 => (1e6, "us"),
            0..1_000_000_000 => (1e3, "ms"),
            _ => (1.0, "s"),
        };
        let number = format!("{:.3}", self.0.as_secs_f64() * scale);
        f.pad(&format!("{} {unit}", number.trim_end_matches('0').trim_end_matches('.')))
    }
}

/// A duration exactly, in the largest unit that holds it whole, as files spell it: `200ms`.
pub fn spell(duration: Duration) -> String {
    let total = duration.as_nanos();
    let (scale, unit) = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")]
        .into_iter()
        .find(|(scale, _)| total.is_multiple_of(*scale))
        .unwrap_or((1, "ns"));
    format!("{}{unit}", total / scale)
}

/// Nanoseconds in one of a time unit, in any letter case.
pub fn unit_nanos(unit: &str) -> Option<u64> {
    Some(match unit.to_lowercase().as_str() {
        "ns" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "second" | "seconds" => 1_000_000_000,
        "min" | "minute" | "minutes" => 60_000_000_000,
        "h" | "hour" | "hours" => 3_600_000_000_000,
        _ => return None,
    })
}

/// Reads `200ms`, `200 ms` or `1.5 S`. Only zero may go without a unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let in_number = |c: char| c.is_ascii_digit() || matches!(c, '.' | '_' | ',');
    let (number, unit) = text.split_at(text.find(|c| !in_number(c)).unwrap_or(text.len()));
    if number.contains(',') {
        return Err(format!(
            "`{text}` has a comma, which could be a decimal or a thousands mark: write 1.5s or 1500ms"
        ));
    }
    let digits = number.replace('_', "");
    let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
    let Ok(scaled) = format!("{whole}{fraction}").parse::<u64>() else {
        return Err(format!("`{text}` is not a time: write a number and a unit, such as 200ms"));
    };
    let unit = unit.trim();
    if unit.is_empty() {
        return match scaled {
            0 => Ok(Duration::ZERO),
            _ => Err(format!("`{text}` needs a unit: write {text}ms or {text}s")),
        };
    }
    let scale = unit_nanos(unit)
        .ok_or_else(|| format!("`{unit}` is not a time unit: use ns, us, ms, s, min or h"))?;
    10u128
        .checked_pow(fraction.len() as u32)
        .and_then(|divisor| i64::try_from(u128::from(scaled) * u128::from(scale) / divisor).ok())
        .map(|total| Duration::from_nanos(total as u64))
        .ok_or_else(|| format!("`{text}` is out of range for a time"))
}

/// Stores a duration as whole nanoseconds: `#[serde(with = "as_nanos")]`.
pub mod as_nanos {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_i64(super::nanos(*value))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_nanos)
    }

    pub mod optional {
        use std::time::Duration;

        use serde::{Deserialize, Deserializer, Serialize, Serializer};

        pub fn serialize<S: Serializer>(
            value: &Option<Duration>,
            to: S,
        ) -> Result<S::Ok, S::Error> {
            value.map(crate::engine::time::nanos).serialize(to)
        }

        pub fn deserialize<'de, D: Deserializer<'de>>(
            from: D,
        ) -> Result<Option<Duration>, D::Error> {
            Ok(Option::<u64>::deserialize(from)?.map(Duration::from_nanos))
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("200ms", 200_000_000)]
    #[case(" 200 MS ", 200_000_000)]
    #[case("200\u{a0}ms", 200_000_000)]
    #[case("0.1s", 100_000_000)]
    #[case("500_000ms", 500_000_000_000)]
    #[case("250\u{b5}s", 250_000)]
    #[case("0", 0)]
    fn reads_durations(#[case] text: &str, #[case] expected: u64) {
        let duration = parse_duration(text).unwrap();
        assert_eq!(duration, Duration::from_nanos(expected));
        assert_eq!(parse_duration(&spell(duration)).unwrap(), duration);
    }

    #[rstest]
    #[case("200", "needs a unit")]
    #[case("1,5s", "comma")]
    #[case("-1s", "not a time")]
    #[case("1.2.3s", "not a time")]
    #[case("3 weeks", "not a time unit")]
    #[case("9999999999h", "out of range")]
    fn refuses_unclear_durations(#[case] text: &str, #[case] cause: &str) {
        assert!(parse_duration(text).unwrap_err().contains(cause));
    }

    #[test]
    fn a_window_measures_the_excess_on_either_side() {
        let ms = Duration::from_millis;
        let window = Window { min: Some(ms(190)), max: Some(ms(220)) };
        assert_eq!([180, 190, 220, 225].map(|t| window.excess(ms(t))), [10, 0, 0, 5].map(ms));
        assert_eq!(window.to_string(), "190 ms to 220 ms");
    }
}
