//! Simulated clients and radio sites, for the demo and the tests.

pub mod ambeserver;
pub mod analog;
pub mod fuzz;
pub mod ports;
pub mod repeater;
pub mod rfss;
pub mod speech;
pub mod station;

mod site_socket;

pub use iwf_telemetry::{Packet, Protocol, Tap};
