//! What to record next, by what stayed open.

pub const DISTINCT_IDS: &str =
    "Use ids whose two bytes differ and are not zero, such as 0x5A3C, or 1437 for TSP1.";
pub const LONGER: &str =
    "Record for longer, so that counters carry into their upper bits: 65536 messages show 16 bits.";
pub const MORE_MODULES: &str = "Put two ISOfast connections and an SPC into one message, with gaps between their Index values.";
pub const BOTH_FORMATS: &str = "Record a connection of each format. If the device has only one, copy the other's section from the reference profile.";
pub const CHANGING_DATA: &str = "Record at least 300 frames each way while the data changes.";
pub const OPENING: &str = "Start recording before the connection opens, and go on into its data.";
pub const CLOSING: &str = "Disable the connection while recording, so that it closes in order.";
pub const OK_BIT: &str = "Switch an OkBit on and off while recording.";
pub const LENGTHS: &str = "Record two connections of the format, with different ids and data lengths that differ by one byte.";
pub const ONE_BYTE: &str = "Record the opening of a connection with one byte of data each way.";
pub const CONFIGURATION: &str = "Record an opening that transfers a slave configuration.";
pub const TIMES: &str =
    "Record openings with other times, among them an OpenTMO of 512 s and an ActiveWDT above 66 s.";
pub const MODULE_COUNTS: &str = "Record two IsoTE connections with different numbers of modules.";
pub const RESENDS: &str = "Record with three or more resends for each message.";
pub const IDLE: &str = "Record both sides while the connection is disabled.";
pub const OPENINGS: &str =
    "Record two or more openings: disable the connection, and enable it again.";
pub const SCRIPT: &str = "Describe what cannot be expressed in a script, from the specification: see docs/isofast/profile.md. More recording will not help.";
pub const ASK: &str = "Ask the device's maker about what no recording explains.";
pub const FAULTS: &str = "Record a pair that works without faults. If the same frames stay unexplained, the keys cannot express them.";
