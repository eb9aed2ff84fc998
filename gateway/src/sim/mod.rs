//! Simulated clients and radio sites, for the demo and the tests.

pub mod ambeserver;
pub mod analog;
pub mod repeater;
pub mod rfss;
pub mod speech;

mod port;
