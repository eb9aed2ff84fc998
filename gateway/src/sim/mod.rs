//! Simulated clients and radio sites, and ways in to private parsers, for the tests, the benchmark
//! and the fuzz targets.

mod bare_node;

pub use iwf_telemetry::{Packet, Protocol, Tap};
pub use lmr_sim::{ambeserver, analog, ports, repeater, rfss, speech};

/// The MCPTT client of `iwf call` and the demos.
pub mod station {
    pub use crate::client::*;
}

/// What the targets in `fuzz/` drive.
pub mod fuzz {
    pub use iwf_speech::fuzz::{check_ambeserver_answer, check_speech_payloads};

    pub use super::bare_node::BareNode;
}
