//! Lets a test run many simulations side by side, and report all that went wrong in them.

use std::sync::Mutex;

use super::outcome::TestResult;

/// Runs the jobs on every core, and fails with all that they complain of.
pub fn assert_no_complaints<T: Send>(
    jobs: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Vec<String> + Sync,
) {
    let (jobs, complaints) = (Mutex::new(Vec::from_iter(jobs)), Mutex::new(Vec::new()));
    assert!(!jobs.lock().unwrap().is_empty());
    let next = || jobs.lock().unwrap().pop();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(job) = next() {
                    let found = work(job);
                    complaints.lock().unwrap().extend(found);
                }
            });
        }
    });
    let complaints = complaints.into_inner().unwrap();
    assert!(complaints.is_empty(), "{} complaints:\n{}", complaints.len(), complaints.join("\n"));
}

/// ISOTEST_TEST_EFFORT multiplies the seeds, for a longer search after a change to the runner.
pub fn effort() -> u64 {
    std::env::var("ISOTEST_TEST_EFFORT").map_or(1, |factor| factor.parse().unwrap())
}

/// Whether the test itself called a hook. A run calls these two before its first test.
pub fn uses_hooks(result: &TestResult) -> bool {
    result.hooks.iter().any(|it| !["reset", "firmware"].contains(&&*it.request))
}
