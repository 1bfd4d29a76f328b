//! An address as a bench file gives it.

use std::net::{Ipv4Addr, SocketAddrV4};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::engine::yaml::clipped;

/// An IPv4 address and, unless it is the usual one, a port, such as 192.168.0.20:740.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Endpoint {
    ip: Ipv4Addr,
    port: Option<u16>,
}

impl Endpoint {
    pub fn or_port(self, default: u16) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip, self.port.unwrap_or(default))
    }
}

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Endpoint, String> {
        let (ip, port) = text.split_once(':').map_or((&*text, None), |(ip, port)| (ip, Some(port)));
        let ip = ip.trim().parse().map_err(|_| {
            format!("`{}` is not an IPv4 address: write it like 192.168.0.20:740", clipped(&text))
        })?;
        let port = port.map(|port| {
            port.trim()
                .parse()
                .map_err(|_| format!("`{}` is not a port: use 1 to 65534", clipped(port)))
        });
        Ok(Endpoint { ip, port: port.transpose()? })
    }
}
