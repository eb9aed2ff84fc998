//! The harness that the scenarios share: real `iwf` processes, and simulated users around them.
//!
//! The `iwf` binary is the one that Cargo builds for the gateway's own tests, so run these with
//! `--workspace`.

mod authority;
mod lab;
mod node;
mod party;
mod raw;
mod rig;
mod scene;
mod script;
mod speech;

use std::time::Duration;

pub use authority::Authority;
pub use iwf_gateway::sim::{self, speech::Clip};
pub use lab::{Lab, PASSWORD, Place, TOKEN, county, id};
pub use node::{Node, binary, http};
pub use party::{Party, Text, md5_digest};
pub use raw::{Invite, assert_response, connect_from};
pub use rig::{ENGINE, FIRE, FIRE_PATCH, Rig, radio};
pub use scene::Scene;
pub use script::{next_alert, sip_texts, start_in_place};
pub use speech::{Hearing, ambe, assert_heard, assert_silent, imbe, narrow, played, wide};

/// How long a scenario waits for anything that should happen.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Waits for `future`, but not for ever.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future)
        .await
        .unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

/// Lets this many milliseconds pass.
pub async fn pause(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}
