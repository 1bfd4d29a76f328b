//! What stands before the IP header.

use crate::engine::net::ipv4_offset;

/// A LINKTYPE_ number from the pcap specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkType(pub u16);

impl LinkType {
    pub const NULL: LinkType = LinkType(0);
    pub const ETHERNET: LinkType = LinkType(1);
    pub const RAW: LinkType = LinkType(101);
    pub const LOOP: LinkType = LinkType(108);
    pub const LINUX_SLL: LinkType = LinkType(113);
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

    fn header(self) -> Option<Header> {
        let ethernet_at = |at: usize| Header::Typed { ethertype_at: at + 12, len: at + 14 };
        Some(match self {
            Self::ETHERNET => ethernet_at(0),
            Self::NETANALYZER => ethernet_at(4),
            Self::ETHERNET_MPACKET => ethernet_at(8),
            Self::LINUX_SLL => Header::Typed { ethertype_at: 14, len: 16 },
            Self::LINUX_SLL2 => Header::Typed { ethertype_at: 0, len: 20 },
            Self::NULL | Self::LOOP => Header::AddressFamily,
            Self::RAW | Self::RAW_LINUX | Self::RAW_OPENBSD | Self::IPV4 | Self::IPV6 => {
                Header::Absent
            }
            _ => return None,
        })
    }

    pub fn is_understood(self) -> bool {
        self.header().is_some()
    }

    /// Where the IPv4 header starts, if the packet has one.
    #[inline]
    pub fn ipv4_offset(self, bytes: &[u8]) -> Option<usize> {
        match self.header()? {
            Header::Typed { ethertype_at, len } => ipv4_offset(bytes, ethertype_at, len),
            Header::AddressFamily => {
                let family = bytes.first_chunk()?;
                matches!(family, [2, 0, 0, 0] | [0, 0, 0, 2] | [_, _, 8, 0] | [0, 8, 0, 0])
                    .then_some(4)
            }
            Header::Absent => (bytes.first()? >> 4 == 4).then_some(0),
        }
    }
}

enum Header {
    Typed {
        ethertype_at: usize,
        len: usize,
    },
    /// AF_INET, or on some systems the EtherType, in the byte order of the machine that captured.
    AddressFamily,
    Absent,
}
