//! A device's variables, which hooks and Modbus reach, and their values.

use std::fmt;

use crate::engine::yaml::{clipped, parse_bool, parse_integer};

/// What the lab needs to know of a variable, whatever protocol it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VariableInfo {
    /// The name in suites, and in ISOTEST_VARIABLE.
    pub name: &'static str,
    pub kind: ValueKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueKind {
    Boolean,
    /// An unsigned number of this many bytes.
    Number(usize),
    /// Process data, whose length the bench gives.
    Data,
}

impl VariableInfo {
    pub fn is_data(self) -> bool {
        self.kind == ValueKind::Data
    }

    pub fn is_boolean(self) -> bool {
        self.kind == ValueKind::Boolean
    }

    /// The bytes that a number or a boolean takes.
    pub fn width(self) -> usize {
        if let ValueKind::Number(bytes) = self.kind { bytes } else { 1 }
    }

    /// The greatest value that a number's or a boolean's type holds.
    pub fn greatest(self) -> u64 {
        if self.is_boolean() { 1 } else { u64::MAX >> (64 - 8 * self.width()) }
    }

    /// The bytes that it takes in a place of `variables.map` with this `length` key.
    pub fn mapped_len(self, data_len: Option<usize>, key: Option<u8>) -> Result<usize, String> {
        match (data_len, key.map(usize::from)) {
            (Some(_), Some(_)) => {
                Err(format!("{self} has its module's length: leave `length` out"))
            }
            (Some(length), None) | (None, Some(length @ 1..=8)) => Ok(length),
            (None, Some(_)) => Err("a number's `length` is 1 to 8 bytes".to_owned()),
            (None, None) => Ok(self.width()),
        }
    }
}

impl fmt::Display for VariableInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

/// Defines a protocol's `Variable` enum from rows of `Variant "name" kind,`.
macro_rules! variables {
    ($($variant:ident $name:literal $kind:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Deserialize, schemars::JsonSchema)]
        pub enum Variable {
            $(#[serde(rename = $name)] $variant,)+
        }

        impl Variable {
            pub const ALL: [Variable; [$($name),+].len()] = [$(Variable::$variant),+];
            pub const INFOS: &[$crate::engine::bench::VariableInfo] =
                &[$($crate::engine::bench::VariableInfo { name: $name, kind: $kind }),+];

            pub const fn info(self) -> $crate::engine::bench::VariableInfo {
                Variable::INFOS[self as usize]
            }

            /// The variable that a request to the lab names, if it is one of this protocol's.
            pub fn of(info: $crate::engine::bench::VariableInfo) -> Option<Variable> {
                Variable::ALL.into_iter().find(|variable| variable.info() == info)
            }
        }

        impl From<Variable> for $crate::engine::bench::VariableInfo {
            fn from(variable: Variable) -> Self {
                variable.info()
            }
        }

        impl std::fmt::Display for Variable {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.info().name)
            }
        }
    };
}
pub(crate) use variables;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Number(u64),
    Data(Vec<u8>),
}

impl Value {
    /// Zero, or as many zero bytes.
    pub fn zeroed(&self) -> Value {
        match self {
            Value::Number(_) => Value::Number(0),
            Value::Data(bytes) => Value::Data(vec![0; bytes.len()]),
        }
    }

    pub fn is_zero(&self) -> bool {
        *self == self.zeroed()
    }

    /// Reads what a hook printed.
    pub fn parse(variable: VariableInfo, text: &str) -> Result<Value, String> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let (value, wanted) = if variable.is_data() {
            (parse_hex(text).map(Value::Data), "bytes in hex, such as 00ff")
        } else {
            let number = parse_integer(text).and_then(|number| u64::try_from(number).ok());
            (number.or(parse_bool(text).map(u64::from)).map(Value::Number), "a decimal number")
        };
        value.ok_or_else(|| match text {
            "" => format!("nothing, where {variable} needs {wanted}"),
            _ => format!("`{}`, where {variable} needs {wanted}", clipped(text)),
        })
    }
}

/// Takes `00ff`, `0x00FF`, `00 ff`, `00:ff` and `0x00, 0xff`.
pub fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for group in text.to_ascii_lowercase().split(|c: char| c.is_whitespace() || ":,-".contains(c)) {
        bytes.extend(hex::decode(group.strip_prefix("0x").unwrap_or(group)).ok()?);
    }
    (!bytes.is_empty()).then_some(bytes)
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Number(number) => number.fmt(f),
            Value::Data(bytes) => f.pad(&hex::encode(bytes)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const NUMBER: VariableInfo = VariableInfo { name: "state", kind: ValueKind::Number(1) };
    const DATA: VariableInfo = VariableInfo { name: "inputs", kind: ValueKind::Data };

    #[rstest]
    #[case(NUMBER, " 7\r\n", Some("7"))]
    #[case(NUMBER, "\u{feff}010", Some("10"))]
    #[case(NUMBER, "0xAF\n", Some("175"))]
    #[case(NUMBER, "TRUE", Some("1"))]
    #[case(DATA, "0x00FF\r\n", Some("00ff"))]
    #[case(DATA, "10 20\n30:40", Some("10203040"))]
    #[case(DATA, "1 2", None)]
    #[case(DATA, "", None)]
    #[case(NUMBER, "", None)]
    #[case(NUMBER, "-1", None)]
    #[case(NUMBER, "7\n7", None)]
    fn reads_hook_output(
        #[case] variable: VariableInfo,
        #[case] text: &str,
        #[case] value: Option<&str>,
    ) {
        assert_eq!(Value::parse(variable, text).ok().map(|it| it.to_string()).as_deref(), value);
    }
}
