//! What a test can ask of the lab, and what it gets back.

use std::fmt;
use std::sync::Arc;

use crate::engine::bench::{BenchFile, Value, VariableInfo};
use crate::engine::time::Time;

#[derive(Clone, Debug)]
pub enum Request {
    Reset,
    Reload { variant: String, bench: Arc<dyn BenchFile> },
    Read { variable: VariableInfo, id: u16 },
    Write { variable: VariableInfo, id: u16, value: Value },
    Firmware,
}

impl Request {
    pub fn read(variable: impl Into<VariableInfo>, id: u16) -> Request {
        Request::Read { variable: variable.into(), id }
    }

    pub fn write(variable: impl Into<VariableInfo>, id: u16, value: Value) -> Request {
        Request::Write { variable: variable.into(), id, value }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Done,
    Value(Value),
    Text(String),
    /// The device said no.
    Rejected(String),
    /// This lab cannot do that, so the test is skipped.
    Unsupported(String),
    /// The lab is broken.
    Failed(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Completion {
    pub reply: Reply,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// No call blocks, because the timing thread polls between packets.
pub trait Lab {
    /// What the bench file needs before this request can be served.
    fn lacks(&self, request: &Request) -> Option<String>;
    /// Requests run one at a time, in order.
    fn start(&mut self, request: Request, now: Time) -> Ticket;
    /// Hands a completion over once.
    fn poll(&mut self, ticket: Ticket, now: Time) -> Option<Completion>;
}

impl From<Reply> for Completion {
    fn from(reply: Reply) -> Completion {
        Completion { reply, stdout: String::new(), stderr: String::new() }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Request::Reset => f.write_str("reset"),
            Request::Reload { variant, .. } => write!(f, "reload {variant}"),
            Request::Read { variable, id } => write!(f, "read {variable} {id}"),
            Request::Write { variable, id, value } => write!(f, "write {variable} {id} = {value}"),
            Request::Firmware => f.write_str("firmware"),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reply::Done => f.write_str("done"),
            Reply::Value(value) => write!(f, "done: {value}"),
            Reply::Text(text) => write!(f, "done: {text}"),
            Reply::Rejected(why) => write!(f, "rejected: {why}"),
            Reply::Unsupported(why) => write!(f, "unsupported: {why}"),
            Reply::Failed(why) => write!(f, "failed: {why}"),
        }
    }
}
