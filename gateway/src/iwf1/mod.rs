//! The iwf1 module.
