//! Flows to adapters and back.

pub(crate) mod settings;
