//! Simulated clients and radio sites, for the demo and the tests.

pub mod analog;
pub mod repeater;

mod port;
