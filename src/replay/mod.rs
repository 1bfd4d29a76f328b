//! Playing one side of a recording.
