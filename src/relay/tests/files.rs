//! Mistakes in a relay suite are found before anything is sent.

use rstest::rstest;

use super::suite;

#[rstest]
#[case("[wait: 1s]", "could never fail")]
#[case("[wait: 200, expect_open]", "needs a unit")]
#[case("[wait: activ_wdt, expect_open]", "did you mean `active_wdt`")]
#[case("[drop: { towards: 3 }, expect_open]", "`master`, `slave` or `both`")]
#[case("[drop: { towards: slave, by: 1s }, expect_open]", "`by` belongs to `delay`")]
#[case("[delay: { towards: slave }, expect_open]", "`delay` needs `by`")]
#[case("[duplicate: { towards: slave, copies: 1000000 }, expect_open]", "from 1 to 100")]
#[case("[drop: { towards: slave, for: 1s }, expect_closed]", "a fault that still lasts")]
#[case(
    "[drop: { towards: slave }, expect_closed, expect_reopening]",
    "after `expect_closed` and `restore`"
)]
#[case("[let: { gap: 1 }, expect_open]", "built-in name")]
#[case("[reload: { variant: a, change: { add: spc } }, expect_open]", "only times and names")]
fn names_the_mistake_and_its_place(#[case] steps: &str, #[case] cause: &str) {
    let error = suite(steps).err().unwrap().to_string();
    assert!(error.contains(cause) && error.contains("suite.yaml:"), "{error}");
}
