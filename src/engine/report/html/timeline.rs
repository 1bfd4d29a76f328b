//! Measured times, laid against the window that they were allowed.

use std::time::Duration;

use serde::Serialize;

use crate::engine::outcome::Measurement;
use crate::engine::time::{Human, Window};

/// More dots than this only cover each other.
const MOST_DOTS: usize = 40;

/// Positions are percentages of the axis.
#[derive(Debug, Serialize)]
pub struct Timeline<'a> {
    name: &'a str,
    value: String,
    allowed: String,
    /// The least distance to an end of the window, or the most by which it was missed.
    margin: Option<String>,
    missed: bool,
    stimulus: bool,
    band: (f64, f64),
    ends: Vec<(f64, String)>,
    nominal: Option<(f64, String)>,
    dots: Vec<Dot>,
    /// The margin as a share of the window's width, for sorting.
    #[serde(skip)]
    pub slack: f64,
}

#[derive(Debug, PartialEq, Serialize)]
struct Dot {
    at: f64,
    /// Its uncertainty.
    from: f64,
    to: f64,
    missed: bool,
}

/// A share of a whole as a CSS or SVG percentage.
pub fn percent(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { ((part / whole).clamp(0.0, 1.0) * 1e4).round() / 100.0 } else { 0.0 }
}

/// Gathers the measurements of one thing against one window, in the order of first appearance.
pub fn alike<'a>(
    measurements: impl IntoIterator<Item = &'a Measurement>,
) -> Vec<Vec<&'a Measurement>> {
    let mut places = std::collections::HashMap::new();
    let mut groups: Vec<Vec<_>> = Vec::new();
    for measured in measurements {
        let key = (&measured.name, measured.allowed.min, measured.allowed.max);
        let place = *places.entry(key).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(measured);
    }
    groups
}

impl<'a> Timeline<'a> {
    pub fn of_test(measurements: &'a [Measurement]) -> Vec<Timeline<'a>> {
        alike(measurements).into_iter().map(Timeline::of).collect()
    }

    /// Takes one of the groups from `alike`.
    pub fn of(mut group: Vec<&'a Measurement>) -> Timeline<'a> {
        group.sort_by_key(|measured| measured.value);
        let (least, most) = (group[0], group[group.len() - 1]);
        let window = least.allowed;
        let axis = Axis::around(least, most);
        let dot = |measured: &&Measurement| Dot {
            at: axis.place(measured.value),
            from: axis.place(measured.value.saturating_sub(measured.uncertainty)),
            to: axis.place(measured.value.saturating_add(measured.uncertainty)),
            missed: !window.contains(measured.value),
        };
        let thinned = group.iter().step_by(group.len().div_ceil(MOST_DOTS));
        let mut dots: Vec<_> = thinned.chain([&most]).map(dot).collect();
        dots.dedup();
        let excess = window.excess(least.value).max(window.excess(most.value));
        let room = room(window, least.value, most.value);
        let width = window.max.map(|max| max.saturating_sub(window.min.unwrap_or_default()));
        let labelled = |time: Duration| (axis.place(time), Human(time).to_string());
        Timeline {
            name: &least.name,
            value: value_text(least, most, group.len()),
            allowed: window.to_string(),
            margin: room.map(|room| Human(room.max(excess)).to_string()),
            missed: !excess.is_zero(),
            stimulus: least.stimulus,
            band: (
                window.min.map_or(0.0, |t| axis.place(t)),
                window.max.map_or(100.0, |t| axis.place(t)),
            ),
            ends: window.min.into_iter().chain(window.max).map(labelled).collect(),
            nominal: least.nominal.map(labelled),
            dots,
            slack: match excess.is_zero() {
                true => room
                    .unwrap_or_default()
                    .div_duration_f64(width.or(window.min).unwrap_or_default()),
                false => -excess.as_secs_f64(),
            },
        }
    }
}

fn room(window: Window, least: Duration, most: Duration) -> Option<Duration> {
    let below = window.min.map(|min| least.saturating_sub(min));
    below.into_iter().chain(window.max.map(|max| max.saturating_sub(most))).min()
}

fn value_text(least: &Measurement, most: &Measurement, count: usize) -> String {
    let mut text = Human(least.value).to_string();
    if least.value != most.value {
        text += &format!(" to {}", Human(most.value));
    } else if !least.uncertainty.is_zero() {
        text += &format!(" \u{b1} {}", Human(least.uncertainty));
    }
    if count > 1 { format!("{text} ({count} times)") } else { text }
}

/// Zoomed to the window and the values, because a watchdog's window is narrow and far from zero.
struct Axis {
    start: f64,
    length: f64,
}

impl Axis {
    fn around(least: &Measurement, most: &Measurement) -> Axis {
        let window = least.allowed;
        let open_start = window.min.is_none().then_some(Duration::ZERO);
        let known = [Some(least.value), Some(most.value), window.min, window.max, least.nominal];
        let times = || known.into_iter().chain([open_start]).flatten().map(|t| t.as_secs_f64());
        let (low, high) = (times().fold(f64::MAX, f64::min), times().fold(0.0, f64::max));
        let padding = ((high - low) * 0.2).max(high * 1e-3).max(1e-6);
        let start = (low - padding).max(0.0);
        Axis { start, length: high + padding - start }
    }

    fn place(&self, time: Duration) -> f64 {
        percent(time.as_secs_f64() - self.start, self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_time_lies_right_of_its_window_by_the_excess() {
        let ms = Duration::from_millis;
        let allowed = Window { min: Some(ms(190)), max: Some(ms(220)) };
        let measured = |value| Measurement { value: ms(value), allowed, ..Measurement::default() };
        let (late, good) = (measured(240), measured(195));
        let line = Timeline::of(vec![&late]);
        assert_eq!((line.band, line.dots[0].at), ((14.29, 57.14), 85.71));
        assert_eq!((line.missed, line.margin.as_deref()), (true, Some("20 ms")));
        let line = Timeline::of(vec![&good]);
        assert_eq!((line.missed, line.margin.as_deref()), (false, Some("5 ms")));
    }
}
