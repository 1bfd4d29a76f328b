//! Runs a plan on a protocol's driver: attempts and retries, hooks, lab checks and evidence.

mod account;
mod attempt;
mod cleanup;
mod driver;
mod evidence;
mod health;
mod lab_check;
mod prepare;
mod schedule;
mod script;
mod session;
mod state;
mod steps;
mod stop;
mod test_run;
mod verdict;

pub use account::{Blame, Incident};
pub use driver::{Driver, Flaw};
pub use evidence::{Evidence, Stamp};
pub use health::{Disturbance, DisturbanceKind, Health};
pub use script::{BenchOf, Script, StepDriver, Timing};
pub use session::{LinkStatus, Session, Traffic};
pub use state::{Options, Runner};
pub use steps::{Bisection, Probe};
pub use stop::{Outcome, Proof, Stop, Suspicion};
