//! The speech path.

pub(crate) mod plan;
