//! The ways in which a personality or a fault departs from the standard device.

use std::sync::Arc;

use crate::cip_safety::wire::{Field, Flaw};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    // The device as a whole.
    WorksInCycles,
    FastClock,
    NoAddressProbes,
    IgnoresAddressConflict,
    YieldsAddress,

    // Encapsulation.
    ZeroSessionHandle,
    ServesAnySession,
    KeepsSessionAfterUnregister,
    ForgetsPartialMessages,
    ForgetsJoinedMessages,
    ClearsContext,
    HangsOnMalformed,
    HangsOnCutMessage,
    HangsUpOnErrors,
    LeaksSessions,
    SplitsMessages,
    ClosesIoWithSession,

    // Opening and closing. The numbers are status codes.
    SkipsCheck(u16),
    RefusesWith(u16, u16),
    ChecksInReverse,
    ComparesHalfOfCpcrc,
    ComparesOnlySnn,
    ComparesOnlyNode,
    ComparesOnlySccrc,
    TakesZeroTunidForAny,
    RefusesType1,
    RefusesType2b,
    RefusalClosesOthers,
    ReleasesOutputAtClose,
    GarblesTriad,
    IgnoresGrantedId,
    ChoosesBothIds,
    OtherSerialInSafetyLayer,
    LeaksConnections,
    IgnoresClose,
    ClosesBySerialAlone,
    SilentOnLateClose,
    GrantsLateClose,
    WrongCpcrc,
    OpensClass1,
    OpensWithoutSession,
    ProducesAfterRefusal,

    // Objects.
    OffersIdentityReset,
    ResetsDespiteRefusal,
    IdentityStateStuck,
    IdentityStateCopied,
    SupervisorAlwaysExecuting,
    ValidatorStuckInitializing,
    LacksClass(u32),
    LacksAttribute(u32, u32),
    GarblesAttribute(u32, u32),
    SnnNotUpdated,
    AppliesAnyTunid,
    ForgetsTunid,
    RestartsOnNewAddress,
    KeepsTunidAtNewAddress,
    Unmarked,
    OwnDscpValues,

    // The transport of I/O. Lengths are in percent.
    TransportTimeout(u32),
    LinearTransportTimeout,
    FixedTransportMultiplier,
    ShortFirstTimeout,
    TransportTimesSafetyOut,
    IgnoresSequence,
    SequenceWithoutWrap,
    IgnoresConnectionId,
    ClosesOnDuplicate,
    ClosesOnLoss,
    SlowProduction,

    // Receiving safety messages.
    Ignores(Flaw),
    IgnoresLength,
    Expectation(u32),
    ExpiresByAge,
    AgeLimit(u32),
    FaultsRestartTimer,
    ToleratesOldStamps,
    ClosesOnRepeatedStamp,
    ResumesAfterExpiry,
    FaultLimit(u16),
    BaseToleratesFaults,
    ForgetsFaults,
    ConsumerStaysInRollover,
    ConsumerTriesNeighbourRollovers,
    StartsNearRollover,
    AnswersWithNextMessage,
    MissesPingThree,

    // Process data.
    HoldsLastData,
    GoesSafeLate,
    DeliversFaultyData,
    DeliversIdleData,
    SwapsDataBytes,
    DropsZeroBytes,

    // Sending safety messages.
    /// Flips a bit of a field after the CRCs are computed.
    Damages(Field, u8),
    /// Flips a bit of a field before the CRCs are computed.
    Miswrites(Field, u8),
    PadsMessages,
    SwapsPidAndCid,
    RunsBeforeCoordination,
    StampsBeforeCoordination,
    StaysIdle,
    StampsOwnTime,
    NeverPings,
    ProducerNeverCloses,
    ProducerClosesEarly,
    ProducerStaysInRollover,
    ProducerStartsAtRolloverZero,
}

/// A personality's quirks, then those of the faults.
#[derive(Clone, Debug, Default)]
pub struct Quirks(pub Arc<[Quirk]>);

impl Quirks {
    pub fn has(&self, quirk: Quirk) -> bool {
        self.0.contains(&quirk)
    }
}

/// The value in the last quirk that matches, so that a fault overrides a personality.
macro_rules! find_quirk {
    ($quirks:expr, $pattern:pat $(if $guard:expr)? => $value:expr) => {
        $quirks.0.iter().rev().find_map(|quirk| match *quirk {
            $pattern $(if $guard)? => Some($value),
            _ => None,
        })
    };
}
pub(super) use find_quirk;
