//! What the built-in adapters share.

pub(crate) mod fec;
pub(crate) mod fixed_remote;
pub(crate) mod keys;
#[doc(hidden)]
pub mod notice;
pub(crate) mod pacer;
pub(crate) mod resequencer;
pub(crate) mod tables;
#[doc(hidden)]
pub mod udp;
