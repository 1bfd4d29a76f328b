//! The key under which failures look alike.

use crate::engine::outcome::Failure;

/// The symptom that the step named, or else what the failure is about, without its values.
pub fn symptom_of(failure: &Failure) -> String {
    if let Some(symptom) = &failure.symptom {
        return symptom.clone();
    }
    // Without a step or an expectation there is only the rule to go by.
    if failure.step.is_none() || failure.expected.is_empty() {
        return failure.requirement.clone();
    }
    let subject = read_variable(&failure.expected).or_else(|| observed_field(&failure.actual));
    subject.map_or_else(|| without_values(&failure.expected), str::to_owned)
}

/// The variable in what a `read` step expects: "`state` to be IDLE". A value that must never get
/// through keeps its "not", since that is another fault than one that is wrong or stays too long.
fn read_variable(expected: &str) -> Option<&str> {
    let (subject, values) = expected.split_once(" to be ").filter(|_| expected.starts_with('`'))?;
    let has_deadline = values.contains(" from ");
    Some(if has_deadline { subject.trim_end_matches(" not") } else { subject })
}

/// The first dotted name in what an `expect` step saw: "frame.data = 00, value = 0b". A plain name
/// is the test's own, and may mean something else in another test.
fn observed_field(actual: &str) -> Option<&str> {
    let names = actual.split(", ").filter_map(|pair| Some(pair.split_once(" = ")?.0));
    names.into_iter().find(|name| name.contains('.'))
}

fn without_values(text: &str) -> String {
    let is_value = |word: &&str| {
        word.starts_with(|c: char| c.is_ascii_digit()) || ["us", "ms", "s"].contains(word)
    };
    let words = text.split([' ', ',']).filter(|word| !word.is_empty() && !is_value(word));
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("`state` to be IDLE", "it was OPEN", "`state`")]
    #[case("`inputs` not to be 0b", "it was 0b", "`inputs` not")]
    #[case("`inputs` not to be 0b from 5 ms after the step began", "it was 0b", "`inputs`")]
    #[case("the inputs", "after 3 ms, n = 1, frame.data = 00", "frame.data")]
    #[case("closed 220 ms after frame 0x1F, at last", "n = 2", "closed after frame at last")]
    fn a_symptom_leaves_out_values(
        #[case] expected: &str,
        #[case] actual: &str,
        #[case] key: &str,
    ) {
        let (expected, actual, step) = (expected.into(), actual.into(), Some("a.yaml:1".into()));
        assert_eq!(symptom_of(&Failure { expected, actual, step, ..Failure::default() }), key);
    }
}
