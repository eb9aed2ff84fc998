//! `iwf demo`: real nodes and simulated users on loopback, with a ladder, WAV files and a capture.

mod call;
mod criteria;
mod emergency;
mod migration;
mod modify;
mod pcap;
mod stage;

use std::error::Error;

use self::stage::Stage;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// What the demo shows.
#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(crate) enum Scenario {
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

pub(crate) async fn run(scenario: Scenario) -> Outcome {
    let mut stage = Stage::new()?;
    let outcome = match scenario {
        Scenario::Call => call::run(&mut stage).await,
        Scenario::Criteria => criteria::run(&mut stage).await,
        Scenario::Modify => modify::run(&mut stage).await,
        Scenario::Migration => migration::run(&mut stage).await,
        Scenario::Emergency => emergency::run(&mut stage).await,
    };
    // The capture matters most when something has gone wrong.
    let finished = stage.finish().await;
    outcome.and(finished)
}
