//! What a live replay found.

use std::fmt;

/// A difference or a note, tied to a frame of the recording.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub connection: Option<u16>,
    pub frame: u64,
    pub message: String,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at recorded frame {}", self.frame)?;
        if let Some(id) = self.connection {
            write!(f, ", connection {id}")?;
        }
        write!(f, ": {}", self.message)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Where the device's answers are not the recorded ones, in the recording's order.
    pub differences: Vec<Remark>,
    /// Where the replay adapted to the device.
    pub notes: Vec<Remark>,
    pub connections: Vec<ConnectionSummary>,
    pub sent: u64,
    /// The device's messages that fit the bench. `malformed` counts those that do not.
    pub heard: u64,
    pub malformed: u64,
    /// For each operator, its name and how many messages it changed.
    pub injected: Vec<(String, u64)>,
    /// Messages that were not sent because they would have driven outputs.
    pub withheld: u64,
}

/// What happened on one connection.
#[derive(Clone, Debug, Default)]
pub struct ConnectionSummary {
    pub id: u16,
    pub openings: u64,
    /// Data frames that the device sent.
    pub data_frames: u64,
    /// The data frames whose data or OkBit differs from the recorded one's.
    pub other_data: u64,
    /// Recorded data that was left out to keep time with a slower device.
    pub skipped: u64,
    pub differences: Vec<Remark>,
    pub notes: Vec<Remark>,
}
