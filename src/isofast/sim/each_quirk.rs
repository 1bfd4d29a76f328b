//! Running the quirks of one kind.

/// A personality's quirks, then those of the faults.
pub type Quirks<T> = std::sync::Arc<[T]>;

/// Runs `$body` for each quirk that matches. `$quirks` is not borrowed meanwhile.
macro_rules! each_quirk {
    ($quirks:expr, $pattern:pat $(if $guard:expr)? => $body:expr) => {{
        let mut index = 0;
        while index < $quirks.len() {
            match $quirks[index] {
                $pattern $(if $guard)? => $body,
                _ => {}
            }
            index += 1;
        }
    }};
}
pub(super) use each_quirk;
