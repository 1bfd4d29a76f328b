//! Socket filters, which discard unrelated traffic in the kernel before it takes up a queue.

use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_MSH,
    BPF_RET, BPF_W, sock_filter,
};

use super::Route;

/// With more alternatives than this a test is left out, and the link sorts the packets itself.
const MOST_VALUES: usize = 300;

// Offsets in a frame whose VLAN tag the kernel has already taken out.
const ETHERTYPE: u32 = 12;
const IP_HEADER: u32 = 14;
const IP_FRAGMENT: u32 = 20;
const IP_PROTOCOL: u32 = 23;
const IP_SOURCE: u32 = 26;
const IP_DESTINATION: u32 = 30;
const ARP_SENDER_IP: u32 = 28;
const ARP_TARGET_IP: u32 = 38;
const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;

const fn op(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

const ACCEPT: sock_filter = op(BPF_RET, u32::MAX);
const DISCARD: sock_filter = op(BPF_RET, 0);

/// Runs the next instruction only if the test holds.
const fn when(test: u32, value: u32) -> sock_filter {
    sock_filter { jf: 1, ..op(BPF_JMP | test, value) }
}

/// Runs the next instruction only if the test does not hold.
const fn unless(test: u32, value: u32) -> sock_filter {
    sock_filter { jt: 1, ..op(BPF_JMP | test, value) }
}

const fn load(size: u32, offset: u32) -> sock_filter {
    op(BPF_LD | BPF_ABS | size, offset)
}

fn distinct(values: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut values: Vec<u32> = values.collect();
    values.sort_unstable();
    values.dedup();
    values
}

/// Discards the packet unless the loaded value is one of `values`.
fn require(load: sock_filter, values: &[u32]) -> Vec<sock_filter> {
    if values.len() > MOST_VALUES {
        return Vec::new();
    }
    let tests = values
        .iter()
        .zip((0..values.len() as u32).rev())
        .flat_map(|(&value, later)| [when(BPF_JEQ, value), op(BPF_JMP | BPF_JA, 2 * later + 1)]);
    [load].into_iter().chain(tests).chain([DISCARD]).collect()
}

const NOT_OUTGOING: [sock_filter; 3] =
    [load(BPF_W, PACKET_TYPE), when(BPF_JEQ, libc::PACKET_OUTGOING as u32), DISCARD];

pub fn nothing() -> Vec<sock_filter> {
    vec![DISCARD]
}

/// Every frame that comes in from the cable.
pub fn incoming() -> Vec<sock_filter> {
    [&NOT_OUTGOING[..], &[ACCEPT]].concat()
}

/// The datagrams that `routes` listen for, and ARP about their addresses.
pub fn for_routes(routes: &[Route]) -> Vec<sock_filter> {
    let locals = distinct(routes.iter().map(|route| route.local.ip().to_bits()));
    let remotes = distinct(routes.iter().map(|route| route.remote.ip().to_bits()));
    let ports = distinct(routes.iter().map(|route| route.local.port().into()));

    let mut arp = vec![load(BPF_W, ARP_TARGET_IP)];
    arp.extend(locals.iter().flat_map(|&ip| [when(BPF_JEQ, ip), ACCEPT]));
    arp.extend(require(load(BPF_W, ARP_SENDER_IP), &[&locals[..], &remotes].concat()));
    arp.push(ACCEPT);

    let mut program = NOT_OUTGOING.to_vec();
    program.extend([
        load(BPF_H, ETHERTYPE),
        unless(BPF_JEQ, libc::ETH_P_ARP as u32),
        op(BPF_JMP | BPF_JA, arp.len() as u32),
    ]);
    program.extend(arp);
    program.extend(require(load(BPF_H, ETHERTYPE), &[libc::ETH_P_IP as u32]));
    program.extend(require(load(BPF_B, IP_PROTOCOL), &[libc::IPPROTO_UDP as u32]));
    program.extend(require(load(BPF_W, IP_SOURCE), &remotes));
    program.extend(require(load(BPF_W, IP_DESTINATION), &locals));
    // Only a first fragment has ports.
    program.extend([load(BPF_H, IP_FRAGMENT), when(BPF_JSET, 0x1FFF), ACCEPT]);
    program.push(op(BPF_LDX | BPF_B | BPF_MSH, IP_HEADER));
    program.extend(require(op(BPF_LD | BPF_H | BPF_IND, IP_HEADER + 2), &ports));
    program.push(ACCEPT);
    program
}
