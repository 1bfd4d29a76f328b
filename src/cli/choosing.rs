//! The options that choose tests, for `run` and `list`.

use std::path::PathBuf;

use anyhow::ensure;

use crate::engine::bench::BenchFile;
use crate::engine::suite::{Expr, Planned, Protocol, Selection, Shard, Suite, plan};

#[derive(Debug, Default, clap::Args)]
pub struct ChoiceArgs {
    /// Suite files or folders; without any, the bundled suites for the device's role
    #[arg(value_name = "SUITE")]
    pub suites: Vec<PathBuf>,
    /// Only tests whose id contains TEXT, or that check the requirement TEXT; may be repeated
    #[arg(long, value_name = "TEXT")]
    pub filter: Vec<String>,
    /// Only tests with this tag; `long` and `soak` tests run only when asked for; may be repeated
    #[arg(long, value_name = "T")]
    pub tag: Vec<String>,
    /// Only part I of N, counted from 1
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
    /// Give a suite parameter another value, such as duration=8h; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    pub set: Vec<(String, Expr)>,
}

fn setting(text: &str) -> Result<(String, Expr), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.trim().to_lowercase(), value.parse()?))
}

impl ChoiceArgs {
    pub fn selection(&self) -> Selection {
        Selection { filters: self.filter.clone(), tags: self.tag.clone(), shard: self.shard }
    }

    /// The chosen tests. Choosing none is an error, so that a typing mistake cannot pass a night.
    pub fn choose<'a, P: Protocol>(
        &self,
        suites: &'a [Suite<P>],
        bench: &P::Bench,
        simulated: bool,
    ) -> anyhow::Result<Vec<Planned<'a, P>>> {
        let all = plan(suites, bench, simulated, &self.set)?;
        let (count, role) = (all.len(), bench.summary().role);
        ensure!(count > 0, "no test selected: these suites have none for a {role}");
        let chosen = self.selection().apply(all);
        ensure!(
            !chosen.is_empty(),
            "no test selected: --filter, --tag and --shard leave none of the {count} for a {role}; `isotest list` shows them"
        );
        Ok(chosen)
    }
}
