//! What a node shows of itself: its [`Metrics`], and through a [`Tap`] its packets.
//!
//! Signalling, the speech path and the simulators all report here, which is why this is a crate of
//! its own. It supports the others, and is no interface of its own: it changes with them.

mod metrics;
mod tap;

pub use self::{
    metrics::{Metric, Metrics},
    tap::{Packet, Protocol, Tap},
};
