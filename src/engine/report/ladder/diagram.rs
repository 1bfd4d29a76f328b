//! A ladder diagram, as it is stored.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ladder {
    pub left: String,
    pub right: String,
    /// The one whose frames it follows.
    pub connection: Option<u16>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub frame: u64,
    /// Since the capture's first packet, as Wireshark shows it.
    pub at_ns: u64,
    pub label: String,
    #[serde(skip_serializing_if = "is_default")]
    pub from_left: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub mark: Option<Emphasis>,
    #[serde(skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub fields: Vec<(String, String)>,
    /// Makes this row stand for a stretch of that duration, and not for one packet.
    #[serde(skip_serializing_if = "is_default")]
    pub folded_ns: Option<u64>,
    /// The packets in that stretch.
    #[serde(skip_serializing_if = "is_default")]
    pub packets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Emphasis {
    Noted,
    Injected,
    Offending,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
