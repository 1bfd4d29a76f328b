//! The device's variables and controls (HI 801 465 E, 5.3.1 and 6.5), and their values.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::engine::yaml::{clipped, parse_bool, parse_integer, unknown};
use crate::isofast::wire::Role;

macro_rules! variables {
    ($($variant:ident $name:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, JsonSchema)]
        pub enum Variable {
            $(#[serde(rename = $name)] $variant,)+
        }

        impl Variable {
            pub const ALL: [Variable; [$($name),+].len()] = [$(Variable::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Variable::$variant => $name,)+
                }
            }
        }
    };
}

variables! {
    State "state",
    LastDiag "last_diag",
    SequenceNo "sequence_no",
    BadReceiveCount "bad_receive_count",
    ConnectedCount "connected_count",
    ResponseTime "response_time",
    Control "control",
    OkBitMaster "ok_bit_master",
    OkBitSlave "ok_bit_slave",
    Inputs "inputs",
    Outputs "outputs",
    SpcInputs "spc_inputs",
    SpcOutputs "spc_outputs",
    IsoteControl "isote_control",
    IsoteSentCount "isote_sent_count",
    IsoteReceiveCount "isote_receive_count",
    IsoteDropped "isote_dropped",
    StatisticsReset "statistics_reset",
    ResponseTimeMin "response_time_min",
    ResponseTimeMax "response_time_max",
    ResponseTimeAverage "response_time_average",
}

/// What a variable's id names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Connection,
    Spc,
    Isote,
    System,
}

impl Variable {
    pub fn is_data(self) -> bool {
        self.data_sender().is_some()
    }

    /// Who sends this process data. Other variables have no sender.
    pub fn data_sender(self) -> Option<Role> {
        match self {
            Variable::Inputs | Variable::SpcInputs => Some(Role::Slave),
            Variable::Outputs | Variable::SpcOutputs => Some(Role::Master),
            _ => None,
        }
    }

    pub fn is_boolean(self) -> bool {
        matches!(self, Variable::OkBitMaster | Variable::OkBitSlave | Variable::IsoteControl)
    }

    /// Hooks need not know it, so it is asked for only where `variables:` lists it.
    pub fn is_opt_in(self) -> bool {
        use Variable::*;
        matches!(self, ResponseTimeMin | ResponseTimeMax | ResponseTimeAverage)
    }

    /// Whether the application of a device in this role sets it, as opposed to reading it.
    pub fn is_written(self, device: Role) -> bool {
        match self {
            Variable::Control | Variable::IsoteControl | Variable::StatisticsReset => true,
            Variable::OkBitMaster => device == Role::Master,
            Variable::OkBitSlave => device == Role::Slave,
            _ => self.data_sender() == Some(device),
        }
    }

    /// The bytes of a number's type in the manual: BOOL, BYTE or UDINT.
    pub fn width(self) -> usize {
        use Variable::*;
        let byte = matches!(self, State | LastDiag | Control | StatisticsReset);
        if byte || self.is_boolean() { 1 } else { 4 }
    }

    pub fn scope(self) -> Scope {
        use Variable::*;
        match self {
            SpcInputs | SpcOutputs => Scope::Spc,
            IsoteControl | IsoteSentCount | IsoteReceiveCount | IsoteDropped => Scope::Isote,
            StatisticsReset => Scope::System,
            _ => Scope::Connection,
        }
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Variable {
    type Err = String;

    fn from_str(text: &str) -> Result<Variable, String> {
        let found =
            Variable::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| unknown("variable", text, &Variable::ALL.map(Variable::name)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Number(u64),
    Data(Vec<u8>),
}

impl Value {
    /// Reads what a hook printed.
    pub fn parse(variable: Variable, text: &str) -> Result<Value, String> {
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
fn parse_hex(text: &str) -> Option<Vec<u8>> {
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

    #[rstest]
    #[case(Variable::State, " 7\r\n", Some("7"))]
    #[case(Variable::State, "\u{feff}010", Some("10"))]
    #[case(Variable::LastDiag, "0xAF\n", Some("175"))]
    #[case(Variable::OkBitSlave, "TRUE", Some("1"))]
    #[case(Variable::Inputs, "0x00FF\r\n", Some("00ff"))]
    #[case(Variable::Inputs, "10 20\n30:40", Some("10203040"))]
    #[case(Variable::Inputs, "1 2", None)]
    #[case(Variable::Inputs, "", None)]
    #[case(Variable::State, "", None)]
    #[case(Variable::State, "-1", None)]
    #[case(Variable::State, "7\n7", None)]
    fn reads_hook_output(
        #[case] variable: Variable,
        #[case] text: &str,
        #[case] value: Option<&str>,
    ) {
        assert_eq!(Value::parse(variable, text).ok().map(|it| it.to_string()).as_deref(), value);
    }
}
