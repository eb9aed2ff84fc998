//! Reads the keys of a TOML table, and says what is wrong with each.
//!
//! The gateway and the adapters both read their settings through [`Keys`], so a flag, a number or
//! a duration is accepted in the same forms and refused in the same words wherever it stands.
//! [`FromToml`] converts a single value.
//!
//! This crate supports the others, and is no interface of its own: it changes with them.

mod keys;
mod value;

use std::time::Duration;

pub use keys::Keys;
pub use value::{FromToml, Number, parse_text};

/// Milliseconds, for writing the bounds of a duration on one line.
pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Seconds, for writing the bounds of a duration on one line.
pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}
