//! The rows about signalling: calls in which nobody talks.

pub(crate) mod criteria;
mod gateway;
pub(crate) mod growth;
mod kamailio;
pub(crate) mod memory;
mod peer;
pub(crate) mod setup;
mod sipp;
