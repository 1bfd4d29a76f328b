//! Finds the innermost IPv4 packet behind tags and inside the tunnels of remote mirror ports.

use std::fmt;

use etherparse::Ipv6HeaderSlice;

use super::unwrap::{NoPacket, Unwrapper};
use super::{
    ETHERTYPE_IPV4, ETHERTYPE_VLAN, ETHERTYPES_QINQ, IpPacket, Mac, PROTOCOL_TCP, PROTOCOL_UDP,
    UDP_HEADER_LEN, be16,
};

const ETHERTYPE_ARP: u16 = 0x0806;
const ETHERTYPE_IPV6: u16 = 0x86DD;
/// "Transparent Ethernet bridging": a whole Ethernet frame follows.
const ETHERTYPE_ETHERNET: u16 = 0x6558;
const ETHERTYPE_HSR: u16 = 0x892F;
/// The redundancy tag of IEEE 802.1CB.
const ETHERTYPE_R_TAG: u16 = 0xF1C1;
const ETHERTYPE_ERSPAN: u16 = 0x88BE;
const ETHERTYPE_ERSPAN_III: u16 = 0x22EB;
/// A smaller number in the EtherType's place is a length.
const LEAST_ETHERTYPE: u16 = 0x0600;
const PRP_SUFFIX: [u8; 2] = [0x88, 0xFB];
const PROTOCOL_IP_IN_IP: u8 = 4;
const PROTOCOL_GRE: u8 = 47;
/// IANA's port, and the one that Linux uses by default.
const PORTS_VXLAN: [u16; 2] = [4789, 8472];
const PORT_GENEVE: u16 = 6081;
const PORT_TZSP: u16 = 37008;
const MAX_NESTED_TUNNELS: usize = 3;

/// Some bytes, and the EtherType that says what they are.
#[derive(Clone, Copy, Debug)]
pub struct Layer<'a> {
    pub ethertype: u16,
    pub bytes: &'a [u8],
}

/// What the headers before an IP header say.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkHeader<'a> {
    /// The whole Ethernet frame, if there is one.
    pub ethernet: Option<&'a [u8]>,
    /// The outermost VLAN id.
    pub vlan: Option<u16>,
    /// The sequence number in an HSR or 802.1CB tag.
    redundancy_number: Option<u16>,
}

/// An IPv4 packet, and how it was carried.
#[derive(Clone, Copy, Debug)]
pub struct Carried<'a> {
    pub packet: IpPacket<'a>,
    /// Inside the innermost tunnel, if there was one.
    pub link: LinkHeader<'a>,
    /// The bytes from the IP header to the end of the frame.
    pub from_ip_header: &'a [u8],
    pub tunnelled: bool,
}

/// Why a packet is not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unread {
    LinkType(u16),
    EtherType(u16),
    IpProtocol(u8),
    IncompleteFragments,
    NestedTooDeeply,
    Malformed,
}

#[derive(Debug, Default)]
pub struct TunnelOpener {
    /// One for each depth, since a tunnel and its content may both be fragmented.
    unwrappers: [Unwrapper; MAX_NESTED_TUNNELS + 1],
}

impl TunnelOpener {
    /// `Ok(None)` is a fragment of a packet that is not yet whole.
    #[inline]
    pub fn open<'a>(&'a mut self, mut layer: Layer<'a>) -> Result<Option<Carried<'a>>, Unread> {
        for (depth, unwrapper) in self.unwrappers.iter_mut().enumerate() {
            let (link, network) = layer.strip_link_header().ok_or(Unread::Malformed)?;
            layer = match network.ethertype {
                ETHERTYPE_IPV4 => {
                    let packet = match unwrapper.packet(network.bytes) {
                        Ok(packet) => packet,
                        Err(NoPacket::Incomplete) => return Ok(None),
                        Err(NoPacket::Malformed) => return Err(Unread::Malformed),
                    };
                    let Some(inner) = tunnel_content(packet.protocol, packet.payload) else {
                        let (from_ip_header, tunnelled) = (network.bytes, depth > 0);
                        return Ok(Some(Carried { packet, link, from_ip_header, tunnelled }));
                    };
                    inner
                }
                ETHERTYPE_IPV6 => {
                    ipv6_tunnel_content(network.bytes).ok_or(Unread::EtherType(ETHERTYPE_IPV6))?
                }
                ..LEAST_ETHERTYPE => return Err(Unread::EtherType(0)),
                other => return Err(Unread::EtherType(other)),
            };
        }
        Err(Unread::NestedTooDeeply)
    }

    /// How many fragmented packets never became whole.
    pub fn incomplete(&self) -> u64 {
        self.unwrappers.iter().map(Unwrapper::incomplete).sum()
    }
}

