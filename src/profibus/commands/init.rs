//! `init`: a first bench, from a GSD file or from a template.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, ensure};

use crate::cli::args::InitArgs;
use crate::engine::text::{list, one_line};
use crate::engine::yaml::{find_name, quote, unknown};
use crate::profibus::bench::BUNDLED;
use crate::profibus::gsd::{Gsd, Module, ParameterBlock};
use crate::profibus::wire::{MAX_DATA, RATES, configuration, spaced};

const BY_BYTES: &str = "  ident: 0x0000                 # CHECK: the ident number
  user_parameters: ''           # CHECK: Set_Prm's user bytes, such as 05 00
  configuration: 10 20          # CHECK: Chk_Cfg's identifiers
";

pub fn draft(args: &InitArgs, name: &str, role: &str) -> anyhow::Result<String> {
    ensure!(
        args.captures.is_empty(),
        "a DP bench is drafted from --gsd: `isotest decode` shows the bytes in a recording"
    );
    if let Some(model) = &args.model {
        let known = ["f8628x", "is1"];
        let model = find_name(model, &known).with_context(|| unknown("model", model, &known))?;
        return Ok(BUNDLED.iter().find(|(known, _)| *known == model).map_or("", |it| it.1).into());
    }
    let gsd = args.gsd.as_deref().map(Gsd::load).transpose()?;
    let rates: Vec<u32> = RATES
        .iter()
        .filter(|rate| gsd.as_ref().is_none_or(|gsd| gsd.supports(**rate)))
        .map(|rate| rate.baud)
        .collect();
    let baud = rates.iter().find(|&&baud| baud >= 19_200).or(rates.first()).unwrap_or(&19_200);
    let (device, harness) = if role == "slave" { (8, 2) } else { (2, 8) };
    let slave = match gsd.as_ref().zip(args.gsd.as_deref()) {
        Some((gsd, path)) => from_gsd(gsd, &path_from_bench(path, &args.file))?,
        None => BY_BYTES.into(),
    };
    Ok(format!(
        "version: 1
protocol: profibus-dp
name: {name}

device:
  role: {role}
  station: {device}                    # CHECK
  cycle_time: 20ms              # how far off its timers may be and still conform
  allow_outputs: false          # true only once nothing is wired to the device

harness:
  station: {harness}
  port: /dev/ttyUSB0            # CHECK: or tcp://HOST:PORT
  baud: {baud:<23} # CHECK: one of {rates}

slave:
  watchdog: 300ms
{slave}",
        name = quote(name),
        rates = list(&rates),
    ))
}

/// The GSD file's name if it lies beside the bench, and else its whole path.
fn path_from_bench(gsd: &Path, bench: &Path) -> String {
    let [gsd, bench] = [gsd, bench].map(|path| std::path::absolute(path).unwrap_or(path.into()));
    let beside = bench
        .parent()
        .filter(|_| !bench.ends_with("-"))
        .and_then(|folder| gsd.strip_prefix(folder).ok());
    beside.unwrap_or(&gsd).to_string_lossy().into()
}

/// The file's own choice of modules, or else the first that carries data and fits its limits.
fn first_modules(gsd: &Gsd) -> Vec<&Module> {
    let fits = |chosen: &[&Module]| {
        let all = [&gsd.missing_presets(chosen)[..], chosen].concat();
        let blocks =
            all.iter().flat_map(|it| [&it.parameters, &it.safety_parameters]).chain([&gsd.station]);
        let user =
            gsd.user_bytes(&blocks.collect::<Vec<_>>(), &Default::default()).unwrap_or_default();
        let lengths = configuration::lengths(
            &all.iter().flat_map(|it| it.identifiers.clone()).collect::<Vec<_>>(),
        );
        let has_data =
            lengths.is_some_and(|it| (1..=MAX_DATA).contains(&it.inputs.max(it.outputs)));
        has_data && gsd.broken_limit(&all, user.len()).is_none()
    };
    let defaults = gsd.default_modules();
    if !defaults.is_empty() || fits(&[]) {
        return defaults;
    }
    let usable = gsd.modules.iter().filter(|it| !it.preset);
    usable.clone().find(|it| fits(&[it])).or(usable.clone().next()).into_iter().collect()
}

fn from_gsd(gsd: &Gsd, path: &str) -> anyhow::Result<String> {
    let comment = |text: &str| one_line(text).into_owned();
    let mut text = format!(
        "  # {}\n",
        comment(&format!(
            "{} of {}, ident 0x{:04X}",
            gsd.text("Model_Name"),
            gsd.text("Vendor_Name"),
            gsd.ident
        ))
    );
    writeln!(text, "  gsd: {}", quote(path))?;
    let list_parameters = |text: &mut String, block: &ParameterBlock, indent: &str| {
        gsd.parameters(block).into_iter().try_for_each(|(_, it)| {
            let named = gsd.value_names(it).iter().find(|(value, _)| *value == it.default);
            let default = named.map_or(it.default.to_string(), |(_, name)| quote(name));
            writeln!(
                text,
                "{indent}# {}: {default}   # {}",
                quote(&it.name),
                comment(&gsd.choices(it))
            )
        })
    };
    if !gsd.parameters(&gsd.station).is_empty() {
        text += "  parameters:\n";
        list_parameters(&mut text, &gsd.station, "    ")?;
    }
    if gsd.modules.is_empty() {
        return Ok(text + "  configuration: 00             # CHECK: the file lists no module\n");
    }
    let chosen = first_modules(gsd);
    let is_drafted = gsd.flag("Modular_Station");
    writeln!(
        text,
        "  modules:{}",
        if is_drafted { "                      # CHECK: in the order of their slots" } else { "" }
    )?;
    for module in [gsd.missing_presets(&chosen), chosen].concat() {
        writeln!(text, "    - name: {}", quote(&gsd.unique_name(module)))?;
        if !gsd.parameters(&module.parameters).is_empty() {
            text += "      parameters:\n";
            list_parameters(&mut text, &module.parameters, "        ")?;
        }
    }
    text += "\n# The file's modules, with their identifiers and parameters:\n";
    for module in &gsd.modules {
        writeln!(
            text,
            "#   - {}   # {}",
            quote(&gsd.unique_name(module)),
            spaced(&module.identifiers)
        )?;
        let blocks = [&module.parameters, &module.safety_parameters];
        let names: Vec<String> = blocks
            .iter()
            .flat_map(|block| gsd.parameters(block))
            .map(|(_, it)| quote(&it.name))
            .collect();
        if !names.is_empty() {
            writeln!(text, "#         {}", names.join(", "))?;
        }
    }
    Ok(text)
}
