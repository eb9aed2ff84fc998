//! A deterministic simulation of three MC systems with radios, in virtual time.
//!
//! The nodes and the clients are the production state machines, and exchange real SIP and floor
//! control bytes. Radios are adapter events and commands. Speech is a token that follows the plans.
//! docs/reliability.md has the commands.

mod actions;
mod cast;
mod chance;
mod clients;
mod invariants;
mod network;
mod planted;
mod ports;
mod radios;
mod scenarios;
mod speech;
mod tests;
mod trace;
mod world;

use std::time::Duration;

use self::{actions::Action, invariants::Violation, network::Weather, world::World};

/// Clients register, and radios are heard.
const WARM_UP: Duration = Duration::from_secs(2);

/// Long enough for a session timer of 90 s, and then for a transaction, to run out.
const QUIET: Duration = Duration::from_secs(150);
/// Longer than any call or alert may last.
const LAST_CALL: Duration = Duration::from_secs(400);
/// Longer than the registration of a client that has crashed.
const LAST_TIMER: Duration = Duration::from_secs(3700);

impl World {
    /// A run that follows from the seed alone.
    fn play_at_random(&mut self) -> Result<(), Violation> {
        self.pass(WARM_UP)?;
        let end = self.now + self.cast.activity;
        while self.now < end {
            let (action, pause) = self.choose();
            self.act(action);
            self.pass(pause)?;
        }
        self.wind_down()
    }

    /// Lets the network heal and checks agreement, then lets everything end and looks for leftovers.
    fn wind_down(&mut self) -> Result<(), Violation> {
        self.act(Action::Weather(Weather::CLEAR));
        self.pass(QUIET)?;
        while self.in_flight > 0 {
            self.pass(Duration::from_millis(50))?;
        }
        self.check_answers()?;
        self.check_agreement()?;
        if self.cast.hangs_up {
            self.hang_up_everywhere();
        }
        self.withdraw_affiliations();
        self.pass(LAST_CALL)?;
        self.check_calls_gone()?;
        self.sign_everyone_off();
        self.pass(LAST_TIMER)?;
        self.check_answers()?;
        self.check_all_gone()
    }
}
