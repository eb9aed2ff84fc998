//! `iwf demo`: real nodes and simulated users on loopback, with a ladder, WAV files and a capture.
//!
//! Each scenario is a module with a script. It starts its nodes and users on a [`Stage`], which
//! records the packets and checks that each listener heard what was said.

mod call;
mod criteria;
mod emergency;
mod migration;
mod modify;
mod pcap;
mod stage;

use self::stage::{Outcome, Stage};

/// What the demo shows.
#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Scenario {
    /// A dispatcher calls a DMR radio, a P25 radio and an analog channel, and each speaks.
    #[default]
    Call,
    /// A call to every fire unit nearby, which a unit joins by driving into the area.
    Criteria,
    /// Participants are added and removed, and the criteria change.
    Modify,
    /// Two members migrate to other systems in mid-call.
    Migration,
    /// A radio user raises a call.
    Emergency,
}

pub(super) async fn run(scenario: Scenario) -> Outcome {
    let mut stage = Stage::new()?;
    let outcome = match scenario {
        Scenario::Call => call::run(&mut stage).await,
        Scenario::Criteria => criteria::run(&mut stage).await,
        Scenario::Modify => modify::run(&mut stage).await,
        Scenario::Migration => migration::run(&mut stage).await,
        Scenario::Emergency => emergency::run(&mut stage).await,
    };
    // The files are written after a failure too, since the capture is then needed most.
    let finished = stage.finish().await;
    outcome.and(finished)
}
