//! Simulated radio equipment on loopback sockets, for the demos and the tests of `iwf`.
//!
//! Each simulator speaks its real protocol, so the gateway cannot tell it from a site. They share
//! the wire formats of `lmr-adapters`, so they show nothing about other people's equipment.

pub mod ambeserver;
pub mod analog;
pub mod ports;
pub mod repeater;
pub mod rfss;
pub mod speech;

mod site_socket;

pub use iwf_telemetry::Tap;
