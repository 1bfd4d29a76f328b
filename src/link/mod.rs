//! Packets and the clock: simulated, UDP and raw Ethernet.
