//! Real-time priority and CPU pinning for the thread that times packets.

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::{LinkError, privilege, sys};

/// Below 50, where a real-time kernel runs the interrupt threads that deliver the packets.
const PRIORITY: i32 = 40;
const THIS_THREAD: Pid = Pid::from_raw(0);

pub fn raise_priority() -> Result<(), LinkError> {
    match sys::set_realtime_priority(PRIORITY) {
        Err(Errno::EPERM) => Err(privilege::missing("real-time priority", "cap_sys_nice")),
        other => Ok(other?),
    }
}

pub fn pin_to(cpu: usize) -> Result<(), LinkError> {
    let mut only = CpuSet::new();
    if only.set(cpu).and_then(|()| sched_setaffinity(THIS_THREAD, &only)).is_ok() {
        return Ok(());
    }
    let allowed = sched_getaffinity(THIS_THREAD)?;
    let allowed = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let allowed: Vec<_> = allowed.map(|cpu| cpu.to_string()).collect();
    Err(LinkError::Refused(format!("cannot run on CPU {cpu}: choose from {}", allowed.join(", "))))
}
