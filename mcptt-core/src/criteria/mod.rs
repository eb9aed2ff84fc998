//! The criteria module.
