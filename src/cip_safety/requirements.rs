//! The rules that tests and findings cite, and the assumptions that some of them need.

use crate::engine::requirement::{Requirement, offline, rule};

/// Rules that no published document confirms, by name. They fail a device only on request.
#[rustfmt::skip]
pub const ASSUMPTIONS: [(&str, &str); 22] = [
    ("encapsulation", "A reply repeats the sender context, UnRegisterSession ends the session, and requests may follow each other without a pause."),
    ("io-outlives-tcp", "I/O connections go on when the TCP connection that opened them is dropped."),
    ("first-timeout", "A class 1 connection waits at least 10 s for its first packet."),
    ("production-rate", "A producer sends once in each packet interval that the reply grants."),
    ("default-dscp", "The DSCP values are 55, 47, 43 and 31 for urgent, scheduled, high and low."),
    ("probes-at-start", "A restarted device probes for its address with ARP before it uses it."),
    ("other-refusals", "A wrong RPI, path, class 1 size or second class 1 owner is refused with its usual status."),
    ("parameter-limits", "The safety segment's multipliers have the limits that are recalled for them."),
    ("routed-cpcrc", "The CPCRC leaves the route out, and covers the path length without it."),
    ("type-2b", "A SafetyOpen with a SCID of zeros skips the check of the configuration."),
    ("configuration", "A type 1 SafetyOpen configures a target, and a target without a configuration refuses type 2."),
    ("lasting-owner", "An output keeps its owner after the connection has closed."),
    ("supervisor-states", "The supervisor executes while a safety connection is open, the Identity Object is then operational, and the reply's connection serial is the validator's instance."),
    ("address-change", "A device that starts with a new address behaves as in the porting guide's example."),
    ("coordination-bits", "A time coordination has even parity and, in the base format, its first byte again XOR 0x55."),
    ("ping", "The ping count advances once a ping interval, and the consumer answers each change."),
    ("consumer-time", "A single-cast producer stamps its data in the consumer's time."),
    ("coordination-timeout", "A producer closes after timeout multiplier + 2 ping intervals without a time coordination."),
    ("fault-count", "One faulty message closes a base connection. Exactly Max_Fault_Number close an extended one, even with valid messages between them."),
    ("stamp-order", "A repeated time stamp is harmless, and one that goes back is a fault."),
    ("idle-is-safe", "A consumer's application gets the safe values while the producer is idle."),
    ("complete-capture", "Messages that a capture lacks did not reach the consumer either."),
];

const GUIDE_AND_WIRESHARK: &str = "porting guide 4.02.0501.20002, 4.2.1; Wireshark";
const STATUS_NAMES: &str = "Wireshark's status names";
const DISSECTOR: &str = "Wireshark's dissectors";
const STATUS_TABLES: &str = "Schneider M580 Safety and Omron NX-SIH400 manuals";
const SCHNEIDER: &str = "Schneider M580 Safety manual";
const TIMING_MANUALS: &str = "Schneider M580 Safety manual; Rockwell 1756-RM012";
const OPEN_STACKS: &str = "open implementations only";
const UNCONFIRMED: &str = "unconfirmed";

