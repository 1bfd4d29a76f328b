//! The requirements that tests and findings refer to.

/// The document that the chapters belong to.
pub const MANUAL: &str = "HI 801 465 E";

/// One published rule, in this project's words.
#[derive(Debug, PartialEq, Eq)]
pub struct Requirement {
    pub id: &'static str,
    pub chapter: &'static str,
    pub text: &'static str,
    /// The command that checks it, where no device is involved.
    pub checked_offline_by: Option<&'static str>,
}

const fn rule(id: &'static str, chapter: &'static str, text: &'static str) -> Requirement {
    Requirement { id, chapter, text, checked_offline_by: None }
}

const fn offline(command: &'static str, rule: Requirement) -> Requirement {
    Requirement { checked_offline_by: Some(command), ..rule }
}

/// Looks a requirement up by id, in any letter case.
pub fn find(id: &str) -> Option<&'static Requirement> {
    ALL.iter().find(|requirement| requirement.id.eq_ignore_ascii_case(id))
}

#[rustfmt::skip]
pub static ALL: &[Requirement] = &[
    rule("OPEN-1", "4.1", "Opening is the master's job: a slave only answers."),
    rule("OPEN-2", "4.2", "The indication brings the slave's parameters and the response brings the result, each in as many pieces as the data length calls for."),
    rule("OPEN-3", "4.2", "A master sends the slave configuration only in a second attempt, after CONFIG_DIFFER."),
    rule("OPEN-4", "5.1", "A configuration of up to 65 000 bytes is sent with UseSlaveConfig, and never without it."),
    rule("OPEN-5", "5.3.3", "Process data flows only after ACCEPTED."),
    rule("OPEN-6", "5.1", "Master and slave must agree on SlaveConfigSignature."),
    rule("OPEN-7", "5.3.1", "Last-Diag is EMPTY until a result arrives, and the latest result from then on."),
    rule("RESULT-00", "5.3.3", "OPEN_IND_ABORT ends an opening for a general reason."),
    rule("RESULT-02", "5.3.3", "OPEN_IND_UNDERFLOW ends an opening whose indication is too short."),
    rule("RESULT-03", "5.3.3", "OPEN_IND_OVERFLOW ends an opening whose indication is too long."),
    rule("RESULT-04", "5.3.3", "CONFIG_MISSMATCH ends an opening when the slave has another configuration that the master cannot replace."),
    rule("RESULT-05", "5.3.3", "CONFIG_NOT_SUPPORTED ends an opening that brings a configuration to a slave that takes none."),
    rule("RESULT-06", "5.3.3", "CONFIG_DIFFER ends an opening when the slave has another configuration that the master can replace."),
    rule("RESULT-07", "5.3.3", "CONFIG_CORRUPTED ends an opening whose configuration does not validate."),
    rule("RESULT-08", "5.3.3", "CONFIG_CANNOT_HANDLE ends an opening whose configuration the application turns down."),
    rule("RESULT-09", "5.3.3", "PROTO_VERSION_NOT_SUPPORTED ends an opening in a protocol version that the slave does not speak."),
    rule("RESULT-0A", "5.3.3", "EMPTY stands for no result yet, and opens nothing."),
    rule("RESULT-AF", "5.3.3", "ACCEPTED opens the connection."),
    rule("SEQ-1", "5.3.1", "The 32-bit Sequence-No counts up, and only the expected number is accepted."),
    rule("SEQ-2", "5.3.1", "Bad-Receive-Count counts rejected messages, but not resends, which are ignored."),
    rule("DATA-1", "2.6, 4.4", "Each process value reaches the other side unchanged and in its place."),
    rule("DATA-2", "5.3.1", "OkBit-Master travels in SAFE_DATA and VALID_DATA. OkBit-Slave shows the received bit in VALID_DATA and FALSE otherwise."),
    rule("DATA-3", "5.3.2", "Inputs keep their safe initial values in every state but VALID_DATA."),
    rule("FAULT-1", "3", "Corruption is detected (IEC 61784-3)."),
    rule("FAULT-2", "3", "Unintended repetition is detected (IEC 61784-3)."),
    rule("FAULT-3", "3", "An incorrect sequence is detected (IEC 61784-3)."),
    rule("FAULT-4", "3", "Loss is detected (IEC 61784-3)."),
    rule("FAULT-5", "3", "An unacceptable delay is detected (IEC 61784-3)."),
    rule("FAULT-6", "3", "Insertion is detected (IEC 61784-3)."),
    rule("FAULT-7", "3", "Masquerade is detected (IEC 61784-3)."),
    rule("FAULT-8", "3", "An addressing error, such as another ConnectionId or an echoed frame, is detected (IEC 61784-3)."),
    rule("WDT-1", "5.1", "An open connection closes when ActiveWDT passes without a valid message."),
    rule("WDT-2", "5.1", "An open connection survives any gap shorter than ActiveWDT."),
    rule("WDT-3", "5.1", "Resends, bad frames and SPC traffic do not restart ActiveWDT."),
    rule("WDT-4", "5.1", "Received process data falls back to its safe values when ActiveWDT expires."),
    rule("TMO-1", "5.1", "An opening ends when OpenTMO passes without a valid message."),
    rule("TMO-2", "5.1", "OpenTMO applies to each message, so a slow opening that keeps moving succeeds."),
    rule("REOPEN-1", "5.3.2", "After an error, a master lets 2 s + max(OpenTMO, ActiveWDT) pass before its next opening."),
    offline("sfrt", rule("SFRT-1", "5.4", "The safety function response time follows from ActiveWDT and the data ages.")),
    rule("STATE-1", "5.3.2", "ISOfast-State shows which of its eight states the master is in."),
    rule("CTRL-1", "5.3.1", "Under AUTOCONNECT a master reopens a lost connection unprompted."),
    rule("CTRL-2", "5.3.1", "In toggle mode a lost connection stays closed until ISOfast-Control is toggled."),
    rule("CTRL-3", "5.3.1", "Disabled closes the connection, while opening or in data, and keeps it closed."),
    rule("CTRL-4", "6.5", "IsoTE-Control TRUE stops sending and delivery, closes the ISOfast connections and resets the inputs."),
    rule("DIAG-1", "5.3.1", "Connected-Count counts the openings that succeed, and Response-Time follows the answers."),
    rule("DIAG-2", "5.3.1", "Statistics-Reset clears the statistics of every connection on its edge from 0 to non-0."),
    rule("DIAG-3", "6.5", "IsoTE counts resends among the sent messages, but not among the received or dropped ones."),
    rule("TE-1", "4", "IsoTE travels in UDP over IPv4 between the configured ports, without IP options or fragments."),
    rule("TE-2", "6.1, 9.3.3", "A message is 5 bytes of overhead, then each module in Index order behind 1 byte of its own."),
    rule("TE-3", "6.5", "A message with another structure than the configured one is dropped."),
    rule("TE-4", "6.3", "At least ProductionRate lies between new messages; 0 means one every cycle."),
    rule("TE-5", "6.3.1", "Resends number at most Resends, lie at least IsoTE-Rate apart, and stop at the next new message."),
    rule("TE-6", "6.3.1", "Resends stay within 8000 bytes a millisecond."),
    rule("TE-7", "4, 7.1", "Modules share a message, yet a fault in one connection does not touch the others."),
    rule("TE-8", "6.2", "An SPC frame holds nothing but unprotected user data."),
    rule("RELOAD-1", "7.1", "A new ActiveWDT or OpenTMO interrupts only that connection, which reopens with it as ISOfast-Control allows."),
    rule("RELOAD-2", "7.1, 7.2", "A reload can add and delete ISOfast, SPC and IsoTE connections; a deleted one runs until the reload ends."),
    rule("RELOAD-3", "7", "Changing an id deletes one connection and adds another."),
    rule("RELOAD-4", "7.2", "New values for ProductionRate, Rate and Resends leave the connections open."),
    rule("RELOAD-5", "7.2", "A new Port, RemoteIP, RemotePort or aggregation may cost the ISOfast connections, and holds afterwards."),
    rule("RELOAD-6", "7, 7.1", "A reload that changes anything else in an existing connection is rejected, and the old configuration runs on."),
    rule("RELOAD-7", "7.1", "A new name has no effect."),
    rule("RELOAD-8", "7.1, 7.2", "A moved ISOfast connection keeps its variables; a moved or renumbered SPC starts from initial values."),
    offline("reload-plan", rule("RELOAD-9", "7.1, 7.2", "Old and new together, a reload holds at most 300 ISOfast and 300 IsoTE connections.")),
    offline("lint", rule("LIMIT-1", "2.6, 5, 6", "A configuration stays within the published limits.")),
];
