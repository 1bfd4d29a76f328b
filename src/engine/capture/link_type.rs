//! What stands before the IP header.

use crate::engine::net::{Layer, Unread};

/// A LINKTYPE_ number from the pcap specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkType(pub u16);

impl LinkType {
    pub const NULL: LinkType = LinkType(0);
    pub const ETHERNET: LinkType = LinkType(1);
    pub const RAW: LinkType = LinkType(101);
    pub const LOOP: LinkType = LinkType(108);
    pub const LINUX_SLL: LinkType = LinkType(113);
    pub const USER0: LinkType = LinkType(147);
    pub const IPV4: LinkType = LinkType(228);
    pub const LINUX_SLL2: LinkType = LinkType(276);
    /// What Linux and OpenBSD wrote for raw IP before the numbers were unified.
    const RAW_LINUX: LinkType = LinkType(12);
    const RAW_OPENBSD: LinkType = LinkType(14);
    const IPV6: LinkType = LinkType(229);
    /// Ethernet with its preamble, as industrial taps record it.
    const ETHERNET_MPACKET: LinkType = LinkType(274);
    /// Ethernet behind the four bytes of a Hilscher netANALYZER.
    const NETANALYZER: LinkType = LinkType(240);

    /// What follows the header that is peculiar to this link type.
    #[inline]
    pub fn content(self, bytes: &[u8]) -> Result<Layer<'_>, Unread> {
        let typed = |ethertype_at: usize, header_len: usize| {
            let (header, bytes) = bytes.split_at_checked(header_len)?;
            let ethertype = u16::from_be_bytes([header[ethertype_at], header[ethertype_at + 1]]);
            Some(Layer { ethertype, bytes })
        };
        let layer = match self {
            Self::ETHERNET => Some(Layer::ethernet(bytes)),
            Self::NETANALYZER => bytes.get(4..).map(Layer::ethernet),
            Self::ETHERNET_MPACKET => bytes.get(8..).map(Layer::ethernet),
            Self::LINUX_SLL => typed(14, 16),
            Self::LINUX_SLL2 => typed(0, 20),
            // The address family's number and byte order depend on the machine that captured.
            Self::NULL | Self::LOOP => bytes.get(4..).map(Layer::ip),
            Self::RAW | Self::RAW_LINUX | Self::RAW_OPENBSD | Self::IPV4 | Self::IPV6 => {
                Some(Layer::ip(bytes))
            }
            LinkType(other) => return Err(Unread::LinkType(other)),
        };
        layer.ok_or(Unread::Malformed)
    }
}
