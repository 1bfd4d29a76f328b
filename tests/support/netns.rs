//! Network namespaces joined by veth pairs.
