//! The named assumptions: what tests and checker rules rely on that HI 801 465 E does not say.

use super::terms::named;

macro_rules! assumptions {
    ($count:literal: $($variant:ident $name:literal $about:literal $remedy:literal),+ $(,)?) => {
        named! {
            /// Something about the handshake that the manual does not publish.
            Assumption, "an assumption", $count: $(#[doc = $about] $variant $name),+
        }

        impl Assumption {
            /// What is assumed, as a sentence.
            pub fn about(self) -> &'static str {
                match self {
                    $(Assumption::$variant => $about),+
                }
            }

            /// How a profile describes a device that differs. Empty if it can only be switched off.
            fn remedy(self) -> &'static str {
                match self {
                    $(Assumption::$variant => $remedy),+
                }
            }
        }
    };
}

assumptions! { 29:
    Echo "echo"
        "The response echoes the indication's first number, and a master opens only on the right echo."
        "leave `echo` out of `response`",
    EchoInRefusal "echo-in-refusal"
        "A refusal carries the echo too." "",
    ReceiverChoosesFirstNumber "receiver-chooses-first-number"
        "The receiver of a direction chooses the number of its first data frame."
        "set `sequence.outputs_start_at` and `sequence.inputs_start_at`",
    FreshFirstNumber "fresh-first-number"
        "A receiver chooses a new first number for each opening." "",
    CountingNumbers "counting-numbers"
        "The number in a frame is Sequence-No itself, which rises by one and wraps from 2^32 - 1 to 0."
        "set `sequence.highest`, `sequence.wraps_to` or `sequence.generator`",
    PolledResponse "polled-response"
        "The slave acknowledges every piece of the indication, and the master then asks for the response."
        "set `opening.response_starts: with_last_piece`",
    AnnouncedLength "announced-length"
        "The indication announces the length of its configuration, so the slave knows how long it must be." "",
    AcknowledgementContent "acknowledgement-content"
        "The data of an acknowledgement and of a poll is what the profile says: zeros, unless it says echo."
        "set `opening.acknowledgement` or `opening.poll` to `zeros`, `echo` or `any`",
    IdleContent "idle-content"
        "A side without a connection sends the profile's idle frame, or repeats its last frame."
        "give the frame's code as `types.IDLE`, or its bytes as `idle.fill`",
    IdleIgnored "idle-ignored"
        "An idle frame ends neither an opening nor a connection." "",
    IdleNotCounted "idle-not-counted"
        "Bad-Receive-Count does not count idle frames." "",
    CloseFrame "close-frame"
        "A master closes with a CLOSE frame, in turn, and a slave takes it in an opening and in the data phase." "",
    CloseAnswered "close-answered"
        "A slave answers CLOSE, and the master stays in its closing state until then." "",
    ClosingTimesOut "closing-times-out"
        "ActiveWDT ends a closing that gets no answer." "",
    StoredConfiguration "stored-configuration"
        "A slave keeps the last configuration that it accepted, so the next opening needs none." "",
    ConfigurationSignature "configuration-signature"
        "ConfigParameterSignature is computed from the configuration as the profile says, and a slave validates a configuration by it."
        "correct `config_signature`",
    ConfigurationSentOnce "configuration-sent-once"
        "A master takes CONFIG_DIFFER in answer to its configuration as a refusal." "",
    UnusedZero "unused-zero"
        "What is not in use is zero: padding, the data of CLOSE, the OkBit outside data frames, and the configuration's signature and length without UseSlaveConfig." "",
    Restart "restart"
        "A slave that is not in the data phase begins a new opening at any valid first piece." "",
    NoTakeover "no-takeover"
        "A slave in the data phase does not answer the first piece of a new opening." "",
    ForgetsLastFrame "forgets-last-frame"
        "A slave whose OpenTMO has expired takes the same first piece again." "",
    TimerRangeRefused "timer-range-refused"
        "A slave answers a timer outside the published range with OPEN_IND_ABORT." "",
    ResultOrder "result-order"
        "Of several causes for a refusal, the first in the reference profile's table names the result." "",
    FirstDataTimer "first-data-timer"
        "Between ACCEPTED and the first data frame that it takes, a slave runs OpenTMO and a master ActiveWDT." "",
    PreliminaryTimeout "preliminary-timeout"
        "A slave waits 32 s for each piece until the indication's fixed fields are whole, and OpenTMO from then on." "",
    TypesChecked "types-checked"
        "The profile has every frame type, and a receiver rejects a type that its state does not expect."
        "correct `types`",
    ConstantsChecked "constants-checked"
        "The constant bits of a frame never vary, and a receiver rejects a frame in which they do."
        "correct the `constant` entries of the frame's `layout`",
    HeaderChecked "header-checked"
        "The header's constants and the fragment bytes never vary, and a receiver drops a message in which they do."
        "correct `message`",
    MessageNumbers "message-numbers"
        "Each new message has the next number, a resend is the same bytes, and a receiver takes any number but the last as new."
        "correct `message.header`, which can have a field `resend`",
}

impl Assumption {
    /// What to change in a profile whose device contradicts this assumption.
    pub fn advice(self) -> String {
        let off = format!("write `assumptions: {{ {self}: false }}`");
        match self.remedy() {
            "" => format!("in the profile, {off}"),
            remedy => format!("in the profile, {remedy}, or {off}"),
        }
    }

    /// The assumption without which this one has no meaning.
    pub(super) fn presupposes(self) -> Option<Assumption> {
        match self {
            Assumption::EchoInRefusal => Some(Assumption::Echo),
            Assumption::CloseAnswered => Some(Assumption::CloseFrame),
            Assumption::ClosingTimesOut => Some(Assumption::CloseAnswered),
            _ => None,
        }
    }
}
