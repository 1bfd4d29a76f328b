//! Playing a recording to a device.

mod capture_file;

pub use capture_file::CaptureFile;
