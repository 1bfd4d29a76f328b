//! The report options that every command with verdicts shares.
