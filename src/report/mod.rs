//! Console, JSON, JUnit and HTML, from the one event stream.
