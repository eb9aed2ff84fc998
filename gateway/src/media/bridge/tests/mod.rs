//! Bridges in virtual time.
