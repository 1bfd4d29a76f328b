//! Choosing tests by `--filter`, `--tag` and `--shard`.

use std::str::FromStr;

use super::plan::Planned;
use super::protocol::Protocol;
use crate::engine::outcome::TestInfo;

/// Tests with one of these tags run only when that tag, or their whole id, is asked for.
const ON_REQUEST: [&str; 4] = ["long", "soak", "overload", "set-address"];

/// A test with this tag runs only when one of its tags, or its whole id, is asked for.
const ANY_REQUEST: &str = "on-request";

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub filters: Vec<String>,
    pub tags: Vec<String>,
    pub shard: Option<Shard>,
}

/// One of several parts, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    pub part: u32,
    pub parts: u32,
}

impl FromStr for Shard {
    type Err = String;
    fn from_str(text: &str) -> Result<Shard, String> {
        let numbers = text
            .split_once('/')
            .and_then(|(i, n)| Some((i.trim().parse().ok()?, n.trim().parse().ok()?)));
        match numbers {
            Some((part, parts)) if (1..=parts).contains(&part) => Ok(Shard { part, parts }),
            _ => Err("write I/N with I from 1 to N, such as 2/3".into()),
        }
    }
}

impl Selection {
    /// The tests that the filters and tags ask for.
    pub fn choose<T>(&self, mut tests: Vec<T>, info: impl Fn(&T) -> &TestInfo) -> Vec<T> {
        // A whole id means that test alone, even if other ids contain it.
        let (whole, partial): (Vec<&String>, Vec<&String>) = self
            .filters
            .iter()
            .partition(|filter| tests.iter().any(|test| info(test).id == **filter));
        tests.retain(|test| {
            let test = info(test);
            let named = whole.contains(&&test.id);
            let matches =
                named || self.filters.is_empty() || partial.iter().any(|text| mentions(test, text));
            matches && self.tags_allow(test, named)
        });
        tests
    }

    pub fn apply<'a, P: Protocol>(&self, tests: Vec<Planned<'a, P>>) -> Vec<Planned<'a, P>> {
        let mut tests = self.choose(tests, |test| &test.info);
        if let Some(Shard { part, parts }) = self.shard {
            // Whole groups are dealt out, so that tests which run together stay together.
            let (mut dealt, mut group) = (0, None);
            tests.retain(|test| {
                dealt += u32::from(
                    group.replace(test.group.clone()).is_some_and(|last| last != test.group),
                );
                dealt % parts == part - 1
            });
        }
        tests
    }

    fn tags_allow(&self, test: &TestInfo, named: bool) -> bool {
        let asked = |tag: &String| self.tags.iter().any(|wanted| wanted.eq_ignore_ascii_case(tag));
        let needs_asking = |tag: &String| ON_REQUEST.contains(&tag.as_str()) && !asked(tag);
        let held_back = test.tags.iter().any(needs_asking)
            || self.tags.is_empty() && test.tags.iter().any(|tag| tag == ANY_REQUEST);
        (named || !held_back) && (self.tags.is_empty() || test.tags.iter().any(asked))
    }
}

fn mentions(test: &TestInfo, text: &str) -> bool {
    test.id.to_lowercase().contains(&text.to_lowercase())
        || test.requirements.iter().any(|id| id.eq_ignore_ascii_case(text))
}
