//! A whole node's signalling, from SIP bytes to adapter commands, without I/O.
//!
//! ```text
//!  SIP, floor control                                      adapter events, commands
//!  <----------------> iwf1, clients <--> System <--> radios <---------------------->
//!                           \              |           /
//!                            '------> Plan for each call ----> the speech path
//! ```
//!
//! The procedures are [`System`], in `mcptt-core`. Around them are two [`side`]s. The SIP side is
//! [`iwf1`], which has [`clients`] for the node's own SIP clients. The other is [`radios`]. The files
//! here join them: `dispatch` carries flows between them, `replanning` decides when the speech path gets
//! a new plan, `journal` keeps what a call record needs, and `admin` answers an operator.

mod admin;
pub(crate) mod clients;
mod dispatch;
pub(crate) mod intake;
pub(crate) mod iwf1;
mod journal;
mod meters;
pub(crate) mod radios;
mod replanning;
pub(crate) mod report;
mod side;
mod sides;
#[cfg(test)]
mod simulation;
mod upgrades;

use std::{collections::VecDeque, net::SocketAddr, time::Instant};

use iwf_speech::plan::{BridgeId, LmrId, MediaEvent, Plan, Ports};
use iwf_telemetry::Metrics;
use lmr_adapters::Event;
use mcptt_core::{
    flow::ReleaseReason,
    system::{self, System},
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::Input;
use tracing::{debug, trace};

pub(crate) use self::side::Output;
use self::{
    intake::Intake, iwf1::Iwf1, journal::Journal, meters::Meters, radios::Interworking,
    replanning::Replanning, side::Context, sides::Sides, upgrades::Upgrades,
};

/// The settings of each part of a node, which the configuration has checked against each other.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub system: system::Settings,
    pub iwf1: iwf1::Settings,
    pub radios: radios::settings::Settings,
    /// The name of the AMR-WB implementation in use, for the status.
    pub amr_wb_codec: &'static str,
}

/// One MC system with its sides: all that a node decides, and nothing that it sends or waits for.
///
/// It has no socket, task or timer of its own, and never sees speech. The runtime drives it with
/// real sockets and a real clock, and the simulation drives the same code in virtual time. Its
/// methods are of four kinds:
///
/// 1. Inputs, named `handle_*`: a SIP message, an event of the speech path or of an adapter, or the
///    passing of time. Each runs to completion, with all that it causes inside the node.
/// 2. Outputs, named `poll_*`.
/// 3. An operator's commands, such as [`Self::reconfigure`], [`Self::release`], [`Self::drain`] and
///    [`Self::close`]. They count as inputs.
/// 4. Questions, such as [`Self::status`] and [`Self::has_unfinished_work`], which change nothing.
///
/// After one input or several, the caller must do two things before it waits again:
///
/// 1. Call [`Self::poll_output`] until it gives `None`, and carry the outputs out in that order.
/// 2. Call [`Self::poll_timeout`], and call [`Self::handle_timeout`] at that time. Early does no harm.
///
/// Several inputs before polling are cheaper than one at a time, because a call is planned only when
/// it is polled. `now` must never go backwards. `ports` opens and closes the media ports of legs: it
/// is lent to each input, because an SDP answer needs its port numbers at once.
#[derive(Debug)]
pub(crate) struct Node {
    system: System,
    sides: Sides,
    meters: Meters,
    journal: Journal,
    amr_wb_codec: &'static str,
    replanning: Replanning,
    upgrades: Upgrades,
    /// What goes to the adapters, the speech path and the records.
    outputs: VecDeque<Output>,
    /// SIP and floor control, which wait until the queue above and the plans have gone out.
    signalling: VecDeque<Output>,
}

impl Node {
    /// `sip_address` is where the SIP sockets are bound. Every tag, nonce and SSRC derives from
    /// `seed`. The node knows its peers' addresses only after [`Self::locate_peers`], and its users'
    /// facts only after [`Self::change_users`].
    pub(crate) fn new(
        settings: Settings,
        sip_address: SocketAddr,
        seed: [u8; 32],
        metrics: &Metrics,
    ) -> Self {
        let mut random = StdRng::from_seed(seed);
        let proxy = settings.system.proxy.clone();
        Self {
            system: System::new(settings.system, random.random()),
            sides: Sides {
                sip: Iwf1::new(settings.iwf1, sip_address, random.random(), metrics),
                radios: Interworking::new(settings.radios, proxy, metrics),
            },
            meters: Meters::new(metrics),
            journal: Journal::default(),
            amr_wb_codec: settings.amr_wb_codec,
            replanning: Replanning::default(),
            upgrades: Upgrades::default(),
            outputs: VecDeque::new(),
            signalling: VecDeque::new(),
        }
    }

    /// Takes a SIP message, or news of a connection.
    pub(crate) fn handle_sip(&mut self, now: Instant, ports: &mut dyn Ports, input: Input) {
        let mut cx = Context { now, system: &mut self.system, ports };
        self.sides.sip.handle_input(&mut cx.for_sip(), input);
        self.settle(now, ports);
    }

