//! The first page of the help, and an example for each command.

use std::fmt::Write;

use clap::Command;

use super::exit;

const BENCH: &str = "A bench is a YAML file that describes one device, its connections and the lab around it.\n\
    Commands read bench.yaml unless --bench names another.\n`isotest help COMMAND` has the options and examples.";

/// A command's name, and the arguments of each example.
type Examples = (&'static str, &'static [&'static str]);

/// Each group's commands, in the order in which a new user needs them, with their examples.
#[rustfmt::skip]
const GROUPS: &[(&str, &[Examples])] = &[
    ("Getting started", &[
        ("demo", &["", "--fault watchdog-late", "--protocol profibus-dp"]),
        ("init", &["", "--capture plant.pcapng --role master", "--gsd station.gsd", "--eds module.eds", "--protocol safeethernet"]),
        ("doctor", &["", "--bench drive.yaml"]),
        ("lint", &["", "drive.yaml my-suites/ station.gsd"]),
    ]),
    ("Testing a device", &[
        ("run", &["", "--tag smoke", "--filter WDT-1 --out reports/watchdog", "--simulated --fault watchdog-late"]),
        ("list", &["", "--requirements", "--protocol cip-safety"]),
        ("relay", &["", "--bench pair.yaml --filter loss", "--bench pair.yaml my-suite.yaml"]),
        ("fuzz", &["--duration 30min"]),
        ("simulate", &["--list", "--fault watchdog-late", "--record synthetic.pcapng --for 5s"]),
    ]),
    ("Working with captures", &[
        ("decode", &["plant.pcapng", "--protocol cip-safety plant.pcapng"]),
        ("check", &["plant.pcapng", "--format json ring-buffer/"]),
        ("replay", &["plant.pcapng"]),
        ("mutate", &["plant.pcapng --op drop --out damaged.pcapng"]),
        ("profile", &["check plant.pcapng", "infer plant.pcapng --out profile.yaml"]),
        ("dissector", &["--out ~/.local/lib/wireshark/plugins/isotest.lua"]),
    ]),
    ("Reports", &[
        ("report", &["shard-1 shard-2 --out merged", "--verify reports/last-night"]),
        ("compare", &["reports/monday reports/tuesday", "reports --format html > trends.html"]),
    ]),
    ("Planning and editors", &[
        ("reload-plan", &["old.yaml new.yaml"]),
        ("sfrt", &["--max-data-age-in 20ms --max-data-age-out 15ms", "--results reports/last-night --max-data-age-in 20ms --max-data-age-out 15ms"]),
        ("generate", &["schema bench > bench.schema.json", "completions bash"]),
    ]),
];

/// Lists the commands by group, and gives each its examples.
pub fn arrange(mut root: Command) -> Command {
    let styles = root.get_styles().clone();
    let (header, literal) = (styles.get_header(), styles.get_literal());
    let mut listing = String::new();
    for (heading, commands) in GROUPS {
        let _ = writeln!(listing, "{header}{heading}:{header:#}");
        for (name, examples) in *commands {
            let Some(command) = root.find_subcommand(name) else { continue };
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(listing, "  {literal}{name:<13}{literal:#}{about}");
            let mut after =
                command.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
            let _ = write!(after, "{header}Examples:{header:#}");
            for example in *examples {
                after += format!("\n  isotest {name} {example}").trim_end();
            }
            root = root.mut_subcommand(name, |command| command.after_help(after));
        }
        listing.push('\n');
    }
    let template = format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{listing}{header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    root.help_template(template).after_help(format!("{BENCH}\n\n{}", exit::HELP))
}
