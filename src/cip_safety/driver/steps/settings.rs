//! Applies a step's `set` to a Forward_Open.

use super::common::Run;
use crate::cip_safety::suite::step::{Parameter, Settings};
use crate::cip_safety::wire::{ForwardOpen, Key, Role, SafetySegment, Snn, path, ticks};
use crate::engine::runner::Outcome;
use crate::engine::suite::Val;

impl Run<'_> {
    pub fn apply_settings(&self, open: &mut ForwardOpen, settings: &Settings) -> Outcome {
        let (identity, connection) =
            (self.harness().known.identity.key, self.bench().connection(self.id).clone());
        let mut draft = Draft {
            segment: open.safety(),
            key: open.path.key(),
            identity,
            path: connection.path,
            format: None,
            open,
        };
        for (parameter, expr) in settings {
            let value = self.eval(expr, |value| Ok(value.clone()))?;
            draft.set(*parameter, &value).map_err(|cause| self.mistake(cause))?;
        }
        let Draft { open, segment, key, path, format, .. } = draft;
        open.path.application = [key.map_or(Vec::new(), path::key_segment), path].concat();
        open.path.safety = segment.map(|segment| {
            let mut bytes = segment.encode();
            bytes[SafetySegment::FORMAT_AT] = format.unwrap_or(bytes[SafetySegment::FORMAT_AT]);
            bytes
        });
        Ok(())
    }
}

/// A request whose path is taken apart.
struct Draft<'a> {
    open: &'a mut ForwardOpen,
    segment: Option<SafetySegment>,
    key: Option<Key>,
    /// What a key starts from, where the bench has none.
    identity: Key,
    path: Vec<u8>,
    format: Option<u8>,
}

impl Draft<'_> {
    fn set(&mut self, parameter: Parameter, value: &Val) -> Result<(), String> {
        let open = &mut *self.open;
        let from_target = self.segment.is_some() && open.producer() == Role::Target;
        let (data, back) = if from_target {
            (&mut open.t_o, &mut open.o_t)
        } else {
            (&mut open.o_t, &mut open.t_o)
        };
        match parameter {
            Parameter::ConnectionSerial => open.triad.connection_serial = value.whole()?,
            Parameter::OriginatorSerial => open.triad.device_serial = value.whole()?,
            Parameter::Rpi => {
                data.rpi = value.duration()?;
                back.rpi = data.rpi.saturating_mul(
                    self.segment.map_or(1, |segment| segment.ping_multiplier.into()),
                );
            }
            Parameter::TransportMultiplier => open.transport_multiplier = value.whole()?,
            Parameter::TransportClass => {
                open.transport = open.transport & 0xF0 | value.whole::<u8>()? & 0x0F
            }
            Parameter::Size => data.size = value.whole()?,
            Parameter::ReturnSize => back.size = value.whole()?,
            Parameter::Vendor => self.key.get_or_insert(self.identity).vendor = value.whole()?,
            Parameter::DeviceType => {
                self.key.get_or_insert(self.identity).device_type = value.whole()?
            }
            Parameter::ProductCode => {
                self.key.get_or_insert(self.identity).product_code = value.whole()?
            }
            Parameter::MajorRevision => {
                self.key.get_or_insert(self.identity).major_revision = value.whole()?
            }
            Parameter::ConfigurationAssembly | Parameter::DataAssembly => {
                let mut points = <[u32; 3]>::try_from(path::points(&self.path)).unwrap_or_default();
                let place = if parameter == Parameter::DataAssembly {
                    1 + usize::from(from_target)
                } else {
                    0
                };
                points[place] = value.whole()?;
                self.path = path::assemblies(points);
            }
            Parameter::Configuration => {
                open.path.configuration = Some(value.bytes()?).filter(|data| !data.is_empty())
            }
            Parameter::Format => self.format = Some(value.whole()?),
            _ => {
                let segment = self.segment.as_mut().ok_or(
                    "a class 1 connection has no safety parameters: add `needs: [safety]`",
                )?;
                set_in_segment(segment, parameter, value)?;
                back.rpi = data.rpi.saturating_mul(segment.ping_multiplier.max(1).into());
            }
        }
        Ok(())
    }
}

fn set_in_segment(
    segment: &mut SafetySegment,
    parameter: Parameter,
    value: &Val,
) -> Result<(), String> {
    let in_ticks = || Ok::<_, String>(u16::try_from(ticks(value.duration()?)).unwrap_or(u16::MAX));
    match parameter {
        Parameter::Sccrc => segment.scid.crc = value.whole()?,
        Parameter::Scts => segment.scid.time = Snn::from_number(value.whole()?),
        Parameter::CorrectionEpi => segment.correction_epi = value.whole()?,
        Parameter::CorrectionId => segment.correction_id = value.whole()?,
        Parameter::TargetSnn => segment.tunid.snn = Snn::from_number(value.whole()?),
        Parameter::TargetNode => segment.tunid.node = value.whole()?,
        Parameter::OriginatorSnn => segment.ounid.snn = Snn::from_number(value.whole()?),
        Parameter::OriginatorNode => segment.ounid.node = value.whole()?,
        Parameter::PingMultiplier => segment.ping_multiplier = value.whole()?,
        Parameter::MinCoordinationDelay => segment.min_coordination_delay = in_ticks()?,
        Parameter::TimeExpectation => segment.time_expectation = in_ticks()?,
        Parameter::TimeoutMultiplier => segment.timeout_multiplier = value.whole()?,
        Parameter::MaxConsumers => segment.max_consumers = value.whole()?,
        _ => segment.max_faults = value.whole()?,
    }
    Ok(())
}