    /// Takes a floor control datagram, or news of speech, from the speech path.
    pub(crate) fn handle_media(&mut self, now: Instant, ports: &mut dyn Ports, event: MediaEvent) {
        let (system, radios) = (&mut self.system, &mut self.sides.radios);
        match event {
            MediaEvent::Floor { leg, from, bytes } => {
                let mut cx = Context { now, system, ports };
                self.sides.sip.handle_floor_datagram(&mut cx.for_sip(), leg, from, &bytes);
            }
            MediaEvent::Speech(leg) => {
                system.handle_speech(now, leg);
                self.note_speech_in_upgrade(leg);
                // Speech can itself take the floor, and the radio side must know that first.
                self.settle(now, ports);
                self.sides.radios.handle_speech(now, &mut self.system, leg);
            }
            MediaEvent::RadioSpeech(feed) => radios.handle_radio_speech(now, system, feed),
            MediaEvent::Drained(feed) => radios.handle_drained(now, system, feed),
            MediaEvent::ToneEnded(bridge) => radios.handle_tone_ended(now, system, bridge),
        }
        self.settle(now, ports);
    }

    /// Takes an adapter's event. Frames of speech do not come here, but go to the speech path.
    pub(crate) fn handle_lmr(
        &mut self,
        now: Instant,
        ports: &mut dyn Ports,
        lmr: LmrId,
        event: Event,
    ) {
        trace!(lmr = lmr.0, ?event, "an adapter reports");
        self.sides.radios.handle_event(now, &mut self.system, lmr, event);
        self.settle(now, ports);
    }

    /// An adapter has failed, and will start again without its channels and streams.
    pub(crate) fn handle_adapter_failure(
        &mut self,
        now: Instant,
        ports: &mut dyn Ports,
        lmr: LmrId,
    ) {
        self.sides.radios.handle_adapter_failure(now, &mut self.system, lmr);
        self.settle(now, ports);
    }

    /// Runs the timers that are due.
    pub(crate) fn handle_timeout(&mut self, now: Instant, ports: &mut dyn Ports) {
        // SIP goes first, so that the procedures' timers find the legs gone that have timed out.
        let [.., sip] = self.sides.all_mut();
        sip.handle_timeout(&mut Context { now, system: &mut self.system, ports });
        self.system.handle_timeout(now);
        self.replanning.handle_timeout(now);
        self.report_unshown_upgrades(now);
        self.settle(now, ports);
        // The other sides act for their users as clients would, and so go last: they must have been
        // told what the procedures have just decided.
        let [others @ .., _] = self.sides.all_mut();
        for side in others {
            side.handle_timeout(&mut Context { now, system: &mut self.system, ports });
        }
        self.settle(now, ports);
    }

    /// From now on, the node takes no new calls but emergency and imminent peril calls.
    pub(crate) fn drain(&mut self) {
        self.set_intake(Intake::Draining);
    }

    /// Releases every call, and takes no more.
    pub(crate) fn close(&mut self, now: Instant, ports: &mut dyn Ports) {
        if self.system.is_alerting() || self.sides.radios.has_emergency() {
            tracing::error!("stopping, although an emergency has reached nobody");
        }
        self.set_intake(Intake::Closed);
        self.system.release_all(ReleaseReason::Shutdown);
        self.settle(now, ports);
    }

    fn set_intake(&mut self, intake: Intake) {
        for side in self.sides.all_mut() {
            side.set_intake(intake);
        }
    }

    /// Whether stopping now would end a call, or an emergency that is still to reach someone.
    pub(crate) fn has_unfinished_work(&self) -> bool {
        self.system.call_count() > 0
            || self.system.is_alerting()
            || self.sides.all().iter().any(|side| side.has_unfinished_work())
    }

    /// Whether any SIP session is still to be ended.
    pub(crate) fn has_sessions(&self) -> bool {
        self.sides.sip.has_sessions()
    }

    /// The size of each table that calls fill.
    #[cfg(test)]
    pub(crate) fn inventory(&self) -> Vec<(&'static str, usize)> {
        let mut tables = self.system.inventory();
        tables.extend(self.sides.all().iter().flat_map(|side| side.inventory()));
        tables.push(("journal entries", self.journal.open_entries()));
        tables
    }

    /// When [`Self::handle_timeout`] is next due.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let own = [
            self.system.poll_timeout(),
            self.replanning.poll_timeout(),
            self.upgrades.poll_timeout(),
        ];
        let of_sides = self.sides.all().map(|side| side.poll_timeout());
        own.into_iter().chain(of_sides).flatten().min()
    }

    /// The next thing to do.
    ///
    /// Commands and plans go out before any signalling does. By the time that somebody is told to
    /// talk, the speech path therefore knows where their speech is to go.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs
            .pop_front()
            .or_else(|| self.next_plan())
            .or_else(|| self.signalling.pop_front())
    }

    /// Derives the whole plan of the next call that has changed. The speech path works out the
    /// difference, so no change can be missed.
    fn next_plan(&mut self) -> Option<Output> {
        let call = self.replanning.poll_due()?;
        if let Some(status) = self.system.call(call) {
            self.replanning.note_plan(call, status.participants.len());
            self.journal.note(status);
        }
        let mut plan = Plan::default();
        for side in self.sides.all() {
            side.extend_plan(&self.system, call, &mut plan);
        }
        debug!(%call, rtp_legs = plan.legs.len(), talkers = plan.routes.len(), "new speech plan");
        Some(Output::Plan(BridgeId::Call(call), plan))
    }
}

/// The same cases in every run. `PROPTEST_CASES` asks for more of them.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