impl<'a> Layer<'a> {
    pub fn ethernet(bytes: &'a [u8]) -> Layer<'a> {
        Layer { ethertype: ETHERTYPE_ETHERNET, bytes }
    }

    /// For bytes that start with an IP header of either version.
    pub fn ip(bytes: &'a [u8]) -> Layer<'a> {
        let is_ipv6 = bytes.first().is_some_and(|first| first >> 4 == 6);
        Layer { ethertype: if is_ipv6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 }, bytes }
    }

    /// The IPv4 header and what follows it, without opening any tunnel.
    pub fn ipv4(self) -> Option<&'a [u8]> {
        let (_, network) = self.strip_link_header()?;
        (network.ethertype == ETHERTYPE_IPV4).then_some(network.bytes)
    }

    pub fn source_mac(self) -> Option<Mac> {
        self.strip_link_header()?.0.source_mac()
    }

    /// Steps over an Ethernet header and any tags.
    #[inline]
    fn strip_link_header(mut self) -> Option<(LinkHeader<'a>, Layer<'a>)> {
        let mut link = LinkHeader::default();
        loop {
            let header_len = match self.ethertype {
                ETHERTYPE_ETHERNET => {
                    link.ethernet = Some(self.bytes);
                    14
                }
                ETHERTYPE_HSR | ETHERTYPE_R_TAG => {
                    link.redundancy_number = be16(self.bytes, 2);
                    6
                }
                tag if tag == ETHERTYPE_VLAN || ETHERTYPES_QINQ.contains(&tag) => {
                    link.vlan = link.vlan.or(Some(be16(self.bytes, 0)? & 0x0FFF));
                    4
                }
                _ => return Some((link, self)),
            };
            let ethertype = be16(self.bytes, header_len - 2)?;
            self = Layer { ethertype, bytes: &self.bytes[header_len..] };
        }
    }

    /// Whether it holds IP or ARP. A tunnel's UDP port alone proves nothing: a bench may use it.
    fn is_network_traffic(self) -> bool {
        self.strip_link_header().is_some_and(|(_, network)| {
            let version = network.bytes.first().map(|first| first >> 4);
            matches!(
                (network.ethertype, version),
                (ETHERTYPE_IPV4, Some(4)) | (ETHERTYPE_IPV6, Some(6)) | (ETHERTYPE_ARP, Some(0))
            )
        })
    }
}

impl LinkHeader<'_> {
    pub fn source_mac(&self) -> Option<Mac> {
        Some(Mac(*self.ethernet?.get(6..)?.first_chunk()?))
    }
}

impl Carried<'_> {
    /// The sequence number of HSR, PRP or 802.1CB, which a packet's copies share.
    #[inline]
    pub(super) fn redundancy_number(&self) -> Option<u16> {
        self.link.redundancy_number.or_else(|| self.prp_number())
    }

    /// PRP's six-byte trailer follows the IP packet and any padding, and may precede an FCS.
    #[inline]
    fn prp_number(&self) -> Option<u16> {
        let after_ip = self.from_ip_header.get(usize::from(be16(self.from_ip_header, 2)?)..)?;
        [0, 4].into_iter().find_map(|fcs_len| {
            let trailer: &[u8; 6] =
                after_ip[..after_ip.len().checked_sub(fcs_len)?].last_chunk()?;
            be16(trailer, 0).filter(|_| trailer.ends_with(&PRP_SUFFIX))
        })
    }
}

#[inline]
fn tunnel_content(protocol: u8, payload: &[u8]) -> Option<Layer<'_>> {
    match protocol {
        PROTOCOL_UDP => {
            let (port, content) = (be16(payload, 2)?, payload.get(UDP_HEADER_LEN..)?);
            let inner = match port {
                PORT_TZSP => tzsp(content),
                PORT_GENEVE => geneve(content),
                _ if PORTS_VXLAN.contains(&port) => vxlan(content),
                _ => None,
            };
            inner.filter(|inner| inner.is_network_traffic())
        }
        PROTOCOL_GRE => gre(payload),
        PROTOCOL_IP_IN_IP => Some(Layer::ip(payload)),
        _ => None,
    }
}

fn ipv6_tunnel_content(bytes: &[u8]) -> Option<Layer<'_>> {
    let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
    tunnel_content(header.next_header().0, &bytes[header.slice().len()..])
}