#[rustfmt::skip]
pub static REQUIREMENTS: &[Requirement] = &[
    rule("ENIP-1", DISSECTOR, "RegisterSession gives a handle, and requests that carry it are served, however TCP cuts them up."),
    rule("ENIP-2", DISSECTOR, "The reply to a Forward_Open names the request's connection, and gives the ids under which the data then travels."),
    rule("ENIP-3", STATUS_TABLES, "A duplicate open is refused with 0x0100, a wrong key with 0x0114 to 0x0116, and the close of an unknown connection with 0x0107."),
    rule("ENIP-4", "Wireshark's dissectors; OpENer", "A class 1 connection survives a gap below its timeout, and stops producing after a longer one."),
    rule("ENIP-5", "OpENer, by trial", "Packets with an old sequence number or another connection id keep nothing alive, and duplicates do no harm."),
    rule("ENIP-6", OPEN_STACKS, "A class 1 connection waits at least 10 s for its first packet."),
    rule("ENIP-7", "porting guide 4.02.0501.20002, 3.2", "A safety device supports QoS, and so marks its I/O with a DSCP."),
    rule("ENIP-8", "porting guide 4.02.0501.20002, 3.3", "A safety device notices when another host uses its IPv4 address."),
    rule("CIPS-1", "porting guide 4.02.0501.20002, 3.1", "Safety connections have transport class 0."),
    rule("CIPS-2", "porting guide 4.02.0501.20002, 4.1", "A safety device's Identity Object has no Reset service."),
    rule("CIPS-3", "porting guide 4.02.0501.20002, 4.1, 5.1", "The Identity Object has the safety layer's identity, and its state follows the supervisor's."),
    rule("CIPS-4", GUIDE_AND_WIRESHARK, "Attribute 7 of the TCP/IP Interface Object shows the safety network number."),
    rule("CIPS-5", "porting guide 4.02.0501.20002, 4.2.2", "Writing a new IP address neither restarts the device nor ends its safety connections."),
    rule("CIPS-6", "porting guide 4.02.0501.20002, 4.2.2, as an example", "A device that starts with an address other than its TUNID's aborts, and waits for a TUNID after the next start."),
    rule("CIPS-7", "porting guide 4.02.0501.20002, 4.2.2", "Propose_TUNID followed by Apply_TUNID sets the TUNID."),
    rule("CIPS-8", "porting guide 4.02.0501.20002, 4.4.1.2", "Forward_Close removes its connection, and is answered even if that has gone already."),
    rule("CIPS-9", "porting guide 4.02.0501.20002, 4.4.4.2", "The transport never times a safety connection out: only the safety layer does."),
    rule("CIPS-10", DISSECTOR, "A valid data message has the size of its format, and CRCs that start from the producer's identifier."),
    rule("CIPS-11", DISSECTOR, "In a valid data message the mode byte's copies agree, and the complement is the inverted data."),
    rule("CIPS-12", DISSECTOR, "A valid time coordination has a CRC that starts from the consumer's identifier, and right check bits."),
    rule("CIPS-13", DISSECTOR, "The CRCs of the extended format cover the rollover count, which starts from the reply's value and rises at each wrap of the time stamp."),
    rule("CIPS-14", "Schneider M580 Safety manual; Wireshark", "Until its first time coordination a producer sends idle, with a time stamp of zero."),
    rule("CIPS-15", OPEN_STACKS, "A producer advances its ping count once a ping interval, and the consumer answers each change with its clock."),
    rule("CIPS-16", STATUS_NAMES, "A SafetyOpen carries the CPCRC of its parameters, or is refused with 0x080A."),
    rule("CIPS-17", STATUS_NAMES, "A SafetyOpen for another TUNID is refused with 0x080E, and any while the TUNID is unset with 0x080D."),
    rule("CIPS-18", STATUS_NAMES, "A type 2a SafetyOpen is accepted with the target's SCID, and refused with 0x080C with another."),
    rule("CIPS-19", STATUS_TABLES, "An originator with another OUNID is refused: with 0x0105 for the configuration, and with 0x0106 for an output."),
    rule("CIPS-20", UNCONFIRMED, "A target without a configuration refuses type 2 with 0x0110, and takes its configuration from type 1."),
    rule("CIPS-21", STATUS_NAMES, "A safety size, format or multiplier that the target cannot take is refused with its status, from 0x0802 to 0x0815."),
    rule("CIPS-22", TIMING_MANUALS, "When the time expectation passes without valid data, the consumer closes and its data takes the safe values."),
    rule("CIPS-23", SCHNEIDER, "Data that is older than the time expectation is not accepted, however regularly it comes."),
    rule("CIPS-24", TIMING_MANUALS, "A consumer stays open while its data is younger than the time expectation, and so tolerates the loss of timeout multiplier - 1 messages."),
    rule("CIPS-25", SCHNEIDER, "An extended consumer drops faulty messages, and closes after Max_Fault_Number of them."),
    rule("CIPS-26", UNCONFIRMED, "A base consumer closes at the first faulty message."),
    rule("CIPS-27", UNCONFIRMED, "A repeated time stamp is no new data, and one that goes back is a fault."),
    rule("CIPS-28", UNCONFIRMED, "A producer closes after timeout multiplier + 2 ping intervals without a time coordination."),
    rule("CIPS-29", OPEN_STACKS, "The supervisor is executing while a safety connection is open, and idle after the last."),
    offline("decode", rule("CIPS-30", "Wireshark's dissectors, for the layout", "A multicast producer numbers its consumers, and sends each a time correction.")),
    rule("CIPS-31", "porting guide 4.02.0501.20002, 4.3", "Explicit requests reach the Safety Supervisor and the Safety Validator, which show the device's state, SCID and TUNID."),
    rule("CIPS-32", "porting guide 4.02.0501.20002, 4.4.4", "The data of each valid message reaches the other side's application unchanged, and no other data does."),
];
