//! `isotest generate`.

use std::io::{self, Write};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, Exit};
use crate::engine::yaml;
use crate::isofast::bench::Bench;
use crate::isofast::suite;
use crate::isofast::wire::Profile;
use crate::relay;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    artifact: Artifact,
}

#[derive(Debug, clap::Subcommand)]
enum Artifact {
    /// Print the JSON Schema of a kind of file, for an editor's completion
    Schema { kind: FileKind },
    /// Print the completion script for a shell
    Completions { shell: Shell },
    /// Print the man page
    Man,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum FileKind {
    Bench,
    Suite,
    Profile,
    RelaySuite,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    // The generators panic when a write fails, so they write to memory.
    let mut text = Vec::new();
    match args.artifact {
        Artifact::Schema { kind } => {
            let schema = match kind {
                FileKind::Bench => Bench::json_schema(),
                FileKind::Suite => suite::json_schema(),
                FileKind::Profile => Profile::json_schema(),
                FileKind::RelaySuite => relay::json_schema(),
            };
            writeln!(text, "{}", serde_json::to_string_pretty(&yaml::as_read(schema))?)?;
        }
        Artifact::Completions { shell } => {
            clap_complete::generate(shell, &mut Cli::command(), "isotest", &mut text);
        }
        Artifact::Man => write_man_page(&mut text)?,
    }
    io::stdout().write_all(&text)?;
    Ok(Exit::Passed)
}

/// One page, with a section for each command.
fn write_man_page(out: &mut Vec<u8>) -> io::Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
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
