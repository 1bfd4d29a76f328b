//! Reading a user's file, with positioned errors.
