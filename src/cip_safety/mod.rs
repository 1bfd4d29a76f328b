//! CIP Safety on EtherNet/IP.
