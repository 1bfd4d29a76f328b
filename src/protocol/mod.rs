//! Master, slave and IsoTE as state machines without I/O.
