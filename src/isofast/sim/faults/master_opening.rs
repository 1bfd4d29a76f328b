//! A master that sends a wrong indication, or misreads the response.

use std::time::Duration;

use super::{Fault, MASTER, fault, set_if};
use crate::isofast::bench::{Isofast, SlaveConfig};
use crate::isofast::protocol::{Machine, Master, MasterState};
use crate::isofast::sim::connection::{Connection, Transition};
use crate::isofast::sim::quirk::*;
use crate::isofast::wire::{FrameType, Indication, Response, ResultCode};

const DIFFER: ResultCode = ResultCode::CONFIG_DIFFER;

/// A master that takes one refusal for ACCEPTED.
macro_rules! taken_as_accepted {
    ($name:literal, $requirement:literal, $result:ident) => {
        fault(
            $name,
            MASTER,
            &[$requirement, "OPEN-5"],
            concat!("Takes ", stringify!($result), " for ACCEPTED"),
            quirks![
                Hears(|sent, response| accept_if(sent, response, |r| r == ResultCode::$result))
            ],
        )
    };
}

#[rustfmt::skip]
pub static FAULTS: &[Fault] = &[
    taken_as_accepted!("abort-taken-as-accepted", "RESULT-00", OPEN_IND_ABORT),
    taken_as_accepted!("underflow-taken-as-accepted", "RESULT-02", OPEN_IND_UNDERFLOW),
    taken_as_accepted!("overflow-taken-as-accepted", "RESULT-03", OPEN_IND_OVERFLOW),
    taken_as_accepted!("missmatch-taken-as-accepted", "RESULT-04", CONFIG_MISSMATCH),
    taken_as_accepted!("not-supported-taken-as-accepted", "RESULT-05", CONFIG_NOT_SUPPORTED),
    taken_as_accepted!("differ-taken-as-accepted", "RESULT-06", CONFIG_DIFFER),
    taken_as_accepted!("corrupted-taken-as-accepted", "RESULT-07", CONFIG_CORRUPTED),
    taken_as_accepted!("cannot-handle-taken-as-accepted", "RESULT-08", CONFIG_CANNOT_HANDLE),
    taken_as_accepted!("version-taken-as-accepted", "RESULT-09", PROTO_VERSION_NOT_SUPPORTED),
    taken_as_accepted!("empty-taken-as-accepted", "RESULT-0A", EMPTY),
    fault("undefined-taken-as-accepted", MASTER, &["OPEN-5"], "Takes every result that it does not know for ACCEPTED",
        quirks![Hears(|sent, response| accept_if(sent, response, |result| result.symbol().is_none()))]),
    fault("result-top-bit-tested", MASTER, &["OPEN-5"], "Takes any result from 0x80 up for ACCEPTED",
        quirks![Hears(|sent, response| accept_if(sent, response, |result| result.0 >= 0x80))]),
    fault("accepted-taken-as-refusal", MASTER, &["RESULT-AF"], "Compares ACCEPTED as a signed byte, so it never matches",
        quirks![Hears(|_, response| set_if(response.result == ResultCode::ACCEPTED, &mut response.result, ResultCode::EMPTY))]),
    fault("echo-unchecked", MASTER, &["OPEN-2", "OPEN-5", "FAULT-2", "FAULT-6", "FAULT-7", "RESULT-AF"], "Does not check the echoed first_sequence_no",
        quirks![Hears(|sent, response| response.echo = sent.first_sequence_no)]),
    fault("echo-low-half-compared", MASTER, &["OPEN-2", "OPEN-5", "FAULT-2", "FAULT-6", "FAULT-7", "RESULT-AF"], "Compares only the low 16 bits of the echo",
        quirks![Hears(|sent, response| set_if(response.echo as u16 == sent.first_sequence_no as u16, &mut response.echo, sent.first_sequence_no))]),

    fault("configuration-sent-first", MASTER, &["OPEN-3"], "Sends the configuration in every first attempt",
        quirks![Indicates(attach_configuration)]),
    fault("configuration-never-sent", MASTER, &["OPEN-3", "RESULT-06"], "Takes CONFIG_DIFFER as a final refusal",
        quirks![Hears(|_, response| set_if(response.result == DIFFER, &mut response.result, ResultCode::CONFIG_MISSMATCH))]),
    fault("configuration-sent-again-and-again", MASTER, &["OPEN-3", "RESULT-06", "REOPEN-1"], "Answers every CONFIG_DIFFER with the configuration, without a pause",
        quirks![After(|connection, step| retry_if(connection, step, |master| master.last_diag == DIFFER && master.connection.slave_config.is_some()))]),
    fault("configuration-after-missmatch", MASTER, &["OPEN-3", "RESULT-04"], "Sends the configuration after CONFIG_MISSMATCH too",
        quirks![Hears(|_, response| set_if(response.result == ResultCode::CONFIG_MISSMATCH, &mut response.result, DIFFER))]),
    fault("configuration-after-any-refusal", MASTER, &["OPEN-3"], "Sends the configuration in the attempt that follows any refusal",
        quirks![After(|connection, step| configure_if(connection, step, |master| ![ResultCode::EMPTY, ResultCode::ACCEPTED].contains(&master.last_diag)))]),
    fault("configuration-sticks", MASTER, &["OPEN-3"], "Once asked for the configuration, sends it in every later opening",
        quirks![After(keep_configuring)]),
    fault("configuration-without-use-slave-config", MASTER, &["OPEN-4"], "Answers CONFIG_DIFFER with a configuration although UseSlaveConfig is FALSE",
        quirks![After(invent_configuration)]),
    fault("configuration-loses-last-byte", MASTER, &["OPEN-2", "OPEN-3", "OPEN-4", "RESULT-06"], "Sends the configuration without its last byte",
        quirks![Indicates(|_, sent| if sent.config.pop().is_some() { sent.config_length -= 1 })]),

    fault("indicates-wrong-version", MASTER, &["OPEN-2"], "Announces another protocol version",
        quirks![Indicates(|_, sent| sent.protocol_version += 1)]),
    fault("indicates-wrong-watchdog", MASTER, &["OPEN-2"], "Announces twice its ActiveWDT",
        quirks![Indicates(|_, sent| sent.active_wdt *= 2)]),
    fault("indicates-wrong-open-tmo", MASTER, &["OPEN-2"], "Always announces an OpenTMO of 32 s",
        quirks![Indicates(|_, sent| sent.open_tmo = Duration::from_secs(32))]),
    fault("indicates-swapped-signature", MASTER, &["OPEN-6", "OPEN-2"], "Sends SlaveConfigSignature in the wrong byte order",
        quirks![Indicates(|_, sent| sent.slave_config_signature = sent.slave_config_signature.swap_bytes())]),
    fault("indicates-stray-parameter-signature", MASTER, &["OPEN-2", "OPEN-4"], "Leaves the parameter signature uninitialised without UseSlaveConfig",
        quirks![Indicates(|connection, sent| set_if(connection.slave_config.is_none(), &mut sent.config_parameter_signature, 0xCDCD_CDCD))]),
    fault("indication-piece-too-many", MASTER, &["OPEN-2"], "Sends an empty piece after the indication",
        quirks![After(add_piece)]),
];

