//! How a slave judges an open indication.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::isofast::bench::Isofast;
use crate::isofast::wire::{
    Assumption, Indication, IndicationField, OpeningCodec, Profile, ResultCode, Role, Session,
};

const ACTIVE_WDT: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_millis(500_000);
const OPEN_TMO: RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(32);
const LONG_OPEN_TMO: Duration = Duration::from_secs(512);

/// What a slave knows about itself.
#[derive(Clone, Debug)]
pub struct SlaveSetup {
    pub signature: u32,
    pub configurable: bool,
    /// The signature of the configuration that it holds.
    pub stored: Option<u32>,
    /// The one configuration that its application turns down.
    pub refused: Option<Arc<[u8]>>,
}

impl SlaveSetup {
    /// The bench's slave, with no configuration stored yet.
    pub fn of(connection: &Isofast) -> SlaveSetup {
        let config = connection.slave_config.as_ref();
        SlaveSetup {
            signature: connection.slave_config_signature,
            configurable: config.is_some(),
            stored: None,
            refused: config.and_then(|c| c.refused.as_ref()).map(|file| file.bytes.clone()),
        }
    }
}

/// An indication as a slave holds it when it must respond.
#[derive(Clone, Debug)]
pub struct Opening<'a> {
    pub profile: &'a Profile,
    pub codec: &'a OpeningCodec,
    pub slave: &'a SlaveSetup,
    pub indication: Indication,
    /// The bytes in all pieces, padding included.
    pub received: usize,
    needed: usize,
    pub piece_len: usize,
}

impl<'a> Opening<'a> {
    pub fn new(
        profile: &'a Profile,
        slave: &'a SlaveSetup,
        received: &[u8],
        session: &'a Session,
    ) -> Opening<'a> {
        let (codec, piece_len) = (session.opening(), session.codec(Role::Master).piece_len());
        let (indication, needed) = (codec.decode_indication(received), codec.needed_len(received));
        Opening { profile, codec, slave, indication, received: received.len(), needed, piece_len }
    }

    pub fn has(&self, field: IndicationField) -> bool {
        self.received >= self.codec.indication_field_end(field)
    }

    pub fn pieces(&self) -> usize {
        self.received.div_ceil(self.piece_len)
    }

    pub fn pieces_needed(&self) -> usize {
        self.needed.div_ceil(self.piece_len)
    }

    /// Every refusal that applies, in the order of precedence.
    pub fn objections(&self) -> impl DoubleEndedIterator<Item = ResultCode> + use<> {
        let Opening { profile, slave, indication, .. } = self;
        let config = (indication.config_length > 0).then_some(&indication.config[..]);
        let signature = indication.config_parameter_signature;
        let other_version = self.has(IndicationField::ProtocolVersion)
            && indication.protocol_version != self.codec.protocol_version();
        let timers_fit =
            open_tmo_in_range(indication.open_tmo) && ACTIVE_WDT.contains(&indication.active_wdt);
        let corrupted = profile.assumes(Assumption::ConfigurationSignature, Role::Slave)
            && config.is_some_and(|bytes| profile.config_signature(bytes) != signature);
        let differs = config.is_none() && slave.configurable && slave.stored != Some(signature);
        [
            (other_version, ResultCode::PROTO_VERSION_NOT_SUPPORTED),
            (self.received < self.needed, ResultCode::OPEN_IND_UNDERFLOW),
            (self.pieces() > self.pieces_needed(), ResultCode::OPEN_IND_OVERFLOW),
            (!timers_fit, ResultCode::OPEN_IND_ABORT),
            (config.is_some() && !slave.configurable, ResultCode::CONFIG_NOT_SUPPORTED),
            (indication.slave_config_signature != slave.signature, ResultCode::CONFIG_MISSMATCH),
            (corrupted, ResultCode::CONFIG_CORRUPTED),
            (
                config.is_some() && config == slave.refused.as_deref(),
                ResultCode::CONFIG_CANNOT_HANDLE,
            ),
            (differs, ResultCode::CONFIG_DIFFER),
        ]
        .into_iter()
        .filter_map(|(applies, result)| applies.then_some(result))
    }

    pub fn result(&self) -> ResultCode {
        self.objections().next().unwrap_or(ResultCode::ACCEPTED)
    }
}

pub fn open_tmo_in_range(open_tmo: Duration) -> bool {
    OPEN_TMO.contains(&open_tmo) || open_tmo == LONG_OPEN_TMO
}
