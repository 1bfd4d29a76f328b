//! What a simulated F 8628X and a simulated IS1 do beyond a plain slave.

use std::time::Duration;

use super::quirks::Quirks;
use crate::profibus::devices::f8628x::{self, F8628x, Place};
use crate::profibus::devices::is1::{self, Breach, Is1};
use crate::profibus::wire::configuration;

pub struct F8628xModel {
    program: F8628x,
    quirks: Quirks,
    exports: Vec<Place>,
    imports: Vec<Place>,
}

impl F8628xModel {
    pub fn new(program: F8628x, quirks: Quirks) -> F8628xModel {
        F8628xModel { program, quirks, exports: Vec::new(), imports: Vec::new() }
    }

    pub fn takes_parameters(&self, user: &[u8]) -> bool {
        self.program.window_sizes(user).is_some() || self.quirks.has("f8628x-takes-any-window")
    }

    pub fn configure(&mut self, user: &[u8], identifiers: &[u8]) -> bool {
        let has = |quirk| self.quirks.has(quirk);
        let Some(((export_windows, import_windows), sizes)) = f8628x::windows(user)
            .map(|[exports, imports]| (exports, imports))
            .zip(self.program.window_sizes(user))
        else {
            return has("f8628x-takes-any-window");
        };
        let lengths = configuration::lengths(identifiers).unwrap_or_default();
        let fitting = sizes == (lengths.inputs, lengths.outputs);
        let overlooked = has(if fitting { "f8628x-has-no-limits" } else { "f8628x-ignores-sums" });
        let too_strict = has("f8628x-limits-one-short")
            && (identifiers.len() == f8628x::MAX_MODULES
                || sizes.0 + sizes.1 == f8628x::MAX_BOTH_WAYS)
            || has("f8628x-takes-192-inputs") && sizes.0 > f8628x::CERTAIN_INPUTS
            || has("f8628x-has-no-word-modules") && identifiers.iter().any(|it| it & 0x40 != 0)
            || has("f8628x-has-two-windows") && export_windows[2].1 + import_windows[2].1 > 0
            || has("f8628x-packs-across-windows") && export_windows[1].1 % 8 == 1
            || has("f8628x-has-no-mixed-windows")
                && sizes.0 % 2 == 1
                && export_windows[0].0 < self.program.exports.words()
                && export_windows[1].1 == 0;
        self.exports = self.program.exports.layout(&export_windows).unwrap_or_default().0;
        self.imports = self.program.imports.layout(&import_windows).unwrap_or_default().0;
        (overlooked || self.program.check(user, identifiers).is_ok()) && !too_strict
    }

    /// Runs the controller's program, which copies imports to exports if the bench says so.
    pub fn export(&self, outputs: &[u8], inputs: &mut [u8]) {
        let F8628x { exports, imports, mirrored, last_word, .. } = &self.program;
        let mask = |bit: usize| {
            if self.quirks.has("f8628x-packs-from-bit-7") { 0x80 >> bit } else { 1 << bit }
        };
        let number = |place: &Place, words: usize| match place.bit {
            Some(_) => (true, place.identity - words),
            None => (false, place.identity),
        };
        let first_identity = self.exports.first().map_or(0, |place| place.identity);
        for place in &self.exports {
            let mut wanted = number(place, exports.words());
            if self.quirks.has("f8628x-ignores-window-start") && !wanted.0 {
                wanted.1 = wanted.1.saturating_sub(first_identity);
            }
            let source =
                self.imports.iter().find(|it| *mirrored && number(it, imports.words()) == wanted);
            let source = source.and_then(|it| Some((outputs.get(it.byte..)?, it.bit.unwrap_or(0))));
            let constant = last_word.filter(|_| place.identity + 1 == exports.words());
            let swapped = self.quirks.has("f8628x-little-endian");
            let constant =
                constant.map(|it| if swapped { it.to_le_bytes() } else { it.to_be_bytes() });
            match (inputs.get_mut(place.byte..), place.bit, source) {
                (Some([byte, ..]), Some(bit), Some((&[from, ..], from_bit))) => {
                    *byte =
                        *byte & !mask(bit) | if from & mask(from_bit) == 0 { 0 } else { mask(bit) };
                }
                (Some([high, low, ..]), None, source) => {
                    let copied = source.and_then(|(bytes, _)| bytes.first_chunk().copied());
                    [*high, *low] = constant.or(copied).unwrap_or([*high, *low]);
                }
                _ => {}
            }
        }
    }
}

pub struct Is1Model {
    station: Is1,
    quirks: Quirks,
    /// The identifiers of the modules that are plugged in, and of those that are configured.
    plugged: Vec<u8>,
    configured: Vec<u8>,
    user: Vec<u8>,
    /// The slots' states in the last diagnosis, and how often they have changed.
    reported: Vec<u8>,
    changes: u8,
}

