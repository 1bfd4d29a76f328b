//! Fills in the IPv4 and UDP checksums of a packet that was built or changed.

use etherparse::checksum::Sum16BitWords;

use super::{PROTOCOL_UDP, UDP_HEADER_LEN};

/// `header` is the whole IPv4 header, with any options.
pub fn fill_ip_checksum(header: &mut [u8]) {
    header[10..12].fill(0);
    let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
    header[10..12].copy_from_slice(&checksum.to_ne_bytes());
}

/// `addresses` are the source and the destination as the IP header has them. `datagram` is the UDP
/// header and the payload, and the length in that header is summed as it stands.
pub fn fill_udp_checksum(addresses: &[u8], datagram: &mut [u8]) {
    let (header, payload) = datagram.split_at_mut(UDP_HEADER_LEN);
    let checksum = Sum16BitWords::new()
        .add_slice(addresses)
        .add_4bytes([0, PROTOCOL_UDP, header[4], header[5]])
        .add_slice(&header[..6])
        .add_slice(payload)
        .to_ones_complement_with_no_zero();
    header[6..].copy_from_slice(&checksum.to_ne_bytes());
}