/// RFC 2784 and RFC 2890, and ERSPAN types I to III inside.
fn gre(bytes: &[u8]) -> Option<Layer<'_>> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ROUTING_AND_VERSION: u16 = 0x4007;
    let flags = be16(bytes, 0).filter(|flags| flags & ROUTING_AND_VERSION == 0)?;
    let optional_words = (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize;
    let content = bytes.get(4 + 4 * optional_words..)?;
    match be16(bytes, 2)? {
        // Type I has neither a sequence number nor a header of its own.
        ETHERTYPE_ERSPAN if flags & SEQUENCE == 0 => Some(Layer::ethernet(content)),
        ETHERTYPE_ERSPAN => content.get(8..).map(Layer::ethernet),
        ETHERTYPE_ERSPAN_III => {
            let flags = be16(content, 10)?;
            let (has_subheader, frame_type) = (flags & 1 == 1, flags >> 10 & 0x1F);
            let frame = content.get(if has_subheader { 20 } else { 12 }..)?;
            Some(if frame_type == 2 { Layer::ip(frame) } else { Layer::ethernet(frame) })
        }
        ethertype => Some(Layer { ethertype, bytes: content }),
    }
}

/// RFC 7348.
fn vxlan(bytes: &[u8]) -> Option<Layer<'_>> {
    const HAS_NETWORK_ID: u8 = 0x08;
    let (header, frame) = bytes.split_at_checked(8)?;
    (header[0] & HAS_NETWORK_ID != 0).then(|| Layer::ethernet(frame))
}

/// RFC 8926.
fn geneve(bytes: &[u8]) -> Option<Layer<'_>> {
    let option_words = bytes.first().filter(|first| *first >> 6 == 0)?;
    let content = bytes.get(8 + 4 * usize::from(*option_words)..)?;
    Some(Layer { ethertype: be16(bytes, 2)?, bytes: content })
}

/// Version 1 with an Ethernet frame, which follows a list of tags.
fn tzsp(bytes: &[u8]) -> Option<Layer<'_>> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    let [1, 0 | 1, 0, 1, tags @ ..] = bytes else { return None };
    let mut tags = tags;
    loop {
        tags = match tags {
            [END, frame @ ..] => return Some(Layer::ethernet(frame)),
            [PADDING, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..)?,
            _ => return None,
        };
    }
}

impl Unread {
    /// Its usual name, and whether a bench's traffic could be inside.
    fn known(self) -> Option<(&'static str, bool)> {
        Some(match self {
            Unread::EtherType(0) => ("LLC, such as STP", false),
            Unread::EtherType(ETHERTYPE_ARP) => ("ARP", false),
            Unread::EtherType(ETHERTYPE_IPV6) => ("IPv6", false),
            Unread::EtherType(0x8847 | 0x8848) => ("MPLS", true),
            Unread::EtherType(0x8864) => ("PPPoE", true),
            Unread::EtherType(0x8892) => ("PROFINET", false),
            Unread::EtherType(0x88A4) => ("EtherCAT", false),
            Unread::EtherType(0x88CC) => ("LLDP", false),
            Unread::EtherType(0x88E3) => ("MRP", false),
            Unread::EtherType(0x88E5) => ("MACsec", true),
            Unread::EtherType(0x88E7) => ("802.1ah", true),
            Unread::EtherType(0x88F7) => ("PTP", false),
            Unread::EtherType(0x88FB) => ("PRP or HSR supervision", false),
            Unread::IpProtocol(1) => ("ICMP", false),
            Unread::IpProtocol(2) => ("IGMP", false),
            Unread::IpProtocol(PROTOCOL_TCP) => ("TCP", false),
            Unread::IpProtocol(PROTOCOL_GRE) => ("GRE of an unknown kind", true),
            Unread::IpProtocol(50 | 51) => ("IPsec", true),
            Unread::IpProtocol(115) => ("L2TP", true),
            Unread::IncompleteFragments => ("with IP fragments missing", true),
            Unread::NestedTooDeeply => ("inside more than three tunnels", true),
            Unread::Malformed | Unread::IpProtocol(PROTOCOL_UDP) => {
                ("with a damaged or cut header", true)
            }
            _ => return None,
        })
    }

    /// Whether a bench's traffic could be inside such a packet.
    pub fn may_hide_traffic(self) -> bool {
        self.known().map_or(matches!(self, Unread::LinkType(_)), |(_, may_hide)| may_hide)
    }
}

/// Follows a count of packets: "3 ARP", "2 of link type 105".
impl fmt::Display for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.known(), self) {
            (None, Unread::LinkType(number)) => write!(f, "of the unsupported link type {number}"),
            (None, Unread::EtherType(number)) => write!(f, "of EtherType 0x{number:04x}"),
            (None, Unread::IpProtocol(number)) => write!(f, "of IP protocol {number}"),
            (known, _) => f.write_str(known.map_or("", |(name, _)| name)),
        }
    }
}
