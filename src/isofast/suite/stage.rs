//! The places at which a step can pause an opening.

use crate::engine::suite::Val;

/// A point in an opening, at which it is the harness's turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Before the harness's first frame.
    Start,
    /// After the first piece of the indication and its answer.
    Indication,
    /// Once the indication has brought the slave its OpenTMO.
    Informed,
    /// Before the harness's first frame of the response.
    Response,
    /// Before the harness's last frame of the opening.
    Last,
    /// Before the harness's first data frame.
    Accepted,
}

impl Stage {
    pub const NAMES: [(&str, Stage); 6] = [
        ("start", Stage::Start),
        ("indication", Stage::Indication),
        ("informed", Stage::Informed),
        ("response", Stage::Response),
        ("last", Stage::Last),
        ("accepted", Stage::Accepted),
    ];

    /// A stage is a name in expressions, so that a table of cases can vary it.
    pub fn of(value: &Val) -> Result<Stage, String> {
        let name = value.to_string();
        let found = Stage::NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name));
        found.map(|(_, stage)| *stage).ok_or_else(|| {
            format!(
                "expected start, indication, informed, response, last or accepted, found {name}"
            )
        })
    }
}
