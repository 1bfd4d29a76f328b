//! Sleeps until a socket has something, or until an absolute deadline.
//!
//! The deadline is a timerfd, because the timeouts of `poll` and `epoll` are relative and get slack.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::Precision;
use super::clock::Clock;
use crate::engine::time::Time;

/// A core wakes slowly from a long sleep, so an exact wait covers this last stretch in naps.
const APPROACH: Duration = Duration::from_micros(500);
const NAP: Duration = Duration::from_micros(100);
const SPIN: Duration = Duration::from_micros(50);
/// A hypervisor may take this long to give an idle core back.
const LONG_SPIN: Duration = Duration::from_millis(20);
/// Packets that wake the thread this many times in a row, this closely, are a burst.
const BURST_WAKES: u32 = 4;
const BURST_GAP: Duration = Duration::from_micros(100);
/// A burst is left to gather for this long, because waking costs more than reading a packet.
const GATHER: Duration = Duration::from_micros(400);
const TIMER: u64 = u64::MAX;
const MOST_EVENTS: usize = 64;

/// A socket that wants attention.
#[derive(Clone, Copy)]
pub struct Ready {
    pub token: usize,
    /// It has an error, or a transmit timestamp that came late.
    pub error: bool,
}

pub struct Woken {
    events: [EpollEvent; MOST_EVENTS],
    count: usize,
    /// The time just before the sockets were last looked at.
    pub looked: Time,
}

impl Woken {
    pub fn ready(&self) -> impl Iterator<Item = Ready> {
        self.events[..self.count].iter().filter(|event| event.data() != TIMER).map(|event| Ready {
            token: event.data() as usize,
            error: event.events().contains(EpollFlags::EPOLLERR),
        })
    }

    /// Whether more sockets may be ready than were reported.
    pub fn overflowed(&self) -> bool {
        self.count == MOST_EVENTS
    }
}

pub struct Waiter {
    epoll: Epoll,
    timer: TimerFd,
    armed: Option<Time>,
    /// How many waits in a row a packet has ended within `BURST_GAP`.
    quick_wakes: u32,
}

impl Waiter {
    pub fn new() -> nix::Result<Waiter> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(&timer, EpollEvent::new(EpollFlags::EPOLLIN, TIMER))?;
        Ok(Waiter { epoll, timer, armed: None, quick_wakes: 0 })
    }

    pub fn watch(&self, socket: impl AsFd, token: usize) -> nix::Result<()> {
        self.epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, token as u64))
    }

    pub fn wait(
        &mut self,
        clock: &Clock,
        deadline: Time,
        precision: Precision,
    ) -> nix::Result<Woken> {
        let mut woken =
            Woken { events: [EpollEvent::empty(); MOST_EVENTS], count: 0, looked: Time(0) };
        if self.quick_wakes >= BURST_WAKES && precision == Precision::Relaxed {
            // The kernel has stamped each packet, so reading it later changes no measurement.
            std::thread::sleep(GATHER.min(deadline.since(clock.now() + BURST_GAP)));
        }
        loop {
            let now = clock.now();
            let wake = match precision {
                Precision::Relaxed => deadline,
                Precision::Exact if deadline.since(now) > APPROACH + NAP => deadline - APPROACH,
                Precision::Exact => (now + NAP).min(deadline - SPIN),
                Precision::Spinning => deadline - LONG_SPIN,
            };
            let sleeps = wake > now;
            if sleeps && self.armed != Some(wake) {
                let expiration = Expiration::OneShot(clock.monotonic(wake));
                self.timer.set(expiration, TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
                self.armed = Some(wake);
            }
            let timeout = if sleeps { EpollTimeout::NONE } else { EpollTimeout::ZERO };
            woken.looked = now;
            woken.count = match self.epoll.wait(&mut woken.events, timeout) {
                Err(Errno::EINTR) => continue,
                other => other?,
            };
            let has_packets = woken.ready().next().is_some();
            if sleeps {
                let is_quick = has_packets && clock.now().since(now) < BURST_GAP;
                self.quick_wakes = if is_quick { self.quick_wakes.saturating_add(1) } else { 0 };
            }
            if now >= deadline || has_packets {
                return Ok(woken);
            }
        }
    }
}
