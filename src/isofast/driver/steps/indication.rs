//! The indication that an `open` step sends to a slave.

use std::time::Duration;

use crate::engine::runner::{Outcome, Stop};
use crate::engine::suite::Val;
use crate::engine::time::Human;
use crate::isofast::driver::script::Script;
use crate::isofast::suite::change::set;
use crate::isofast::suite::step::{Config, Opening};
use crate::isofast::wire::{Indication, Role};

/// Fields wrap, so that a suite can write `0 - 3` for three below 2^32.
pub fn wrapped(value: &Val) -> Result<u32, String> {
    value.int().map(|number| number as u32)
}

impl Script<'_> {
    pub fn compose_indication(&self, opening: &Opening, with_config: bool) -> Outcome<Indication> {
        let wants_config =
            with_config || opening.config.is_some_and(|config| config != Config::None);
        let (mut indication, spec) =
            self.with_connection(|c| (c.indication(wants_config), c.spec.clone()));
        let file = |pick: fn(
            &crate::isofast::bench::SlaveConfig,
        ) -> &Option<crate::isofast::bench::ConfigFile>,
                    key: &str| {
            let bytes = spec
                .slave_config
                .as_ref()
                .and_then(|config| Some(pick(config).as_ref()?.bytes.to_vec()));
            bytes.ok_or_else(|| {
                Stop::Skipped(format!("add `slave_config.{key}` to connection {}", spec.id))
            })
        };
        let other_config = match opening.config {
            Some(Config::Refused) => Some(file(|config| &config.refused, "refused")?),
            Some(Config::Alternative) => Some(file(|config| &config.alternative, "alternative")?),
            _ => self.maybe(&opening.set.config, Val::bytes)?,
        };
        if let Some(config) = other_config {
            indication.config_parameter_signature =
                self.session.state.borrow().bench.profile.config_signature(&config);
            indication.config_length = config.len();
            indication.config = config;
        } else if wants_config && indication.config.is_empty() {
            return Err(Stop::Skipped(format!("add `slave_config` to connection {}", spec.id)));
        }
        match (opening.config, indication.config.as_mut_slice()) {
            (Some(Config::CorruptedFirst), [byte, ..])
            | (Some(Config::CorruptedLast), [.., byte]) => *byte ^= 1,
            _ => {}
        }
        self.override_fields(opening, &mut indication).map_err(|cause| self.mistake(cause))?;
        indication.first_sequence_no &=
            self.with_connection(|c| c.session.dialect().first_number_mask(Role::Master));
        Ok(indication)
    }

    fn override_fields(
        &self,
        opening: &Opening,
        indication: &mut Indication,
    ) -> Result<(), String> {
        let (new, lookup) = (&opening.set, |name: &str| self.lookup(name));
        set(&mut indication.protocol_version, &new.protocol_version, &lookup, Val::whole)?;
        set(&mut indication.open_tmo, &new.open_tmo, &lookup, Val::duration)?;
        set(&mut indication.active_wdt, &new.active_wdt, &lookup, Val::duration)?;
        set(&mut indication.slave_config_signature, &new.slave_config_signature, &lookup, wrapped)?;
        set(
            &mut indication.config_parameter_signature,
            &new.config_parameter_signature,
            &lookup,
            wrapped,
        )?;
        set(&mut indication.first_sequence_no, &new.first_sequence_no, &lookup, wrapped)?;
        set(&mut indication.config_length, &new.config_length, &lookup, Val::whole)
    }

    /// A slave's IDD may allow less than the manual. Says so where that could explain a refusal.
    pub fn outside_known_range(&self, indication: &Indication) -> Option<String> {
        let baseline = self.session.state.borrow().baseline.clone();
        let (device, (_, spec)) =
            (&baseline.device, baseline.connections().find(|(_, c)| c.id == self.id)?);
        let doubt =
            |key: &str, sent: Duration, usual: Duration, range: Option<(Duration, Duration)>| {
                let stated = range.is_some_and(|(least, most)| (least..=most).contains(&sent));
                (sent != usual && !stated).then(|| {
                format!(
                    "the slave refuses {key} {}: state what its IDD allows in `device.{key}_range`",
                    Human(sent)
                )
            })
            };
        doubt("active_wdt", indication.active_wdt, spec.active_wdt, device.active_wdt_range)
            .or_else(|| {
                doubt("open_tmo", indication.open_tmo, spec.open_tmo, device.open_tmo_range)
            })
    }
}
