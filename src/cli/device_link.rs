//! Opening the link to a bench's device, for every command that sends.
