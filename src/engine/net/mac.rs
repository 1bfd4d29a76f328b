//! Ethernet addresses.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// A locally administered address that spells out `ip`.
    pub fn derived_from(ip: Ipv4Addr) -> Mac {
        let [a, b, c, d] = ip.octets();
        Mac([2, 0, a, b, c, d])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl FromStr for Mac {
    type Err = String;

    /// Takes the spellings of Linux, Windows and switches: `:`, `-` or `.` between the digits.
    fn from_str(text: &str) -> Result<Mac, String> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        let even = groups.iter().all(|group| group.len() * groups.len() == 12);
        let mut bytes = [0; 6];
        match hex::decode_to_slice(groups.concat(), &mut bytes) {
            Ok(()) if even => Ok(Mac(bytes)),
            _ => Err(format!("`{text}` is not a MAC address: write it like 02:00:c0:a8:00:0a")),
        }
    }
}
