//! A 3GPP interworking function (TS 23.283) between MCPTT and land mobile radio.

pub mod cli;
mod client;
pub mod config;
mod node;
mod ops;
mod runtime;
#[doc(hidden)]
pub mod sim;

pub use runtime::{Gateway, StartError};
