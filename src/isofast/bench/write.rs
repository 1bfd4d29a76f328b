//! A bench as a file again.
//!
//! Reload hooks parse this with whatever they have, so it keeps to the sample's spelling: block
//! style, signatures in hex, times with units, optional keys only where they are set.

use std::fmt::Display;
use std::net::SocketAddrV4;
use std::path::Path;
use std::time::Duration;

use super::load::VERSION;
use super::places::Mapping;
use super::{Bench, Isofast, Isote, Module, Place};
use crate::engine::time::spell;
use crate::engine::yaml::quote;

impl Bench {
    pub fn to_yaml(&self) -> String {
        let device = self.common(|isote| isote.device).unwrap_or(self.device.address);
        let harness = self.common(|isote| isote.harness).unwrap_or(self.harness.address);
        let mut out = Writer::default();
        out.put("version", VERSION);
        out.put("name", quote(&self.name));
        match &self.profile_path {
            Some(path) => out.put("profile", absolute(path)),
            None => out.put("profile", if self.opaque { "opaque" } else { "reference" }),
        }
        out.block("device", |out| self.write_device(out, device));
        out.block("harness", |out| self.write_harness(out, harness));
        out.list("isote", &self.isote, |out, isote| write_isote(out, isote, device, harness));
        self.write_hooks(&mut out);
        self.write_variables(&mut out);
        if let Some(relay) = &self.relay {
            out.block("relay", |out| {
                for (key, side) in [("master", &relay.master), ("slave", &relay.slave)] {
                    out.block(key, |out| {
                        out.maybe("interface", side.interface.as_deref().map(quote));
                        out.maybe("listen", side.listen);
                    });
                }
            });
        }
        out.text
    }

    /// An address that every IsoTE connection shares, and that so needs no override.
    fn common(&self, address: fn(&Isote) -> SocketAddrV4) -> Option<SocketAddrV4> {
        let first = address(self.isote.first()?);
        self.isote.iter().all(|isote| address(isote) == first).then_some(first)
    }

    fn write_device(&self, out: &mut Writer, address: SocketAddrV4) {
        let device = &self.device;
        let range = |(least, greatest)| format!("[{}, {}]", spell(least), spell(greatest));
        out.put("role", device.role);
        out.put("address", address);
        out.put("cycle_time", milliseconds(device.cycle_time));
        out.put("allow_outputs", device.allow_outputs);
        out.maybe("mac", device.mac.map(|mac| quote(&mac.to_string())));
        out.maybe("active_wdt_range", device.active_wdt_range.map(range));
        out.maybe("open_tmo_range", device.open_tmo_range.map(range));
        out.maybe("reopen_patience", device.reopen_patience.map(spell));
        out.maybe("spare_port", device.spare_port);
    }

    fn write_harness(&self, out: &mut Writer, address: SocketAddrV4) {
        let harness = &self.harness;
        out.put("address", address);
        out.maybe("interface", harness.interface.as_deref().map(quote));
        out.maybe("mac", harness.mac.map(|mac| quote(&mac.to_string())));
        out.maybe("vlan", harness.vlan);
        out.maybe("spare_address", harness.spare_address);
        out.maybe("spare_port", harness.spare_port);
    }

    fn write_hooks(&self, out: &mut Writer) {
        if self.hooks.iter().next().is_none() {
            return;
        }
        out.block("hooks", |out| {
            for (name, hook) in self.hooks.iter() {
                match hook.timeout {
                    None => out.put(name, quote(&hook.command)),
                    Some(timeout) => out.block(name, |out| {
                        out.put("command", quote(&hook.command));
                        out.put("timeout", spell(timeout.0));
                    }),
                }
            }
        });
    }

    fn write_variables(&self, out: &mut Writer) {
        // A reload may have deleted a variable's owner or its carrier.
        let map: Vec<&Mapping> = self.variables.map.iter().filter(|it| it.fits(self)).collect();
        if map.is_empty() {
            return;
        }
        out.block("variables", |out| {
            if let Some(modbus) = self.variables.modbus {
                out.block("modbus", |out| out.put_all(modbus.keys()));
            }
            out.list("map", &map, |out, mapping| write_mapping(out, mapping));
        });
    }
}

