//! The passive checker and the decoder.
