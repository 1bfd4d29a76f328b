//! A socket that moves packets in batches, with kernel timestamps both ways.

use std::net::SocketAddrV4;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

use super::clock::Clock;
use super::sys::{self, BATCH, Details, Inbox};
use crate::engine::time::Time;

/// Holds about half a second of a full system's traffic.
const BUFFER_BYTES: usize = 32 << 20;
/// The longest that a send waits for the next transmit timestamp.
const STAMP_PATIENCE: Duration = Duration::from_micros(300);
/// After this many sends in a row without timestamps, sends stop waiting for them.
const MISSES_BEFORE_GIVING_UP: u32 = 3;
/// A packet that leaves this long after its reported time counts as dropped: the time was wrong.
const HELD_BACK: Duration = Duration::from_millis(1);
const REMEMBERED_SENDS: usize = 256;

/// Buffers for the longest packet that segmentation offload makes.
pub fn inbox() -> Inbox {
    Inbox::new(65_536 + 316)
}

/// Where transmit times come from, as far as the packets sent so far show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stamps {
    Kernel,
    Untried,
    Absent,
}

impl Stamps {
    pub fn describe(self) -> String {
        match self {
            Stamps::Kernel => "kernel software timestamps, both ways",
            Stamps::Untried => {
                "kernel software timestamps; the time of the send call where a driver gives none"
            }
            Stamps::Absent => {
                "kernel software timestamps on receiving; the time of the send call on sending, \
                 because the driver gives none"
            }
        }
        .into()
    }
}

