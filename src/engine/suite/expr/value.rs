//! The values that expressions compute with.

use std::cmp::Ordering;
use std::fmt;
use std::time::Duration;

use crate::engine::bench::Value;
use crate::engine::time::{Human, nanos};

#[derive(Clone, Debug)]
pub enum Val {
    Int(i64),
    /// A number that has a name, such as `ACCEPTED`.
    Symbol(&'static str, i64),
    /// Nanoseconds. A difference may be negative.
    Time(i64),
    Bool(bool),
    Text(String),
    Bytes(Vec<u8>),
    List(Vec<Val>),
}

impl Val {
    pub fn int(&self) -> Result<i64, String> {
        match self {
            Val::Int(number) | Val::Symbol(_, number) => Ok(*number),
            Val::Bool(flag) => Ok(i64::from(*flag)),
            other => Err(other.is_not("a number")),
        }
    }

    /// A negative time is no time at all.
    pub fn duration(&self) -> Result<Duration, String> {
        match self {
            Val::Time(total) => Ok(Duration::from_nanos((*total).max(0) as u64)),
            Val::Int(0) => Ok(Duration::ZERO),
            Val::Int(number) => {
                Err(format!("`{number}` needs a unit: write {number}ms or {number}s"))
            }
            other => Err(other.is_not("a time")),
        }
    }

    pub fn bool(&self) -> Result<bool, String> {
        match self {
            Val::Bool(flag) => Ok(*flag),
            Val::Int(number @ (0 | 1)) => Ok(*number == 1),
            other => Err(other.is_not("true or false")),
        }
    }

    pub fn bytes(&self) -> Result<Vec<u8>, String> {
        match self {
            Val::Bytes(bytes) => Ok(bytes.clone()),
            other => Err(other.is_not("data, such as hex('cafe') or pattern(4, 1)")),
        }
    }

    pub fn text(&self) -> Result<String, String> {
        match self {
            Val::Text(text) => Ok(text.clone()),
            other => Err(other.is_not("text in quotes")),
        }
    }

    /// A list's items, or this value alone.
    pub fn items(&self) -> &[Val] {
        match self {
            Val::List(items) => items,
            single => std::slice::from_ref(single),
        }
    }

    pub fn compare(&self, other: &Val) -> Result<Ordering, String> {
        match (self, other) {
            (Val::Time(a), Val::Time(b)) => Ok(a.cmp(b)),
            (Val::Time(a), Val::Int(0)) => Ok(a.cmp(&0)),
            (Val::Int(0), Val::Time(b)) => Ok(0.cmp(b)),
            (Val::Time(_), bare @ Val::Int(_)) | (bare @ Val::Int(_), Val::Time(_)) => {
                bare.duration().map(|_| Ordering::Equal)
            }
            (Val::Text(a), Val::Text(b)) => Ok(a.cmp(b)),
            (Val::Bytes(a), Val::Bytes(b)) => Ok(a.cmp(b)),
            _ => match (self.int(), other.int()) {
                (Ok(a), Ok(b)) => Ok(a.cmp(&b)),
                _ => Err(format!("cannot compare {self} with {other}")),
            },
        }
    }

    /// The number as a narrower type.
    pub fn whole<T: TryFrom<i64>>(&self) -> Result<T, String> {
        T::try_from(self.int()?).map_err(|_| format!("{self} is out of range here"))
    }

    /// A list's numbers, or this number alone.
    pub fn numbers(&self) -> Result<Vec<i64>, String> {
        self.items().iter().map(Val::int).collect()
    }

    fn is_not(&self, wanted: &str) -> String {
        format!("expected {wanted}, found {self}")
    }
}

impl fmt::Display for Val {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Val::Int(number @ 0x1_0000..) => write!(f, "0x{number:08X}"),
            Val::Int(number) => write!(f, "{number}"),
            Val::Symbol(name, _) => f.write_str(name),
            Val::Time(total) => {
                let sign = if *total < 0 { "-" } else { "" };
                write!(f, "{sign}{}", Human(Duration::from_nanos(total.unsigned_abs())))
            }
            Val::Bool(flag) => write!(f, "{flag}"),
            Val::Text(text) => f.write_str(text),
            Val::Bytes(bytes) if bytes.is_empty() => f.write_str("no bytes"),
            Val::Bytes(bytes) if bytes.len() > 48 => {
                write!(f, "{}... ({} bytes)", hex::encode(&bytes[..48]), bytes.len())
            }
            Val::Bytes(bytes) => f.write_str(&hex::encode(bytes)),
            Val::List(items) => {
                let items: Vec<String> = items.iter().map(Val::to_string).collect();
                f.write_str(&items.join(" or "))
            }
        }
    }
}

impl From<Duration> for Val {
    fn from(duration: Duration) -> Val {
        Val::Time(nanos(duration))
    }
}

impl From<Value> for Val {
    fn from(value: Value) -> Val {
        match value {
            Value::Number(number) => number.into(),
            Value::Data(bytes) => Val::Bytes(bytes),
        }
    }
}

impl From<bool> for Val {
    fn from(flag: bool) -> Val {
        Val::Bool(flag)
    }
}

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for Val {
            fn from(number: $integer) -> Val {
                Val::Int(i64::try_from(number).unwrap_or(i64::MAX))
            }
        }
    )*};
}
from_integers!(u8, u16, u32, u64, usize);
