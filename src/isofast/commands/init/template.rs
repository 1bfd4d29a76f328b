//! A draft as a commented bench file.

use std::time::Duration;

use super::draft::{Draft, IsofastDraft, IsoteDraft, Origin};
use crate::engine::time::spell;
use crate::engine::yaml::quote;
use crate::isofast::bench::Rates;
use crate::isofast::wire::Role;

const COMMENT_COLUMN: usize = 44;
const USUAL_ACTIVE_WDT: Duration = Duration::from_millis(200);
const USUAL_OPEN_TMO: Duration = Duration::from_secs(2);

const HOOKS: &str = r#"
# Shell commands, run in this file's folder. A test that needs a missing one is skipped.
# Exit 0: done. 10: the device rejected it. 11: this lab cannot do that.
# hooks:
#   reset: ./power-cycle.sh
#   reload: prompt                          # an operator, or a command that loads "$ISOTEST_CONFIG"
#   read: ./variable.sh "$ISOTEST_VARIABLE" "$ISOTEST_ID"
#   write: ./variable.sh "$ISOTEST_VARIABLE" "$ISOTEST_ID" "$ISOTEST_VALUE"
#   firmware: { command: ./version.sh, timeout: 5s }

# Device variables without hooks, over Modbus TCP or in an SPC.
# variables:
#   map:
#     - { variable: state, id: 1, input_register: 0 }
#     - { variable: connected_count, id: 1, spc: 1, offset: 0 }
"#;

const RELAY: &str = "
# Where `isotest relay` sits: the NIC that faces each side.
# relay:
#   master: { interface: eth1 }
#   slave: { interface: eth2 }
";

pub struct Settings<'a> {
    pub name: &'a str,
    pub role: Role,
    pub interface: Option<&'a str>,
    /// No file can be written beside the bench.
    pub to_stdout: bool,
}

/// A file name and its content.
type Attachment<'a> = (String, &'a [u8]);

/// The bench, and the slave configurations that belong beside it.
pub fn render<'a>(draft: &'a Draft, settings: &'a Settings<'a>) -> (String, Vec<Attachment<'a>>) {
    let mut page = Page { draft, settings, text: String::new(), configs: Vec::new(), spcs: 0 };
    page.head();
    page.ends();
    page.text += "\nisote:\n";
    draft.isote.iter().for_each(|isote| page.isote(isote));
    page.text += HOOKS;
    if draft.origin == Origin::Opaque {
        page.text += RELAY;
    }
    (page.text, page.configs)
}

struct Page<'a> {
    draft: &'a Draft,
    settings: &'a Settings<'a>,
    text: String,
    configs: Vec<Attachment<'a>>,
    spcs: u16,
}

impl<'a> Page<'a> {
    fn line(&mut self, content: String, comment: &str) {
        self.text += &match comment {
            "" => format!("{content}\n"),
            _ => format!("{content:<width$} # {comment}\n", width = COMMENT_COLUMN - 1),
        };
    }

    /// A line whose value is marked unless it is `known`.
    fn value(&mut self, content: String, known: bool, comment: &str) {
        match (known, comment) {
            (true, _) => self.line(content, comment),
            (false, "") => self.line(content, "CHECK"),
            (false, _) => self.line(content, &format!("CHECK: {comment}")),
        }
    }

    fn decoded(&self) -> bool {
        self.draft.origin == Origin::Decoded
    }

    fn head(&mut self) {
        self.text +=
            "# One device under test, the harness's place on the network, and their connections.\n";
        self.text += match self.draft.origin {
            Origin::Example => {
                "# Values marked CHECK are examples: take yours from the device's project.\n"
            }
            Origin::Decoded => {
                "# Drafted from a recording. Values marked CHECK are ones that it does not show.\n"
            }
            Origin::Opaque => {
                "# Drafted from a recording that does not fit the built-in profile, so one connection of the\n\
                 # right size stands in for the modules. List the real ones; then `isotest relay` works as it\n\
                 # is, and `isotest profile infer` derives the layout.\n"
            }
        };
        self.text += &format!("version: 1\nname: {}\n", quote(self.settings.name));
        let (profile, about) = match self.draft.origin {
            Origin::Opaque => ("opaque", "no layout; or the path of a profile file"),
            _ => ("reference", "the built-in, assumed layout; or a profile file"),
        };
        self.line(format!("profile: {profile}"), about);
    }

