//! The commands that test a device, as users run them.

mod cable;
mod commands;
mod conformance;
mod dialects;
mod unattended;

use crate::support::results;
use serde_json::Value;

fn verdicts(results: &Value) -> Vec<&str> {
    let tests = results["tests"].as_array().unwrap();
    tests.iter().map(|test| test["verdict"].as_str().unwrap()).collect()
}
