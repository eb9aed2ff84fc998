//! The three arrangements that most tests start from. They differ in what faces the gateway on
//! its MCPTT side.

mod client;
mod peer;
mod raw_peer;

pub use self::{client::ClientSetup, peer::PeerSetup, raw_peer::RawPeerSetup};
