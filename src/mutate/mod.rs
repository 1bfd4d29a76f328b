//! Seeded, field-aware faults.
