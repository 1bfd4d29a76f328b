//! PROFIBUS DP on a serial line.
