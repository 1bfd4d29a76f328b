//! The simulated device, its personalities and its faults.
