//! What a bench of flows adds to the bench file. The doc comments become its JSON Schema's help.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::engine::bench::{Endpoint, ModbusMapSpec};
use crate::engine::yaml::{Span, Spanned};

#[derive(Deserialize, JsonSchema)]
#[expect(
    dead_code,
    reason = "the reader of ISOfast's benches takes the keys that are skipped here"
)]
pub struct FlowBenchSpec {
    /// `black-channel` (the default) for any cyclic safety protocol, or `safeethernet`.
    pub protocol: Option<Spanned<ProtocolName>>,
    /// The connections between the two devices.
    pub flows: Vec<Spanned<FlowSpec>>,
    pub variables: Option<ModbusMapSpec>,
    #[schemars(skip)]
    version: Option<IgnoredAny>,
    #[schemars(skip)]
    name: Option<IgnoredAny>,
    #[schemars(skip)]
    profile: Option<IgnoredAny>,
    #[schemars(skip)]
    device: Option<IgnoredAny>,
    #[schemars(skip)]
    harness: Option<IgnoredAny>,
    #[schemars(skip)]
    hooks: Option<IgnoredAny>,
    #[schemars(skip)]
    relay: Option<IgnoredAny>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ProtocolName {
    BlackChannel,
    Safeethernet,
}

/// One connection: a cyclic exchange of UDP datagrams.
#[derive(Deserialize, JsonSchema)]
pub struct FlowSpec {
    /// Names it in test ids and as ISOTEST_ID. The default is its place in the list, from 1.
    pub id: Option<u16>,
    /// The longest time between a side's datagrams.
    pub period: Span,
    /// How long a side waits for a valid datagram before it closes. In safeethernet, ReceiveTMO.
    #[serde(alias = "receive_tmo")]
    pub timeout: Span,
    /// A side's datagrams change or stop at its timeout, so one whose datagrams do not has failed.
    #[serde(default)]
    pub shows_timeout: bool,
    /// The bytes that tell this connection from others on the same port.
    #[serde(rename = "match")]
    pub marker: Option<Spanned<MarkerSpec>>,
    /// The bytes of a datagram in which every change must be detected.
    pub protected: Option<Spanned<RangeSpec>>,
    /// The lab also serves the state of the other device, as `partner_connected`.
    #[serde(default)]
    pub partner_variable: bool,
    /// Only the master sends.
    #[serde(default)]
    pub one_way: bool,
    /// What differs for the master.
    #[serde(default)]
    #[schemars(!default, with = "Option<SideSpec>")]
    pub master: SideSpec,
    /// What differs for the slave.
    #[serde(default)]
    #[schemars(!default, with = "Option<SideSpec>")]
    pub slave: SideSpec,
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct SideSpec {
    /// Its UDP port, where that is not the one in its address.
    pub port: Option<u16>,
    /// The multicast group that it sends to. The default port is its partner's.
    pub group: Option<Spanned<Endpoint>>,
    /// The longest time between the datagrams that it sends.
    pub period: Option<Span>,
    /// How long it waits for a valid datagram.
    #[serde(alias = "receive_tmo")]
    pub timeout: Option<Span>,
    pub shows_timeout: Option<bool>,
    /// In the datagrams that it sends.
    #[serde(rename = "match")]
    pub marker: Option<Spanned<MarkerSpec>>,
    /// In the datagrams that it sends.
    pub protected: Option<Spanned<RangeSpec>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct MarkerSpec {
    /// Where the bytes start in the UDP payload, from 0.
    pub offset: u16,
    /// In hex, such as "00 2a".
    pub bytes: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct RangeSpec {
    /// The first byte in the UDP payload, from 0.
    pub offset: u16,
    /// The default is all that follow.
    pub length: Option<u16>,
}