fn write_isote(out: &mut Writer, isote: &Isote, device: SocketAddrV4, harness: SocketAddrV4) {
    out.put("id", isote.id);
    out.maybe("name", isote.name.as_deref().map(quote));
    out.put("production_rate", milliseconds(isote.production_rate));
    out.put("resends", isote.resends);
    out.put("rate", milliseconds(isote.rate));
    if let Some(rates) = isote.slave_rates {
        out.block("slave", |out| {
            out.put("production_rate", milliseconds(rates.production_rate));
            out.put("resends", rates.resends);
            out.put("rate", milliseconds(rates.rate));
        });
    }
    out.maybe("device_port", Some(isote.device.port()).filter(|port| *port != device.port()));
    out.maybe("harness_port", Some(isote.harness.port()).filter(|port| *port != harness.port()));
    out.maybe("harness_ip", Some(isote.harness.ip()).filter(|ip| *ip != harness.ip()));
    out.list("modules", &isote.modules, |out, module| match module {
        Module::Isofast(connection) => write_isofast(out, connection),
        Module::Spc(spc) => {
            out.put("type", "spc");
            out.put("index", spc.index);
            out.put("id", spc.id);
            out.maybe("name", spc.name.as_deref().map(quote));
            out.put("input_bytes", spc.input_bytes);
            out.put("output_bytes", spc.output_bytes);
        }
    });
}

fn write_isofast(out: &mut Writer, connection: &Isofast) {
    let hex = |signature: u32| format!("0x{signature:08X}");
    out.put("type", "isofast");
    out.put("index", connection.index);
    out.put("id", connection.id);
    out.maybe("name", connection.name.as_deref().map(quote));
    out.put("format", connection.format);
    out.put("input_bytes", connection.input_bytes);
    out.put("output_bytes", connection.output_bytes);
    out.put("active_wdt", milliseconds(connection.active_wdt));
    out.put("open_tmo", spell(connection.open_tmo));
    out.put("slave_config_signature", hex(connection.slave_config_signature));
    out.maybe(
        "safe_outputs",
        connection.safe_outputs().map(|it| format!("\"{}\"", hex::encode(it))),
    );
    if let Some(config) = &connection.slave_config {
        out.block("slave_config", |out| {
            out.put("file", absolute(&config.file));
            out.put("signature", hex(config.signature));
            out.maybe("refused", config.refused.as_ref().map(|it| absolute(&it.file)));
            out.maybe("alternative", config.alternative.as_ref().map(|it| absolute(&it.file)));
        });
    }
}

fn write_mapping(out: &mut Writer, mapping: &Mapping) {
    let variable = mapping.variable;
    let unusual = |length: &usize| !variable.is_data() && *length != variable.info().width();
    out.put("variable", variable);
    out.maybe("id", mapping.id);
    match mapping.place {
        Place::Hook => out.put("hook", true),
        Place::Modbus(place) => out.put_all(place.keys(variable.info())),
        Place::Spc(place) => {
            out.put("spc", place.spc);
            out.put("offset", place.offset);
            out.maybe("length", Some(place.length).filter(unusual));
            out.maybe("bit", place.bit);
            out.maybe("byte_order", place.little_endian.then_some("little"));
        }
    }
}

/// In the unit that a controller takes it in, where that is exact.
fn milliseconds(time: Duration) -> String {
    match time.subsec_nanos() % 1_000_000 {
        0 => format!("{}ms", time.as_millis()),
        _ => spell(time),
    }
}

fn absolute(path: &Path) -> String {
    quote(&std::path::absolute(path).as_deref().unwrap_or(path).to_string_lossy())
}

#[derive(Default)]
struct Writer {
    text: String,
    depth: usize,
    /// The next line starts a list item.
    item_opens: bool,
}

impl Writer {
    fn line(&mut self, content: &str) {
        let dash = std::mem::take(&mut self.item_opens);
        self.text += &"  ".repeat(self.depth - usize::from(dash));
        self.text += if dash { "- " } else { "" };
        self.text += content;
        self.text.push('\n');
    }

    fn put(&mut self, key: &str, value: impl Display) {
        self.line(&format!("{key}: {value}"));
    }

    fn put_all(&mut self, keys: Vec<(&str, String)>) {
        keys.into_iter().for_each(|(key, value)| self.put(key, value));
    }

    fn maybe(&mut self, key: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.put(key, value);
        }
    }

    fn block(&mut self, key: &str, content: impl FnOnce(&mut Writer)) {
        if self.depth == 0 {
            self.text.push('\n');
        }
        self.line(&format!("{key}:"));
        self.depth += 1;
        content(self);
        self.depth -= 1;
    }

    fn list<T>(&mut self, key: &str, items: &[T], each: impl Fn(&mut Writer, &T)) {
        if items.is_empty() {
            return self.put(key, "[]");
        }
        self.block(key, |out| {
            out.depth += 1;
            for item in items {
                out.item_opens = true;
                each(out, item);
            }
            out.depth -= 1;
        });
    }
}
