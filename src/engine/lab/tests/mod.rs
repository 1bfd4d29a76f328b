mod hooks;
mod modbus;
mod quirks;

use std::time::{Duration, Instant};

use super::*;
use crate::engine::time::Time;

#[track_caller]
fn eventually<T>(mut ready: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = ready() {
            return value;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn ask(lab: &mut dyn Lab, request: Request) -> Completion {
    let ticket = lab.start(request, Time(0));
    eventually(|| lab.poll(ticket, Time(0)))
}
