//! `isotest generate`.

use std::io::{self, Write};

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use super::args::FileKind;
use super::exit::Exit;
use super::registry::Registry;
use crate::engine::yaml;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    artifact: Artifact,
}

#[derive(Debug, clap::Subcommand)]
enum Artifact {
    /// Print the JSON Schema of a kind of file, for an editor's completion
    Schema {
        kind: FileKind,
        /// The protocol: isofast (the default), profibus-dp or cip-safety
        #[arg(long, value_name = "NAME")]
        protocol: Option<String>,
    },
    /// Print the completion script for a shell
    Completions { shell: Shell },
    /// Print the man page
    Man,
}

pub fn run(args: Args, mut root: Command, registry: Registry) -> anyhow::Result<Exit> {
    // The generators panic when a write fails, so they write to memory.
    let mut text = Vec::new();
    match args.artifact {
        Artifact::Schema { kind, protocol } => {
            // The kinds of file that only one protocol has need no `--protocol`.
            let own = registry.named(protocol.as_deref())?;
            let schema = [own].into_iter().chain(registry.0).find_map(|it| (it.schema)(kind));
            let schema = schema.context("this build reads no such files")?;
            writeln!(text, "{}", serde_json::to_string_pretty(&yaml::as_read(schema))?)?;
        }
        Artifact::Completions { shell } => {
            clap_complete::generate(shell, &mut root, "isotest", &mut text);
        }
        Artifact::Man => write_man_page(&mut text, root)?,
    }
    io::stdout().write_all(&text)?;
    Ok(Exit::Passed)
}

/// One page, with a section for each command.
fn write_man_page(out: &mut Vec<u8>, root: Command) -> io::Result<()> {
    let mut root = root.disable_help_subcommand(true);
    root.build();
    let page = Man::new(root.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    write!(out, ".SH \"EXIT STATUS\"\n.nf\n{}\n.fi\n", super::exit::HELP)?;
    root.get_subcommands().try_for_each(|command| write_section(out, command))
}

fn write_section(out: &mut Vec<u8>, command: &Command) -> io::Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| write_section(out, command));
    }
    let page = Man::new(command.clone());
    let mut body = Vec::new();
    page.render_description_section(&mut body)?;
    page.render_synopsis_section(&mut body)?;
    page.render_options_section(&mut body)?;
    if command.get_after_help().is_some() {
        page.render_extra_section(&mut body)?;
    }
    let name = command.get_bin_name().unwrap_or(command.get_name());
    let body =
        String::from_utf8_lossy(&body).replace(".SH DESCRIPTION\n", "").replace(".SH ", ".SS ");
    write!(out, ".SH \"{}\"\n{body}", name.to_uppercase())
}