impl Is1Model {
    pub fn new(station: Is1, plugged: &[u8], quirks: Quirks) -> Is1Model {
        let (plugged, configured) = (plugged.to_vec(), plugged.to_vec());
        let (user, reported) = Default::default();
        Is1Model { station, quirks, plugged, configured, user, reported, changes: 0 }
    }

    pub fn hold_time(&self) -> Duration {
        match () {
            _ if self.quirks.has("is1-ignores-t-mod") => Duration::ZERO,
            _ if self.quirks.has("is1-t-mod-doubled") => 2 * is1::t_mod(&self.user),
            _ => is1::t_mod(&self.user),
        }
    }

    pub fn takes_parameters(&self, user: &[u8]) -> bool {
        self.station.modules_in(user).is_some()
    }

    pub fn change_parameters(&mut self, user: &[u8]) -> bool {
        let fits = user.len() == self.user.len();
        if fits && !self.quirks.has("is1-ignores-new-parameters") {
            self.user = user.to_vec();
        }
        fits && !self.quirks.has("is1-set-prm-interrupts")
            || self.quirks.has("is1-takes-any-length-online")
    }

    pub fn configure(&mut self, user: &[u8], identifiers: &[u8], running: bool) -> bool {
        let has = |quirk| self.quirks.has(quirk);
        let mut breaches = self.station.breaches(user, identifiers);
        breaches.retain(|breach| {
            !has(match breach {
                Breach::NoCpm => "is1-needs-no-cpm",
                Breach::Unlisted => "is1-takes-unlisted-modules",
                Breach::TooMuchData | Breach::TooManyModules => "is1-has-no-limits",
                Breach::ParameterCount => "is1-ignores-parameter-count",
                Breach::Version => "is1-ignores-version",
            })
        });
        let changed = running && identifiers != self.configured && !has("is1-reconfigures-online");
        let too_strict = has("is1-needs-plugged-modules") && identifiers != self.plugged;
        let taken = breaches.is_empty() && !changed && !too_strict;
        if taken {
            (self.user, self.configured) = (user.to_vec(), identifiers.to_vec());
        }
        taken
    }

    /// Each slot's state, from the CPM's on.
    fn states(&self) -> Vec<u8> {
        let slots = |identifiers| configuration::identifiers(identifiers).unwrap_or_default();
        let plugged = slots(&self.plugged);
        let configured = slots(&self.configured).into_iter().enumerate();
        let states = configured.map(|(slot, (identifier, lengths))| match plugged.get(slot) {
            _ if slot == 0 || identifier == [0] && !self.quirks.has("is1-reports-empty-slots") => 0,
            None | Some(([0], _)) => is1::NO_ANSWER,
            Some((_, own)) if *own != lengths => is1::WRONG_TYPE,
            Some(_) => 0,
        });
        states.collect()
    }

    /// Puts the alarm codes into the analog inputs of modules that are missing or wrong.
    pub fn mark_faults(&self, mut inputs: &mut [u8]) {
        let slots = configuration::identifiers(&self.configured).unwrap_or_default();
        for ((identifier, lengths), state) in slots.into_iter().zip(self.states()) {
            let Some(own) = inputs.split_off_mut(..lengths.inputs) else { return };
            let code = if self.quirks.has("is1-unknown-alarm-code") { 0x77 } else { 0x1D + state };
            if state != 0 && is1::is_analog_input(identifier) {
                own.chunks_mut(2).for_each(|word| word.copy_from_slice(&[0x80, code]));
            }
        }
    }

    /// With `alarm`, the first module has a disturbed rail.
    pub fn blocks(&mut self, alarm: bool) -> Vec<u8> {
        let mut states = self.states();
        states.resize(17, 0);
        states[1] = states[1].max(alarm.into());
        if states != self.reported && !self.quirks.has("is1-counts-no-changes") {
            self.changes = self.changes.wrapping_add(1);
        }
        let mut blocks = vec![0; 26];
        (blocks[0], blocks[3], blocks[20]) = (0x14, self.changes, 0x46);
        for (slot, &state) in states.iter().enumerate().filter(|(_, state)| **state != 0) {
            let low_nibble = (slot % 2 == 1) != self.quirks.has("is1-nibbles-swapped");
            blocks[4 + (slot - 1) / 2] |= if low_nibble { state } else { state << 4 };
            blocks[21 + slot / 8] |= 1 << (slot % 8);
        }
        let has_alarm = states.iter().any(|&state| state != 0);
        self.reported = states;
        match has_alarm || self.quirks.has("is1-blocks-without-alarm") {
            true if self.quirks.has("is1-no-identifier-block") => blocks[..20].to_vec(),
            true => blocks,
            false => Vec::new(),
        }
    }
}
