//! The commands that test a device, as users run them.

mod cable;
mod commands;
mod conformance;
#[path = "../support/mod.rs"]
mod support;
mod unattended;

use std::path::Path;

use serde_json::Value;

fn results(run: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(run.join("results.json")).unwrap()).unwrap()
}

fn verdicts(results: &Value) -> Vec<&str> {
    let tests = results["tests"].as_array().unwrap();
    tests.iter().map(|test| test["verdict"].as_str().unwrap()).collect()
}
