//! A 3GPP interworking function (TS 23.283) between MCPTT and land mobile radio.

pub mod cli;
pub mod config;
mod demo;
mod intake;
mod interworking;
mod iwf1;
mod ladder;
mod media;
mod metrics;
mod node;
mod ops;
mod printable;
mod report;
mod runtime;
mod secret;
#[doc(hidden)]
pub mod sim;
#[cfg(test)]
mod simulation;
mod tap;

pub use runtime::{Gateway, StartError};
