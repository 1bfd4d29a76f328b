//! The system calls that `nix` lacks, or offers only with an allocation per packet.
#![allow(unsafe_code)]

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{mem, ptr};

use libc::c_int;
use nix::errno::Errno;

/// The most packets that one system call moves.
pub const BATCH: usize = 32;
/// Room before each received packet, to put a VLAN tag back.
pub const HEADROOM: usize = 4;

pub fn set_option<T>(fd: BorrowedFd<'_>, level: c_int, name: c_int, value: &T) -> nix::Result<()> {
    let (value, length) = (ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads at most `length` bytes of `value`.
    Errno::result(unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, value, length) }).map(drop)
}

/// Reads an option that consists of 32-bit counters.
pub fn counters<const N: usize>(
    fd: BorrowedFd<'_>,
    level: c_int,
    name: c_int,
) -> nix::Result<[u32; N]> {
    let mut values = [0; N];
    let (into, mut length) = (values.as_mut_ptr().cast(), size_of_val(&values) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, and any bits make a `u32`.
    Errno::result(unsafe { libc::getsockopt(fd.as_raw_fd(), level, name, into, &mut length) })?;
    Ok(values)
}

pub fn attach_filter(fd: BorrowedFd<'_>, program: &[libc::sock_filter]) -> nix::Result<()> {
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    set_option(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// Binds a packet socket to every protocol of one interface.
pub fn bind_to_interface(fd: BorrowedFd<'_>, index: i32) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `address`.
    Errno::result(unsafe { libc::bind(fd.as_raw_fd(), (&raw const address).cast(), length) })
        .map(drop)
}

/// Gives the calling thread a real-time priority that nothing it starts will inherit.
pub fn set_realtime_priority(priority: c_int) -> nix::Result<()> {
    // SAFETY: zeros are a valid `sched_param`, and the kernel only reads it.
    let result = unsafe {
        let mut parameters: libc::sched_param = mem::zeroed();
        parameters.sched_priority = priority;
        let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
        libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &raw const parameters)
    };
    Errno::result(result).map(drop)
}

/// The parts of a batch that the kernel gets pointers to.
struct Headers {
    messages: [libc::mmsghdr; BATCH],
    buffers: [libc::iovec; BATCH],
    addresses: [libc::sockaddr_in; BATCH],
}

impl Headers {
    fn zeroed() -> Headers {
        // SAFETY: these C structures hold only integers and raw pointers.
        unsafe { mem::zeroed() }
    }
}

/// Sends up to [`BATCH`] packets without blocking, and says how many left.
pub fn send_batch<'a>(
    fd: BorrowedFd<'_>,
    packets: impl Iterator<Item = (&'a [u8], Option<SocketAddrV4>)>,
) -> nix::Result<usize> {
    let Headers { messages, buffers, addresses } = &mut Headers::zeroed();
    let mut count = 0;
    let slots = messages.iter_mut().zip(buffers).zip(addresses);
    for (((message, buffer), address), (bytes, to)) in slots.zip(packets) {
        *buffer = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        message.msg_hdr.msg_iov = buffer;
        message.msg_hdr.msg_iovlen = 1;
        if let Some(to) = to {
            address.sin_family = libc::AF_INET as u16;
            address.sin_port = to.port().to_be();
            address.sin_addr.s_addr = to.ip().to_bits().to_be();
            message.msg_hdr.msg_namelen = size_of_val(address) as libc::socklen_t;
            message.msg_hdr.msg_name = ptr::from_mut(address).cast();
        }
        count += 1;
    }
    // SAFETY: the first `count` messages point at memory that outlives the call.
    let sent = unsafe {
        libc::sendmmsg(fd.as_raw_fd(), messages.as_mut_ptr(), count, libc::MSG_DONTWAIT as _)
    };
    Errno::result(sent).map(|sent| sent as usize)
}

/// What the kernel says about a received packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Details {
    pub length: usize,
    pub truncated: bool,
    /// Nanoseconds on the wall clock.
    pub stamp: Option<i64>,
    /// The sender, on a UDP socket.
    pub source: Option<SocketAddrV4>,
    /// The IP header's byte of DSCP and ECN, on a socket that asks for it.
    pub tos: u8,
    /// The VLAN tag that was taken out of the frame.
    pub tag: Option<[u8; 4]>,
    /// The sender left the transport checksum to a NIC that the frame never met.
    pub checksum_pending: bool,
    /// For a transmit timestamp, the number of the packet that it belongs to.
    pub key: Option<u32>,
}

/// Buffers for one batch of received packets.
pub struct Inbox {
    bytes: Vec<u8>,
    slot_len: usize,
    /// In words, for the alignment that control messages need.
    control: Box<[[u64; 24]; BATCH]>,
    details: [Details; BATCH],
}

impl Inbox {
    pub fn new(longest: usize) -> Inbox {
        let slot_len = HEADROOM + longest;
        Inbox {
            bytes: vec![0; BATCH * slot_len],
            slot_len,
            control: Box::new([[0; 24]; BATCH]),
            details: [Details::default(); BATCH],
        }
    }

    /// Takes up to `most` queued packets without blocking, and says how many there were.
    pub fn fill(&mut self, fd: BorrowedFd<'_>, flags: c_int, most: usize) -> nix::Result<usize> {
        let Headers { messages, buffers, addresses } = &mut Headers::zeroed();
        let most = most.min(BATCH);
        let slots = self.bytes.chunks_exact_mut(self.slot_len).zip(self.control.iter_mut());
        let parts = messages.iter_mut().zip(buffers).zip(addresses.iter_mut());
        for (((message, buffer), address), (slot, control)) in parts.zip(slots).take(most) {
            let room = &mut slot[HEADROOM..];
            *buffer = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
            message.msg_hdr.msg_iov = buffer;
            message.msg_hdr.msg_iovlen = 1;
            message.msg_hdr.msg_namelen = size_of_val(address) as libc::socklen_t;
            message.msg_hdr.msg_name = ptr::from_mut(address).cast();
            message.msg_hdr.msg_controllen = size_of_val(control) as _;
            message.msg_hdr.msg_control = control.as_mut_ptr().cast();
        }
        let (first, flags) = (messages.as_mut_ptr(), (flags | libc::MSG_DONTWAIT) as _);
        // SAFETY: the first `most` messages point at writable memory of the stated lengths.
        let result =
            unsafe { libc::recvmmsg(fd.as_raw_fd(), first, most as _, flags, ptr::null_mut()) };
        let count = match Errno::result(result) {
            Err(Errno::EAGAIN) => 0,
            other => other? as usize,
        };
        for index in 0..count {
            let (message, address) = (&messages[index], &addresses[index]);
            let ip = Ipv4Addr::from_bits(u32::from_be(address.sin_addr.s_addr));
            self.details[index] = Details {
                length: message.msg_len as usize,
                truncated: message.msg_hdr.msg_flags & libc::MSG_TRUNC != 0,
                source: (c_int::from(address.sin_family) == libc::AF_INET)
                    .then(|| SocketAddrV4::new(ip, u16::from_be(address.sin_port))),
                // SAFETY: the kernel has just filled this header, and `self.control` is intact.
                ..unsafe { read_control(&message.msg_hdr) }
            };
        }
        Ok(count)
    }

    /// A packet of the last batch. Its bytes start after [`HEADROOM`].
    pub fn packet(&mut self, index: usize) -> (Details, &mut [u8]) {
        let details = self.details[index];
        (details, &mut self.bytes[index * self.slot_len..][..HEADROOM + details.length])
    }
}

/// # Safety
/// `header` must describe a control buffer as the kernel left it.
unsafe fn read_control(header: &libc::msghdr) -> Details {
    let mut details = Details::default();
    if header.msg_flags & libc::MSG_CTRUNC != 0 {
        return details;
    }
    // SAFETY: no message is cut short, and each one's level and type say what its data is.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
                    let software = data.cast::<libc::timespec>().read_unaligned();
                    let stamp = super::clock::nanoseconds(software.into());
                    details.stamp = (stamp != 0).then_some(stamp);
                }
                (libc::SOL_IP, libc::IP_TOS) => details.tos = data.read(),
                (libc::SOL_PACKET, libc::PACKET_AUXDATA) => {
                    let extra = data.cast::<libc::tpacket_auxdata>().read_unaligned();
                    let tag = u32::from(extra.tp_vlan_tpid) << 16 | u32::from(extra.tp_vlan_tci);
                    let tagged = extra.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
                    details.tag = tagged.then_some(tag.to_be_bytes());
                    details.checksum_pending = extra.tp_status & libc::TP_STATUS_CSUMNOTREADY != 0;
                }
                (libc::SOL_IP, libc::IP_RECVERR) | (libc::SOL_PACKET, PACKET_TX_TIMESTAMP) => {
                    let error = data.cast::<libc::sock_extended_err>().read_unaligned();
                    let is_stamp = error.ee_origin == libc::SO_EE_ORIGIN_TIMESTAMPING;
                    details.key = is_stamp.then_some(error.ee_data);
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    details
}

const PACKET_TX_TIMESTAMP: c_int = 16;

/// Changes a terminal's settings once its output has drained, and returns what the driver took.
/// The C library's own calls know only the standard rates, and 45 450 bit/s is none of them.
#[cfg(feature = "profibus")]
pub fn change_terminal(
    fd: BorrowedFd<'_>,
    change: impl FnOnce(&mut libc::termios2),
) -> nix::Result<libc::termios2> {
    // SAFETY: zeros are a valid `termios2`, and each request reads or writes exactly one.
    unsafe {
        let mut settings: libc::termios2 = mem::zeroed();
        Errno::result(libc::ioctl(fd.as_raw_fd(), libc::TCGETS2, &raw mut settings))?;
        change(&mut settings);
        Errno::result(libc::ioctl(fd.as_raw_fd(), libc::TCSETSW2, &raw const settings))?;
        Errno::result(libc::ioctl(fd.as_raw_fd(), libc::TCGETS2, &raw mut settings))?;
        Ok(settings)
    }
}

/// Lets the driver switch the transmitter with RTS, unless the board has set that up already.
#[cfg(feature = "profibus")]
pub fn enable_rs485(fd: BorrowedFd<'_>) -> nix::Result<()> {
    const ENABLED: u32 = 1;
    const RTS_ON_SEND: u32 = 2;
    change_port(fd, [libc::TIOCGRS485, libc::TIOCSRS485], |[flags, ..]| {
        if *flags & ENABLED == 0 {
            *flags = ENABLED | RTS_ON_SEND;
        }
    })
}

#[cfg(feature = "profibus")]
pub fn enable_low_latency(fd: BorrowedFd<'_>) -> nix::Result<()> {
    const ASYNC_LOW_LATENCY: u32 = 1 << 13;
    let requests = [libc::TIOCGSERIAL, libc::TIOCSSERIAL];
    change_port(fd, requests, |[_type, _line, _port, _irq, flags, ..]| *flags |= ASYNC_LOW_LATENCY)
}

/// Reads, changes and writes a `serial_rs485` or a `serial_struct`, as 32-bit words.
#[cfg(feature = "profibus")]
fn change_port(
    fd: BorrowedFd<'_>,
    [get, set]: [libc::Ioctl; 2],
    change: impl FnOnce(&mut [u32; 32]),
) -> nix::Result<()> {
    let mut words = [0; 32];
    // SAFETY: both structures are smaller than `words`, and any bits make a `u32`.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), get, words.as_mut_ptr()) })?;
    change(&mut words);
    // SAFETY: the kernel only reads the same structure back.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), set, words.as_ptr()) }).map(drop)
}
