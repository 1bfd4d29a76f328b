//! What the bench says about one ISOfast connection, as far as its bytes can depend on it.

use std::time::Duration;

use super::terms::{Format, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    pub id: u16,
    pub format: Format,
    pub input_bytes: usize,
    pub output_bytes: usize,
    pub active_wdt: Duration,
    pub open_tmo: Duration,
    pub slave_config_signature: u32,
    /// Zero without UseSlaveConfig.
    pub config_parameter_signature: u32,
}

impl Settings {
    /// A connection for questions that concern no particular one.
    pub(super) fn sample(format: Format, data_len: usize) -> Settings {
        Settings {
            id: 1,
            format,
            input_bytes: data_len,
            output_bytes: data_len,
            active_wdt: Duration::from_secs(1),
            open_tmo: Duration::from_secs(2),
            slave_config_signature: 0,
            config_parameter_signature: 0,
        }
    }

    pub fn data_len(&self, sender: Role) -> usize {
        if sender == Role::Master { self.output_bytes } else { self.input_bytes }
    }
}
