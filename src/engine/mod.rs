//! Everything that is the same for each protocol: suites, attempts, hooks, captures and reports.

pub mod atomic_file;
pub mod capture;
pub mod lab;
pub mod net;
pub mod outcome;
pub mod report;
pub mod requirement;
pub mod time;
pub mod yaml;