fn accept_if(sent: &Indication, response: &mut Response, wrongly: fn(ResultCode) -> bool) {
    if response.result != ResultCode::ACCEPTED && wrongly(response.result) {
        (response.result, response.echo) = (ResultCode::ACCEPTED, sent.first_sequence_no);
    }
}

fn attach_configuration(connection: &Isofast, sent: &mut Indication) {
    if let Some(config) = &connection.slave_config {
        (sent.config, sent.config_length) = (config.bytes.to_vec(), config.bytes.len());
    }
}

fn was_refused(step: &Transition<'_>) -> bool {
    step.entered(MasterState::WaitForReopen) && step.took(FrameType::OpenResp)
}

/// Opens again at once after a refusal, with the configuration.
fn retry_if(connection: &mut Connection, step: &Transition<'_>, wrongly: fn(&Master) -> bool) {
    if let Connection { machine: Machine::Master(master), host, .. } = connection
        && was_refused(step)
        && wrongly(master)
    {
        master.open(step.now, true, host);
    }
}

/// Puts the configuration into an opening that has just begun.
fn configure_if(connection: &mut Connection, step: &Transition<'_>, wrongly: fn(&Master) -> bool) {
    if let Connection { machine: Machine::Master(master), host, .. } = connection
        && step.entered(MasterState::OpenIndFrag)
        && wrongly(master)
    {
        master.open(step.now, true, host);
    }
}

fn keep_configuring(connection: &mut Connection, step: &Transition<'_>) {
    connection.memo.flag |= connection.master().is_some_and(|master| master.last_diag == DIFFER);
    if connection.memo.flag {
        configure_if(connection, step, |_| true);
    }
}

fn invent_configuration(connection: &mut Connection, step: &Transition<'_>) {
    if let Connection { machine: Machine::Master(master), host, .. } = connection
        && was_refused(step)
        && master.last_diag == DIFFER
        && master.indication.config_length == 0
    {
        let bytes = [0; 4];
        master.connection.slave_config = Some(SlaveConfig {
            file: Default::default(),
            signature: master.profile.config_signature(&bytes),
            bytes: bytes.into(),
            refused: None,
            alternative: None,
        });
        master.open(step.now, true, host);
        master.connection.slave_config = None;
    }
}

fn add_piece(connection: &mut Connection, step: &Transition<'_>) {
    if let Some(master) = connection.master().filter(|_| step.entered(MasterState::OpenIndFrag)) {
        master.encoded.resize(master.encoded.len() + master.channel.outgoing.data_len(), 0);
    }
}
