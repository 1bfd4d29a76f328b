//! The header in which a packet socket describes a frame's unfinished offload work.
//!
//! A NIC or a veth may hand over a merged frame far above the MTU, or one whose checksum is still
//! to be computed. Sent on with this header, the outgoing side finishes the work.

pub const HEADER_LEN: usize = 10;
/// For a frame that is ready for the wire.
pub const NONE: [u8; HEADER_LEN] = [0; HEADER_LEN];

const NEEDS_CHECKSUM: u8 = 1;
const MERGED_UDP: u8 = 5;
const SEGMENT_LEN_AT: usize = 4;
const CHECKSUM_START_AT: usize = 6;

fn word(header: &[u8], at: usize) -> u16 {
    u16::from_ne_bytes([header[at], header[at + 1]])
}

/// Moves the header's offsets past a VLAN tag that was put back.
pub fn allow_for_tag(header: &mut [u8]) {
    if header[0] & NEEDS_CHECKSUM != 0 {
        let start = word(header, CHECKSUM_START_AT).saturating_add(4);
        header[CHECKSUM_START_AT..][..2].copy_from_slice(&start.to_ne_bytes());
    }
}

/// The length of each payload, if the frame holds several UDP datagrams.
pub fn merged_udp(header: &[u8]) -> Option<usize> {
    Some(word(header, SEGMENT_LEN_AT).into())
        .filter(|&length| header[1] == MERGED_UDP && length > 0)
}
