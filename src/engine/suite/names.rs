//! The names that expressions can use, and their values.

use super::expr::{Expr, Lookup, Val};
use crate::engine::yaml::suggest;

/// The names that a suite has given values: parameters, a table's row, `let` and `as`.
#[derive(Clone, Debug, Default)]
pub struct Names(Vec<(String, Val)>);

impl Names {
    pub fn get(&self, name: &str) -> Option<Val> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.clone())
    }

    pub fn set(&mut self, name: &str, value: Val) {
        self.replace(name, Some(value));
    }

    /// Gives a name a value, or takes it away. Returns the value that it had.
    pub fn replace(&mut self, name: &str, value: Option<Val>) -> Option<Val> {
        let name = name.to_lowercase();
        let earlier = self.0.iter().position(|(known, _)| *known == name);
        let earlier = earlier.map(|at| self.0.swap_remove(at).1);
        self.0.extend(value.map(|value| (name, value)));
        earlier
    }
}

/// The names while a suite is checked on a sample bench. Live ones have a value of the right kind.
#[derive(Clone)]
pub struct DryRun<'a> {
    pub suite: &'a str,
    pub role: &'static str,
    pub(super) from_bench: Lookup<'a>,
    pub(super) built_in: fn() -> Vec<String>,
    pub(super) live: &'static [(&'static str, Val)],
    pub(super) missing_name: fn(&str) -> String,
    pub(super) own: Names,
    /// What a protocol notes of the earlier steps, to check that later ones come in a right order.
    pub earlier: Vec<&'static str>,
    /// The live names have values.
    pub(super) running: bool,
}

/// The one live name that the engine keeps itself: the time since the attempt began.
pub const ELAPSED: &str = "elapsed";

impl DryRun<'_> {
    fn live(&self, name: &str) -> Option<Val> {
        let value =
            self.live.iter().find(|(live, _)| *live == name).map(|(_, value)| value.clone());
        value.or((name == ELAPSED).then_some(Val::Time(1)))
    }

    /// A name's value before the test runs.
    pub fn planned(&self, name: &str) -> Option<Val> {
        self.own.get(name).or_else(|| (self.from_bench)(name))
    }

    fn lookup(&self, name: &str) -> Option<Val> {
        self.own
            .get(name)
            .or_else(|| self.live(name).filter(|_| self.running))
            .or_else(|| (self.from_bench)(name))
    }

    pub fn value(&self, expr: &Expr) -> Result<Val, String> {
        let Some(unknown) = expr.names().into_iter().find(|name| self.lookup(name).is_none())
        else {
            return expr.eval(&|name| self.lookup(name));
        };
        if self.live(unknown).is_some() {
            return Err(format!("`{unknown}` has a value only in a running step"));
        }
        let built_in = (self.built_in)();
        if built_in.iter().any(|name| name.eq_ignore_ascii_case(unknown)) {
            return Err((self.missing_name)(unknown));
        }
        let known = built_in.iter().chain(self.own.0.iter().map(|(name, _)| name));
        let live = self.live.iter().map(|(name, _)| *name).chain([ELAPSED]);
        let hint = did_you_mean(unknown, known.map(String::as_str).chain(live));
        Err(format!("unknown name `{unknown}`{hint}"))
    }

    /// Checks that the expression has a value of this kind, such as `Val::duration`.
    pub fn is<T>(
        &self,
        expr: &Expr,
        kind: impl Fn(&Val) -> Result<T, String>,
    ) -> Result<(), String> {
        kind(&self.value(expr)?).map(drop)
    }

    /// Checks the same for each optional expression that is given.
    pub fn all<T>(
        &self,
        exprs: &[&Option<Expr>],
        kind: impl Fn(&Val) -> Result<T, String>,
    ) -> Result<(), String> {
        exprs.iter().copied().flatten().try_for_each(|expr| self.is(expr, &kind))
    }

    pub fn bind(&mut self, name: &str, expr: &Expr) -> Result<(), String> {
        self.define(name, self.value(expr)?)
    }

    pub fn define(&mut self, name: &str, value: Val) -> Result<(), String> {
        let name = name.to_lowercase();
        if name.parse::<Expr>().map(|expr| expr.names() == [name.as_str()]) != Ok(true) {
            return Err(format!("`{name}` is no name: use letters, digits and `_`"));
        }
        if (self.from_bench)(&name).is_some() || self.live(&name).is_some() {
            return Err(format!("`{name}` is a built-in name: choose another"));
        }
        self.own.set(&name, value);
        Ok(())
    }

    /// Refuses `what` in a suite for another role.
    pub fn only_for(&self, role: &str, what: &str) -> Result<(), String> {
        if self.role == role { Ok(()) } else { Err(format!("{what} needs `device: {role}`")) }
    }
}

pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    suggest(word, known).map(|near| format!(": did you mean `{near}`?")).unwrap_or_default()
}
