//! A 3GPP interworking function (TS 23.283) between MCPTT and land mobile radio.

pub mod cli;
pub mod config;
mod demo;
mod intake;
mod interworking;
mod iwf1;
mod ladder;
mod media;
mod node;
mod ops;
mod report;
mod runtime;
#[doc(hidden)]
pub mod sim;
#[cfg(test)]
mod simulation;

pub use runtime::{Gateway, StartError};
