//! The device's variables and controls (HI 801 465 E, 5.3.1 and 6.5).

use crate::engine::bench::{ValueKind, variables};
use crate::isofast::wire::Role;

variables! {
    State "state" ValueKind::Number(1),
    LastDiag "last_diag" ValueKind::Number(1),
    SequenceNo "sequence_no" ValueKind::Number(4),
    BadReceiveCount "bad_receive_count" ValueKind::Number(4),
    ConnectedCount "connected_count" ValueKind::Number(4),
    ResponseTime "response_time" ValueKind::Number(4),
    Control "control" ValueKind::Number(1),
    OkBitMaster "ok_bit_master" ValueKind::Boolean,
    OkBitSlave "ok_bit_slave" ValueKind::Boolean,
    Inputs "inputs" ValueKind::Data,
    Outputs "outputs" ValueKind::Data,
    SpcInputs "spc_inputs" ValueKind::Data,
    SpcOutputs "spc_outputs" ValueKind::Data,
    IsoteControl "isote_control" ValueKind::Boolean,
    IsoteSentCount "isote_sent_count" ValueKind::Number(4),
    IsoteReceiveCount "isote_receive_count" ValueKind::Number(4),
    IsoteDropped "isote_dropped" ValueKind::Number(4),
    StatisticsReset "statistics_reset" ValueKind::Number(1),
    ResponseTimeMin "response_time_min" ValueKind::Number(4),
    ResponseTimeMax "response_time_max" ValueKind::Number(4),
    ResponseTimeAverage "response_time_average" ValueKind::Number(4),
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
        self.info().is_data()
    }

    pub fn is_boolean(self) -> bool {
        self.info().is_boolean()
    }

    /// Who sends this process data. Other variables have no sender.
    pub fn data_sender(self) -> Option<Role> {
        match self {
            Variable::Inputs | Variable::SpcInputs => Some(Role::Slave),
            Variable::Outputs | Variable::SpcOutputs => Some(Role::Master),
            _ => None,
        }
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
