//! Values in a suite: `3`, `ACCEPTED`, `active_wdt - 2 * cycle_time`.

mod eval;
mod parse;
mod value;

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

pub use eval::Lookup;
use parse::Node;
pub use value::Val;

#[derive(Clone, Debug)]
pub struct Expr {
    text: String,
    root: Node,
}

impl Expr {
    pub fn eval(&self, lookup: Lookup<'_>) -> Result<Val, String> {
        eval::eval(&self.root, lookup)
    }

    /// Every name that it mentions, once each.
    pub fn names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        let mut pending = vec![&self.root];
        while let Some(node) = pending.pop() {
            match node {
                Node::Literal(_) => {}
                Node::Name(name) if names.contains(&name.as_str()) => {}
                Node::Name(name) => names.push(name.as_str()),
                Node::Not(inner) => pending.push(inner),
                Node::Binary(_, left, right) => pending.extend([&**right, &**left]),
                Node::Call(_, items) | Node::List(items) => pending.extend(items.iter().rev()),
            }
        }
        names
    }

    /// The values behind it, for a report: `closes = 0, id = 17`.
    pub fn explain(&self, lookup: Lookup<'_>) -> String {
        let shown = self.names().into_iter().filter_map(|name| {
            let value = lookup(name)?.to_string();
            (!value.eq_ignore_ascii_case(name)).then(|| format!("{name} = {value}"))
        });
        shown.collect::<Vec<_>>().join(", ")
    }
}

impl FromStr for Expr {
    type Err = String;
    fn from_str(text: &str) -> Result<Expr, String> {
        // Word processors turn a minus into a dash.
        let text = text.trim().replace(['\u{2013}', '\u{2212}'], "-");
        Ok(Expr { root: parse::parse(&text)?, text })
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Expr {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Expr, D::Error> {
        struct ScalarOrList;

        impl<'de> Visitor<'de> for ScalarOrList {
            type Value = Expr;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value or an expression")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Expr, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Expr, A::Error> {
                let mut items = Vec::new();
                while let Some(item) = list.next_element::<String>()? {
                    items.push(item);
                }
                self.visit_str(&format!("[{}]", items.join(", ")))
            }
        }

        from.deserialize_any(ScalarOrList)
    }
}

impl schemars::JsonSchema for Expr {
    fn schema_name() -> Cow<'static, str> {
        "Expression".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "type": ["string", "number", "boolean", "array"] })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use rstest::rstest;

    use super::*;

    fn evaluate(text: &str) -> Result<String, String> {
        let lookup = |name: &str| match name {
            "wdt" => Some(Val::Time(200_000_000)),
            "accepted" => Some(Val::Symbol("ACCEPTED", 0xAF)),
            _ => None,
        };
        text.parse::<Expr>()?.eval(&lookup).map(|value| value.to_string())
    }

    #[rstest]
    #[case("1 + 2 * 3 - 4 - 1", "2")]
    #[case("WDT - 2 * 10 ms", "180 ms")]
    #[case("wdt / 3ms", "66")]
    #[case("floor(wdt * 2 / 3, 1ms)", "133 ms")]
    #[case("-1 % 0x10", "15")]
    #[case("with_byte(bytes([1, 2]) + hex('03 04'), -1, 0xFF)", "010203ff")]
    #[case("slice(hex('01 02 03'), 1, 9)", "0203")]
    #[case("byte(hex('01 02'), -2) + len(fill(3, 0))", "4")]
    #[case("byte(hex('01'), 1)", "-1")]
    #[case("1 << 4 ^ 0X1_1", "1")]
    #[case("not 1 > 2 and 0xAF in [1, ACCEPTED]", "true")]
    #[case("no and missing", "false")]
    #[case("if(wdt >= 1s, 1, max(2, 3))", "3")]
    #[case("hex('ca fe')", "cafe")]
    #[case("with_byte(swap_bytes(0x11223344, 4), 1, 0xFF)", "0x4433FF11")]
    #[case("pattern(3, 0) != fill(3, 1)", "true")]
    fn computes(#[case] text: &str, #[case] expected: &str) {
        assert_eq!(evaluate(text).unwrap(), expected);
    }

    #[rstest]
    #[case("wdt + 200", "needs a unit")]
    #[case("wdt > 200", "needs a unit")]
    #[case("1 / 0", "division by zero")]
    #[case("mni(1, 2)", "unknown function")]
    #[case("(1", "missing `)`")]
    #[case("1 2", "unexpected `2`")]
    #[case(&"(".repeat(1000), "levels")]
    #[case(&"1+".repeat(1000), "levels")]
    #[case("fill(99999999, 0)", "0 to 65535 bytes")]
    fn refuses(#[case] text: &str, #[case] cause: &str) {
        assert!(evaluate(text).unwrap_err().contains(cause), "{:?}", evaluate(text));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn any_text_gives_a_value_or_a_cause(text in "([-+*/%<>=(),' \u{b5}]|[0-9]{1,19}|wdt|ms|min|not|if){0,12}") {
            prop_assert_ne!(evaluate(&text), Err(String::new()));
        }
    }
}