pub struct Socket {
    fd: OwnedFd,
    error_queue: Inbox,
    /// The kernel numbers sent packets, and labels their timestamps with these keys.
    next_key: u32,
    reported: Box<[Time; REMEMBERED_SENDS]>,
    misses: u32,
    stamps: Stamps,
    times_sends: bool,
    /// Packets that this machine did not send, sent late, or could not take whole.
    pub mishandled: u64,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Socket {
    pub fn new(fd: OwnedFd) -> nix::Result<Socket> {
        // Forcing needs CAP_NET_ADMIN. Without it, the system's maximum applies.
        setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&fd, sockopt::RcvBuf, &BUFFER_BYTES))?;
        setsockopt(&fd, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&fd, sockopt::SndBuf, &BUFFER_BYTES))?;
        let mut socket = Socket {
            fd,
            error_queue: Inbox::new(0),
            next_key: 0,
            reported: Box::new([Time::NEVER; REMEMBERED_SENDS]),
            misses: 0,
            stamps: Stamps::Untried,
            times_sends: true,
            mishandled: 0,
        };
        socket.restart_keys()?;
        Ok(socket)
    }

    /// Does without transmit timestamps, which cost a copy and a read for each packet.
    pub fn stop_timing_sends(&mut self) -> nix::Result<()> {
        self.times_sends = false;
        self.restart_keys()
    }

    pub fn stamps(&self) -> Stamps {
        self.stamps
    }

    /// The packets that this machine lost or mishandled on a UDP socket.
    pub fn dropped(&self) -> u64 {
        let memory = sys::counters::<9>(self.as_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO);
        u64::from(memory.unwrap_or_default()[libc::SK_MEMINFO_DROPS as usize]) + self.mishandled
    }

    fn restart_keys(&mut self) -> nix::Result<()> {
        let stamping = libc::SOF_TIMESTAMPING_SOFTWARE
            | libc::SOF_TIMESTAMPING_RX_SOFTWARE
            | if self.times_sends { libc::SOF_TIMESTAMPING_TX_SOFTWARE } else { 0 }
            | libc::SOF_TIMESTAMPING_OPT_TSONLY;
        self.next_key = 0;
        self.reported.fill(Time::NEVER);
        [stamping, stamping | libc::SOF_TIMESTAMPING_OPT_ID].iter().try_for_each(|flags| {
            sys::set_option(self.fd.as_fd(), libc::SOL_SOCKET, libc::SO_TIMESTAMPING, flags)
        })
    }

    /// Sends `count` packets, and reports the index and the time of each that left.
    pub fn send<'a>(
        &mut self,
        clock: &mut Clock,
        count: usize,
        packet: impl Fn(usize) -> (&'a [u8], Option<SocketAddrV4>),
        mut sent: impl FnMut(usize, Time),
    ) -> nix::Result<()> {
        let mut next = 0;
        while next < count {
            let called = clock.now();
            let offered = (count - next).min(BATCH);
            let result = sys::send_batch(self.fd.as_fd(), (next..count).map(&packet));
            if let Ok(taken) = result {
                let times = self.transmit_times(clock, called, taken);
                (0..taken).for_each(|index| sent(next + index, times[index]));
                next += taken;
            }
            if result != Ok(offered) {
                // A packet that failed may or may not have used up a key.
                self.restart_keys()?;
            }
            match result {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN | Errno::ENOBUFS) => {
                    self.mishandled += 1;
                    next += 1;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn transmit_times(&mut self, clock: &mut Clock, called: Time, count: usize) -> [Time; BATCH] {
        let mut times = [called; BATCH];
        if !self.times_sends {
            return times;
        }
        let mut missing = count;
        loop {
            let (read, own) = self.read_stamps(clock, &mut times[..count], missing);
            missing = missing.saturating_sub(own);
            if missing == 0 || (read == 0 && !self.await_stamp()) {
                break;
            }
        }
        self.misses = if missing == count { self.misses.saturating_add(1) } else { 0 };
        if self.stamps == Stamps::Untried && self.misses >= MISSES_BEFORE_GIVING_UP {
            self.stamps = Stamps::Absent;
        }
        for &time in &times[..count] {
            self.reported[self.next_key as usize % REMEMBERED_SENDS] = time;
            self.next_key = self.next_key.wrapping_add(1);
        }
        times
    }

    fn await_stamp(&self) -> bool {
        let mut errors = [PollFd::new(self.fd.as_fd(), PollFlags::empty())];
        self.misses < MISSES_BEFORE_GIVING_UP
            && ppoll(&mut errors, Some(STAMP_PATIENCE.into()), None) == Ok(1)
    }

    /// Reads timestamps into `times`, which starts at `next_key`. Says how many it read, and how
    /// many of them belonged there.
    fn read_stamps(
        &mut self,
        clock: &mut Clock,
        times: &mut [Time],
        most: usize,
    ) -> (usize, usize) {
        let read = self.error_queue.fill(self.fd.as_fd(), libc::MSG_ERRQUEUE, most).unwrap_or(0);
        clock.compare();
        let mut own = 0;
        for index in 0..read {
            let (Details { key: Some(key), stamp, .. }, _) = self.error_queue.packet(index) else {
                continue;
            };
            self.stamps = Stamps::Kernel;
            let time = clock.convert(stamp);
            if let Some(slot) = times.get_mut(key.wrapping_sub(self.next_key) as usize) {
                *slot = time.max(*slot);
                own += 1;
            } else if self.next_key.wrapping_sub(key) as usize > REMEMBERED_SENDS
                || time.since(self.reported[key as usize % REMEMBERED_SENDS]) > HELD_BACK
            {
                self.mishandled += 1;
            }
        }
        (read, own)
    }

    /// Takes what would keep waking the thread: late timestamps, and the error of a link flap.
    pub fn clear_errors(&mut self, clock: &mut Clock) {
        while self.read_stamps(clock, &mut [], BATCH).0 == BATCH {}
        let _ = getsockopt(&self.fd, sockopt::SocketError);
    }

    /// Hands over all that was queued when it was called. Each buffer starts with
    /// [`sys::HEADROOM`].
    pub fn drain(
        &mut self,
        clock: &mut Clock,
        inbox: &mut Inbox,
        mut each: impl FnMut(Time, Details, &mut [u8]),
    ) -> nix::Result<()> {
        let began = clock.now();
        loop {
            let count = match inbox.fill(self.fd.as_fd(), 0, BATCH) {
                Err(Errno::ENETDOWN | Errno::EINTR) => continue,
                // A frame with an offload that the kernel cannot describe to a packet socket.
                Err(Errno::EINVAL) => {
                    self.mishandled += 1;
                    return Ok(());
                }
                other => other?,
            };
            clock.compare();
            let mut newest = began;
            for index in 0..count {
                let (details, buffer) = inbox.packet(index);
                newest = clock.convert(details.stamp);
                if details.truncated {
                    self.mishandled += 1;
                } else {
                    each(newest, details, buffer);
                }
            }
            // A flood must not keep the caller from its deadlines.
            if count < BATCH || newest > began {
                return Ok(());
            }
        }
    }
}
