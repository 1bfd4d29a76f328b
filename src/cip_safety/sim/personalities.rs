//! Ways to behave that the published documents all allow.

use super::quirk::Quirk::{self, *};
use crate::cip_safety::wire::Flaw;
use crate::cip_safety::wire::cip::class;

pub struct Personality {
    pub name: &'static str,
    pub about: &'static str,
    pub quirks: &'static [Quirk],
}

#[rustfmt::skip]
pub static PERSONALITIES: &[Personality] = &[
    Personality { name: "standard", about: "Acts at once, and keeps the unconfirmed rules too", quirks: &[] },
    Personality { name: "cyclic", about: "Works in cycles of 0.8 `cycle_time`", quirks: &[WorksInCycles] },
    Personality { name: "unhurried", about: "Answers a ping with the next message, and times data out by its age",
        quirks: &[AnswersWithNextMessage, ExpiresByAge, LinearTransportTimeout] },
    Personality { name: "near-rollover", about: "Starts its clock just before a wrap, and runs it 200 ppm fast",
        quirks: &[StartsNearRollover, FastClock] },
    Personality { name: "other-stack", about: "Checks an opening in reverse, splits its messages, chooses both ids, and yields its address",
        quirks: &[ChecksInReverse, SplitsMessages, ChoosesBothIds, GrantsLateClose, HangsUpOnErrors, YieldsAddress, RefusesWith(0x0802, 0x0109)] },
    Personality { name: "minimal", about: "Lacks the optional attributes, and never leaves idle",
        quirks: &[StaysIdle, LacksClass(class::QOS), LacksAttribute(class::IDENTITY, 8), LacksAttribute(class::SUPERVISOR, 26),
            LacksAttribute(class::SUPERVISOR, 27), LacksAttribute(class::VALIDATOR, 8)] },
    Personality { name: "documents-only", about: "Keeps the documented rules, and none that is only assumed",
        quirks: &[BaseToleratesFaults, ForgetsFaults, ProducerNeverCloses, NeverPings, ShortFirstTimeout, ClosesOnRepeatedStamp,
            DeliversIdleData, Ignores(Flaw::Parity), Ignores(Flaw::AckCopy), OwnDscpValues, NoAddressProbes, ClosesIoWithSession,
            ClearsContext, KeepsSessionAfterUnregister, ForgetsJoinedMessages, ReleasesOutputAtClose, IdentityStateCopied,
            KeepsTunidAtNewAddress, RefusesType2b, SkipsCheck(0x0111), SkipsCheck(0x0118), SkipsCheck(0x0805), SkipsCheck(0x0806),
            SkipsCheck(0x0807), SkipsCheck(0x0808), SkipsCheck(0x0809), SkipsCheck(0x080B), SkipsCheck(0x0815)] },
];
