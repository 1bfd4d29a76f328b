//! CIP Safety from the command line, and against software from elsewhere.

mod offline;
mod peers;
mod wireshark;
