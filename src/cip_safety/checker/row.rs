//! One decoded message, as `decode` and the ladder diagram show it.

use std::sync::Arc;

use crate::cip_safety::wire::ForwardOpen;
use crate::engine::decoder::{Fields, FrameStatus};

#[derive(Default)]
pub struct Row {
    /// The request of the connection that the message belongs to, if that is known.
    pub open: Option<Arc<ForwardOpen>>,
    pub name: String,
    /// The UDP packet's sequence number. Messages on TCP have none.
    pub sequence: Option<u32>,
    pub fields: Fields,
    pub status: FrameStatus,
}

impl Row {
    pub fn named(name: impl ToString) -> Row {
        Row { name: name.to_string(), ..Row::default() }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Row {
        self.fields.push((name, value.to_string()));
        self
    }
}
