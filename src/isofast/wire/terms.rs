//! The protocol's vocabulary, which no profile changes.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Master,
    Slave,
}

impl Role {
    pub const ALL: [Role; 2] = [Role::Master, Role::Slave];

    pub fn other(self) -> Role {
        match self {
            Role::Master => Role::Slave,
            Role::Slave => Role::Master,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Role::Master => "master",
            Role::Slave => "slave",
        })
    }
}

/// An ISOfast message format.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "UPPERCASE")]
pub enum Format {
    Tsp1,
    Tsp2,
}

impl Format {
    pub const ALL: [Format; 2] = [Format::Tsp1, Format::Tsp2];

    /// The published number of bytes that a frame has beside its data.
    pub fn overhead(self) -> usize {
        match self {
            Format::Tsp1 => 6,
            Format::Tsp2 => 12,
        }
    }

    /// The published greatest ConnectionId.
    pub fn max_connection_id(self) -> u16 {
        match self {
            Format::Tsp1 => 2046,
            Format::Tsp2 => 65534,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Format::Tsp1 => "TSP1",
            Format::Tsp2 => "TSP2",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ModuleKind {
    Isofast,
    Spc,
}

/// Declares an enum that files and reports spell by name, read in any letter case.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident, $what:literal, $count:literal: $($(#[$about:meta])* $variant:ident $text:literal),+ $(,)?) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        pub enum $name {
            $($(#[$about])* #[serde(rename = $text)] $variant),+
        }

        impl $name {
            pub const ALL: [$name; $count] = [$($name::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $($name::$variant => $text),+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<$name, String> {
                let found = $name::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(text.trim()));
                found.ok_or_else(|| {
                    format!("`{text}` is not {}: use one of {}", $what, [$($text),+].join(", "))
                })
            }
        }
    };
}

pub(super) use named;

named! {
    /// What an ISOfast frame is for. A profile gives each its code.
    FrameType, "a frame type", 9:
    OpenFirst "OPEN_FIRST",
    OpenNext "OPEN_NEXT",
    OpenPoll "OPEN_POLL",
    DataOut "DATA_OUT",
    Close "CLOSE",
    OpenAck "OPEN_ACK",
    OpenResp "OPEN_RESP",
    DataIn "DATA_IN",
    CloseAck "CLOSE_ACK",
}

/// What a frame does, whichever side sends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It carries a piece of the indication or the response.
    Piece,
    /// It takes its sender's turn in an opening, while the partner sends pieces.
    Acknowledgement,
    Data,
    Closing,
}

impl Purpose {
    pub fn is_of_opening(self) -> bool {
        matches!(self, Purpose::Piece | Purpose::Acknowledgement)
    }
}

impl FrameType {
    /// The frame with which a master begins an opening.
    pub const OPENING: FrameType = FrameType::OpenFirst;

    /// The type for this purpose. For a master's first piece it is `OPENING` instead.
    pub const fn of(sender: Role, purpose: Purpose) -> FrameType {
        use FrameType::*;
        let types = [[OpenNext, OpenPoll, DataOut, Close], [OpenResp, OpenAck, DataIn, CloseAck]];
        types[sender as usize][purpose as usize]
    }

    pub fn purpose(self) -> Purpose {
        use FrameType::*;
        match self {
            OpenFirst | OpenNext | OpenResp => Purpose::Piece,
            OpenPoll | OpenAck => Purpose::Acknowledgement,
            DataOut | DataIn => Purpose::Data,
            Close | CloseAck => Purpose::Closing,
        }
    }

    pub fn starts_opening(self) -> bool {
        self == FrameType::OPENING
    }

    pub fn sender(self) -> Role {
        use FrameType::*;
        match self {
            OpenFirst | OpenNext | OpenPoll | DataOut | Close => Role::Master,
            OpenAck | OpenResp | DataIn | CloseAck => Role::Slave,
        }
    }

    pub fn is_data(self) -> bool {
        matches!(self, FrameType::DataOut | FrameType::DataIn)
    }
}

named! {
    /// A part of an ISOfast frame.
    Field, "a frame field", 7:
    ConnectionId "connection_id",
    Type "type",
    Ok "ok",
    Sequence "sequence",
    /// Every constant bit.
    Reserved "reserved",
    Data "data",
    Crc "crc",
}

named! {
    /// A part of the IsoTE header.
    HeaderField, "a header field", 3:
    /// Every constant bit.
    Version "version",
    Id "id",
    Number "number",
}

named! {
    /// A fixed field of the open indication.
    IndicationField, "an indication field", 7:
    ProtocolVersion "protocol_version",
    OpenTmo "open_tmo",
    ActiveWdt "active_wdt",
    SlaveConfigSignature "slave_config_signature",
    ConfigParameterSignature "config_parameter_signature",
    FirstSequenceNo "first_sequence_no",
    ConfigLength "config_length",
}

/// The result of an opening (HI 801 465 E, 5.3.3). A device can send any byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResultCode(pub u8);

macro_rules! results {
    ($($symbol:ident = $code:literal),+ $(,)?) => {
        impl ResultCode {
            $(pub const $symbol: ResultCode = ResultCode($code);)+
            pub const DEFINED: [ResultCode; 11] = [$(ResultCode::$symbol),+];

            pub fn symbol(self) -> Option<&'static str> {
                match self.0 {
                    $($code => Some(stringify!($symbol)),)+
                    _ => None,
                }
            }
        }
    };
}

results! {
    OPEN_IND_ABORT = 0x00,
    OPEN_IND_UNDERFLOW = 0x02,
    OPEN_IND_OVERFLOW = 0x03,
    CONFIG_MISSMATCH = 0x04,
    CONFIG_NOT_SUPPORTED = 0x05,
    CONFIG_DIFFER = 0x06,
    CONFIG_CORRUPTED = 0x07,
    CONFIG_CANNOT_HANDLE = 0x08,
    PROTO_VERSION_NOT_SUPPORTED = 0x09,
    EMPTY = 0x0A,
    ACCEPTED = 0xAF,
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.symbol() {
            Some(symbol) => f.pad(symbol),
            None => f.pad(&format!("0x{:02X}", self.0)),
        }
    }
}

impl FromStr for ResultCode {
    type Err = String;

    fn from_str(text: &str) -> Result<ResultCode, String> {
        // The manual spells it with two S; people do not.
        let word = text.trim().to_ascii_uppercase().replace("MISMATCH", "MISSMATCH");
        let number = match word.strip_prefix("0X") {
            Some(digits) => u8::from_str_radix(digits, 16),
            None => word.parse(),
        };
        let named = ResultCode::DEFINED.into_iter().find(|code| code.symbol() == Some(&word));
        named.or(number.ok().map(ResultCode)).ok_or_else(|| {
            let symbols = ResultCode::DEFINED.map(|code| code.to_string()).join(", ");
            format!("`{text}` is not a result: use a number to 255 or one of {symbols}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_result_reads_back_as_it_prints() {
        for code in (0..=255).map(ResultCode) {
            assert_eq!(code.to_string().parse(), Ok(code));
        }
        assert_eq!("config_mismatch".parse(), Ok(ResultCode::CONFIG_MISSMATCH));
        assert!("256".parse::<ResultCode>().is_err());
    }

    #[test]
    fn names_match_in_any_case() {
        assert_eq!("open_First".parse(), Ok(FrameType::OpenFirst));
        assert!("checksum".parse::<Field>().unwrap_err().contains("crc"));
    }
}
