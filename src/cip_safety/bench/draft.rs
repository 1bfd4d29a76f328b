//! Drafts a bench file from an EDS file.

use std::fmt::Write;
use std::time::Duration;

use crate::cip_safety::eds::{Connection, Eds};
use crate::cip_safety::wire::bytes::spaced_hex;
use crate::cip_safety::wire::{Key, Role};
use crate::engine::text::one_line;
use crate::engine::time::spell;
use crate::engine::yaml::quote;

/// A first bench, with `{name}` and `{role}` to fill in.
pub const TEMPLATE: &str = include_str!("template.yaml");
/// A PC does not keep shorter intervals reliably, and a longer one than the default is rarely refused.
const SHORTEST_RPI: Duration = Duration::from_millis(20);
/// The most configuration data that fits a Forward_Open beside a key and a safety segment.
const LONGEST_CONFIGURATION: usize = 400;

/// Takes each safety connection and one of class 1. The others stand as comments.
pub fn draft(eds: &Eds, role: Role) -> Result<String, String> {
    let testable = || eds.connections.iter().filter(|connection| connection.untestable.is_none());
    let is_two_way =
        |connection: &&Connection| connection.output_bytes > 0 && connection.input_bytes > 0;
    let class_1 = || testable().filter(|connection| connection.safety_producer.is_none());
    let chosen =
        class_1().find(is_two_way).or(class_1().next()).map(|connection| connection.number);
    let safety = testable().find(|connection| connection.safety_producer.is_some());
    if chosen.is_none() && safety.is_none() {
        return Err("it has no point-to-point connection of class 1 or CIP Safety".into());
    }
    let Key { vendor, device_type, product_code, major_revision, minor_revision } =
        eds.identity.key;
    let name = quote(&eds.identity.name);
    let mut text = format!(
        "\
# Drafted from an EDS file. Fill in each line that is marked CHECK.
version: 1
protocol: cip-safety
name: {name}

device:
  role: {role}
  address: 127.0.0.2            # CHECK
  cycle_time: 10ms              # CHECK: how far off its timers may be and still conform
  allow_outputs: false          # true lets tests send data other than zero
  allow_changes: []             # of configuration, safety_reset, tunid, address, address_conflict

harness:
  address: 127.0.0.1            # CHECK: this machine's address on the device's network

target:
  vendor: {vendor}
  device_type: {device_type}
  product_code: {product_code}
  revision: {major_revision}.{minor_revision}
  product_name: {name}
"
    );
    if let Some(connection) = safety {
        text += "  snn: 0004_0000_0001           # CHECK: `isotest doctor` shows the device's\n";
        if !connection.configuration.is_empty() {
            text += "  # For types 1 and 2a, give the configuration that the target holds. These are its defaults.\n";
            let data = spaced_hex(&connection.configuration);
            let _ = write!(
                text,
                "  # configuration:\n  #   data: {data}\n  #   time: 4D8D_0000_0000\n"
            );
        }
    }
    text += "\nconnections:\n";
    let mut paths = Vec::new();
    for connection in &eds.connections {
        let title = one_line(&connection.name);
        let _ = match connection.untestable {
            Some(why) => writeln!(text, "  # {title} is left out: {why}."),
            None => {
                let is_new =
                    connection.safety_producer.is_some() && !paths.contains(&&connection.path);
                let margin =
                    if is_new || Some(connection.number) == chosen { "  " } else { "  # " };
                paths.push(&connection.path);
                let lines = describe(connection, eds).join(&format!("\n{margin}  "));
                writeln!(text, "  # {title}\n{margin}- {lines}")
            }
        };
    }
    Ok(text)
}

fn describe(connection: &Connection, eds: &Eds) -> Vec<String> {
    let Connection { number, output_bytes, input_bytes, output_header, input_header, .. } =
        connection;
    let mut lines = vec![format!("id: {number}")];
    lines.extend(match connection.safety_producer {
        Some(Role::Originator) => {
            vec!["type: safety_output".into(), format!("output_bytes: {output_bytes}")]
        }
        Some(Role::Target) => {
            vec!["type: safety_input".into(), format!("input_bytes: {input_bytes}")]
        }
        None => vec![
            "type: class1".into(),
            format!("output_bytes: {output_bytes}"),
            format!("input_bytes: {input_bytes}"),
            format!("output_header: {output_header}"),
            format!("input_header: {input_header}"),
        ],
    });
    let rpi = connection.rpi.unwrap_or_default().clamp(SHORTEST_RPI, Duration::from_secs(1));
    lines.push(format!("path: {}", spaced_hex(&connection.path)));
    lines.push(format!("rpi: {}", spell(rpi)));
    lines.push(format!("priority: {:?}", connection.priority).to_lowercase());
    if connection.safety_producer.is_some() {
        lines.push(format!("format: {}", eds.safety_format));
    } else if (1..=LONGEST_CONFIGURATION).contains(&connection.configuration.len()) {
        lines.push(format!("# configuration: {}", spaced_hex(&connection.configuration)));
    }
    lines
}
