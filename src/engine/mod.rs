//! Everything that is the same for each protocol: suites, attempts, hooks, captures and reports.

pub mod atomic_file;
pub mod bench;
pub mod capture;
pub mod decoder;
pub mod finding;
pub mod histogram;
pub mod lab;
pub mod net;
pub mod outcome;
pub mod report;
pub mod requirement;
pub mod runner;
pub mod simulation;
pub mod suite;
#[cfg(test)]
pub mod test_jobs;
pub mod text;
pub mod time;
pub mod yaml;
