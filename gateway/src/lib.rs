//! A 3GPP interworking function (TS 23.283) between MCPTT and land mobile radio.
//!
//! This crate is the `iwf` program, which joins the MCPTT procedures to the radio adapters. To add an
//! adapter of your own, call [`cli::main`] with it. To run a node inside another program, read a
//! [`config::Config`] and start a [`Gateway`].
//!
//! Each module uses only those that are listed below it:
//!
//! | Module | Job |
//! |---|---|
//! | [`cli`] | The commands, the demos among them |
//! | `sim` | Re-exports the simulators and the client, for the tests and the fuzz targets |
//! | `client` | The MCPTT client of `iwf call` and the demos |
//! | `gateway` | Starts and stops the next two together |
//! | `ops` | HTTP, on a thread of its own: metrics, health, the admin API and the status page |
//! | `runtime` | Runs a node on sockets and a clock, with its adapters and call records |
//! | [`config`] | Turns files into settings |
//! | `node` | A whole node's signalling, without I/O |
//!
//! `docs/architecture.md` in the repository follows a call through them.

pub mod cli;
mod client;
pub mod config;
mod gateway;
mod node;
mod ops;
mod runtime;
#[doc(hidden)]
pub mod sim;

pub use self::{gateway::Gateway, runtime::StartError};