    fn ends(&mut self) {
        let Settings { role, interface, .. } = *self.settings;
        let (first, recorded) = (&self.draft.isote[0], self.draft.origin != Origin::Example);
        let partner = first.end(role.other());
        self.text += "\ndevice:\n";
        self.line(
            format!("  role: {role}"),
            "what the device is; the harness plays the other side",
        );
        self.value(format!("  address: {}", first.end(role).address), recorded, "");
        self.value(
            "  cycle_time: 10ms".into(),
            false,
            "how far off its timers may be and still conform",
        );
        self.line(
            "  allow_outputs: false".into(),
            "true runs more tests, but only if nothing is wired to it",
        );
        self.line("  # active_wdt_range: [10ms, 10s]".into(), "what its IDD allows");
        self.text += "\nharness:\n";
        let about = format!("that of the {}, which the harness replaces", role.other());
        self.value(format!("  address: {}", partner.address), recorded, &about);
        let interface =
            interface.map_or("# interface: eth1".into(), |it| format!("interface: {}", quote(it)));
        self.line(format!("  {interface}"), "raw Ethernet on this NIC; without it, a UDP socket");
        if let Some(mac) = partner.mac.filter(|mac| mac.0 != [0; 6]) {
            self.line(
                format!("  # mac: \"{mac}\""),
                "the recorded one, for a controller that is slow to relearn",
            );
        }
        if let Some(vlan) = self.draft.vlan {
            let switch = if self.settings.interface.is_some() { "" } else { "# " };
            self.line(format!("  {switch}vlan: {vlan}"), "as recorded; needs `interface`");
        }
    }

    fn isote(&mut self, isote: &'a IsoteDraft) {
        let (decoded, role) = (self.decoded(), self.settings.role);
        self.value(format!("  - id: {}", isote.id), decoded, "IsoTE-ConnectionId");
        let [master, slave] = isote.rates;
        self.rates("    ", master, "the master's least time between new messages");
        if slave == master {
            self.line(
                "    # slave: { production_rate: 2ms }".into(),
                "its own rates, if it has others",
            );
        } else {
            self.line("    slave:".into(), "its own rates");
            self.rates("      ", slave, "");
        }
        let [(device, harness), (usual_device, usual_harness)] = [isote, &self.draft.isote[0]]
            .map(|it| (it.end(role).address, it.end(role.other()).address));
        for (key, value, usual) in [
            ("device_port", device.port().to_string(), usual_device.port().to_string()),
            ("harness_port", harness.port().to_string(), usual_harness.port().to_string()),
            ("harness_ip", harness.ip().to_string(), usual_harness.ip().to_string()),
        ] {
            if value != usual {
                self.line(format!("    {key}: {value}"), "");
            }
        }
        self.text += "    modules:\n";
        for (index, module) in (1..).zip(&isote.modules) {
            if let Some(connection) = &module.isofast {
                self.text += &format!("      - type: isofast\n        index: {index}\n");
                self.value(format!("        id: {}", connection.id), decoded, "ConnectionId");
                self.value(format!("        format: {}", connection.format), decoded, "");
            } else {
                self.spcs += 1;
                self.value("      - type: spc".into(), false, "SPCs side by side look like one");
                self.text += &format!("        index: {index}\n");
                self.value(format!("        id: {}", self.spcs), false, "not on the wire");
            }
            self.value(
                format!("        input_bytes: {}", module.input_bytes),
                decoded,
                "slave to master",
            );
            self.value(
                format!("        output_bytes: {}", module.output_bytes),
                decoded,
                "master to slave",
            );
            module.isofast.iter().for_each(|connection| self.opening(connection));
        }
    }

    fn rates(&mut self, indent: &str, rates: Rates, about: &str) {
        let recorded = self.draft.origin != Origin::Example;
        let [production_rate, rate] = [rates.production_rate, rates.rate].map(|it| it.as_millis());
        self.value(format!("{indent}production_rate: {production_rate}ms"), recorded, about);
        self.value(format!("{indent}resends: {}", rates.resends), recorded, "");
        self.value(format!("{indent}rate: {rate}ms"), recorded, "between resends");
    }

    fn opening(&mut self, connection: &'a IsofastDraft) {
        let opening = connection.opening.as_ref();
        let (active_wdt, open_tmo, signature) = opening
            .map_or((USUAL_ACTIVE_WDT, USUAL_OPEN_TMO, 0), |it| {
                (it.active_wdt, it.open_tmo, it.slave_config_signature)
            });
        let why = if opening.is_none() && self.decoded() { "no opening was recorded" } else { "" };
        for content in [
            format!("active_wdt: {}", spell(active_wdt)),
            format!("open_tmo: {}", spell(open_tmo)),
            format!("slave_config_signature: 0x{signature:08X}"),
        ] {
            self.value(format!("        {content}"), opening.is_some(), why);
        }
        let file = format!("{}-{}.cfg", self.settings.name, connection.id);
        let (switch, known, about) = match opening {
            None => ("# ", true, "only where UseSlaveConfig is TRUE"),
            Some(it) if !it.config.is_empty() && !self.settings.to_stdout => {
                self.configs.push((file.clone(), &it.config));
                ("", true, "UseSlaveConfig is TRUE")
            }
            Some(it) if it.config_parameter_signature == 0 => return,
            Some(_) => ("# ", false, "UseSlaveConfig is TRUE: supply the file"),
        };
        self.value(format!("        {switch}slave_config:"), known, about);
        self.line(format!("        {switch}  file: {}", quote(&file)), "");
        if let Some(signature) = opening.map(|it| it.config_parameter_signature) {
            self.line(format!("        {switch}  signature: 0x{signature:08X}"), "");
        }
    }
}
