//! A deterministic simulation of three MC systems with radios, in virtual time.
//!
//! The nodes, their adapters and the clients are the production state machines. They exchange real
//! SIP and floor control bytes with each other, and real datagrams with simulated sites. Speech is
//! a token that follows the plans. docs/reliability.md has the commands.
//!
//! A run has two phases. First, users, operators and the network act at random. Then the faults
//! end, and the run checks that everything recovers, that all sides agree, and that nothing is left.
//! All randomness comes from the seed, so one more random draw changes the run of every seed.
//!
//! | Modules | Hold |
//! |---|---|
//! | `world` | The clock and the event queue. Start here |
//! | `cast`, `configuration` | The fixed set of systems, users and radios, and each node's file |
//! | `actions`, `random_actions` | What can happen, and the choice of what happens next |
//! | `nodes`, `adapters`, `clients` | The production state machines, and what drives them |
//! | `network`, `links`, `ports`, `sites`, `radios` | The simulated surroundings |
//! | `speech`, `utterances` | The stand-in for the speech path |
//! | `model`, `invariants` | What should be true, and the checks of it |
//! | `tests`, `scenarios`, `planted` | The seeds, the scripts, and faults that the checks must catch |

mod actions;
mod adapters;
mod cast;
mod clients;
mod configuration;
mod invariants;
mod links;
mod model;
mod network;
mod nodes;
mod planted;
mod ports;
mod private_calls;
mod radios;
mod random_actions;
mod scenarios;
mod sites;
mod speech;
mod tests;
mod trace;
mod utterances;
mod world;

use std::time::Duration;

use self::{
    actions::Action,
    cast::{CLIENTS, DOMAINS, LMRS},
    configuration::Options,
    invariants::{Invariant, Violation},
    network::Impairment,
    world::World,
};

/// Clients register, sites log in, and radios are heard.
const WARM_UP: Duration = Duration::from_secs(2);

/// Longer than any partition, and then any site's next attempt to log in.
const RECOVERY: Duration = Duration::from_secs(90);
/// Enough for a REGISTER and its challenge on a clear network.
const REGISTRATION: Duration = Duration::from_millis(200);
/// Long enough for a session timer of 90 s, and then for a transaction, to run out.
const QUIET: Duration = Duration::from_secs(150);
/// The radios that probes have called away are invited back to their calls within this.
const AFTER_PROBES: Duration = Duration::from_secs(20);
/// Longer than any call or alert may last, plus the time for which cancellations are repeated to a
/// client that has crashed.
const LAST_CALL: Duration = Duration::from_secs(800);
/// Longer than the registration of a client that has crashed.
const LAST_TIMER: Duration = Duration::from_secs(3700);

impl World {
    /// A run that follows from the seed alone. Gives the first violation of each invariant.
    fn play_at_random(&mut self) -> Vec<Violation> {
        let safety = self.act_at_random().and_then(|()| self.wind_down()).err();
        let mut violations = std::mem::take(&mut self.liveness_violations);
        violations.extend(safety);
        violations
    }

    fn act_at_random(&mut self) -> Result<(), Violation> {
        self.pass(WARM_UP)?;
        let end = self.now + self.parameters.activity;
        while self.now < end {
            let (action, pause) = self.choose();
            self.act(action);
            self.pass(pause)?;
        }
        Ok(())
    }

    /// Lets the network heal, checks liveness and then agreement, and looks for leftovers.
    fn wind_down(&mut self) -> Result<(), Violation> {
        let agreement_due = self.now + QUIET;
        self.recover()?;
        self.check_membership()?;
        self.check_alarms();
        self.probe_radios()?;
        self.pass(agreement_due.saturating_duration_since(self.now).max(AFTER_PROBES))?;
        while self.in_flight > 0 {
            self.pass(Duration::from_millis(50))?;
        }
        self.check_answers()?;
        self.check_agreement()?;
        self.end_everything()
    }

    /// Runs until the network is quiet: nothing is impaired, partitions and outages are over, and
    /// every node, client and site is back and registered.
    fn recover(&mut self) -> Result<(), Violation> {
        self.act(Action::Impairment(Impairment::NONE));
        self.make_users_prompt();
        let is_back = self.pass_until(RECOVERY, REGISTRATION, |world| {
            world.network.is_steady_since(world.now)
                && (0..LMRS.len()).all(|lmr| world.is_lmr_healthy_since(lmr, world.now))
        })?;
        if !is_back {
            self.violate(Invariant::RadiosReached, "a site does not log in again".into());
        }
        // A client cannot tell that its node has restarted. Its user signs off and on again.
        let lost = |world: &Self| -> Vec<_> {
            (0..CLIENTS).filter(|&it| world.is_signed_on(it) && !world.is_registered(it)).collect()
        };
        let clients = lost(self);
        if !clients.is_empty() {
            for change in [Self::sign_off, Self::sign_on] {
                for &client in &clients {
                    change(self, client);
                }
                self.pass(REGISTRATION)?;
            }
        }
        self.repeat_lost_alarms();
        self.note(format_args!("==== The network is quiet"));
        Ok(())
    }

    fn end_everything(&mut self) -> Result<(), Violation> {
        if self.parameters.hangs_up {
            self.hang_up_everywhere();
        }
        // Affiliations and probes are repeated for as long as they are wanted.
        self.withdraw_affiliations();
        for node in 0..DOMAINS.len() {
            if self.parameters.probes[node].contains(&true) {
                self.reload(node, Options { probing: false, ..self.options[node] });
            }
        }
        self.pass_until(LAST_CALL, Duration::from_secs(10), |world| {
            world.check_calls_gone().is_ok()
        })?;
        self.check_calls_gone()?;
        self.switch_radios_off();
        self.sign_everyone_off();
        self.pass(LAST_TIMER)?;
        self.check_answers()?;
        self.check_all_gone()
    }
}
