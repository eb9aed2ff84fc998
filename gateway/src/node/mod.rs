//! A whole node's signalling, from SIP bytes to adapter commands, without I/O.
//!
//! After one `handle_*` or several, drain [`Node::poll_output`].

mod admin;
pub(crate) mod clients;
pub(crate) mod intake;
pub(crate) mod iwf1;
mod journal;
mod meters;
pub(crate) mod radios;
mod replanning;
pub(crate) mod report;
#[cfg(test)]
mod simulation;
mod upgrades;

use std::{collections::VecDeque, net::SocketAddr, time::Instant};

use bytes::Bytes;
use iwf_speech::plan::{BridgeId, Feed, LmrId, MediaEvent, Plan, Ports};
use iwf_telemetry::Metrics;
use lmr_adapters::{Command, Event};
use mcptt_core::{
    CallId, LegId,
    floor::{self, Body, Taken},
    flow::{Flow, ReleaseReason},
    system::{self, AlertOutcome, Party, System},
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Input, Transmit};

pub(crate) use self::meters::EMERGENCIES_UNREACHED;
use self::{
    intake::Intake,
    iwf1::{Context, Iwf1},
    journal::Journal,
    meters::Meters,
    radios::Interworking,
    replanning::Replanning,
    report::Record,
    upgrades::Upgrades,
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

#[derive(Debug)]
pub(crate) enum Output {
    Sip(Transmit),
    Floor { leg: LegId, to: SocketAddr, bytes: Bytes },
    Command(LmrId, Command),
    Plan(BridgeId, Plan),
    Discard(Feed),
    Record(Box<Record>),
}

#[derive(Debug)]
pub(crate) struct Node {
    system: System,
    iwf1: Iwf1,
    interworking: Interworking,
    meters: Meters,
    journal: Journal,
    amr_wb_codec: &'static str,
    outputs: VecDeque<Output>,
    replanning: Replanning,
    upgrades: Upgrades,
    signalling: VecDeque<Output>,
}

impl Node {
    /// `sip_address` is where the SIP sockets are bound. The node does not know its peers'
    /// addresses or its users' facts yet.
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
            iwf1: Iwf1::new(settings.iwf1, sip_address, random.random(), metrics),
            interworking: Interworking::new(settings.radios, proxy, metrics),
            meters: Meters::new(metrics),
            journal: Journal::default(),
            amr_wb_codec: settings.amr_wb_codec,
            outputs: VecDeque::new(),
            replanning: Replanning::default(),
            upgrades: Upgrades::default(),
            signalling: VecDeque::new(),
        }
    }

    pub(crate) fn handle_sip(&mut self, now: Instant, ports: &mut dyn Ports, input: Input) {
        self.iwf1.handle_input(&mut Context { now, procedures: &mut self.system, ports }, input);
        self.settle(now, ports);
    }

    pub(crate) fn handle_media(&mut self, now: Instant, ports: &mut dyn Ports, event: MediaEvent) {
        let system = &mut self.system;
        match event {
            MediaEvent::Floor { leg, from, bytes } => {
                self.iwf1.handle_floor_datagram(
                    &mut Context { now, procedures: system, ports },
                    leg,
                    from,
                    &bytes,
                );
            }
            MediaEvent::Speech(leg) => {
                system.handle_speech(now, leg);
                self.note_speech_in_upgrade(leg);
                self.settle(now, ports);
                self.interworking.handle_speech(now, &mut self.system, leg);
            }
            MediaEvent::RadioSpeech(feed) => {
                self.interworking.handle_radio_speech(now, system, feed)
            }
            MediaEvent::Drained(feed) => self.interworking.handle_drained(now, system, feed),
            MediaEvent::ToneEnded(bridge) => {
                self.interworking.handle_tone_ended(now, system, bridge)
            }
        }
        self.settle(now, ports);
    }

    pub(crate) fn handle_lmr(
        &mut self,
        now: Instant,
        ports: &mut dyn Ports,
        lmr: LmrId,
        event: Event,
    ) {
        self.interworking.handle_event(now, &mut self.system, lmr, event);
        self.settle(now, ports);
    }

    pub(crate) fn handle_adapter_failure(
        &mut self,
        now: Instant,
        ports: &mut dyn Ports,
        lmr: LmrId,
    ) {
        self.interworking.handle_adapter_failure(now, &mut self.system, lmr);
        self.settle(now, ports);
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, ports: &mut dyn Ports) {
        self.iwf1.handle_timeout(&mut Context { now, procedures: &mut self.system, ports });
        self.system.handle_timeout(now);
        self.replanning.handle_timeout(now);
        self.report_unshown_upgrades(now);
        self.settle(now, ports);
        self.interworking.handle_timeout(now, &mut self.system);
        self.settle(now, ports);
    }

    /// From now on, it takes no new calls but urgent ones.
    pub(crate) fn drain(&mut self) {
        self.iwf1.set_intake(Intake::Draining);
        self.interworking.set_intake(Intake::Draining);
    }

    /// Whether stopping now would end a call, or an emergency that is still to reach someone.
    pub(crate) fn is_needed(&self) -> bool {
        self.system.call_count() > 0 || self.system.is_alerting() || self.interworking.is_needed()
    }

    /// Releases every call, and takes no more.
    pub(crate) fn close(&mut self, now: Instant, ports: &mut dyn Ports) {
        if self.system.is_alerting() || self.interworking.has_emergency() {
            tracing::error!("stopping, although an emergency has reached nobody");
        }
        self.iwf1.set_intake(Intake::Closed);
        self.interworking.set_intake(Intake::Closed);
        self.system.release_all(ReleaseReason::Shutdown);
        self.settle(now, ports);
    }

    /// Whether any SIP session is still to be ended.
    pub(crate) fn has_sessions(&self) -> bool {
        self.iwf1.has_sessions()
    }

    /// The size of each table that calls fill.
    #[cfg(test)]
    pub(crate) fn inventory(&self) -> Vec<(&'static str, usize)> {
        let journal = vec![("journal pages", self.journal.open_pages())];
        [self.system.inventory(), self.iwf1.inventory(), self.interworking.inventory(), journal]
            .concat()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        [
            self.iwf1.poll_timeout(),
            self.system.poll_timeout(),
            self.interworking.poll_timeout(),
            self.replanning.poll_timeout(),
            self.upgrades.poll_timeout(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Commands and plans go out before any signalling does, so that speech has its way by the
    /// time that someone is told to talk.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs
            .pop_front()
            .or_else(|| self.next_plan())
            .or_else(|| self.signalling.pop_front())
    }

    fn next_plan(&mut self) -> Option<Output> {
        let call = self.replanning.poll_due()?;
        if let Some(status) = self.system.call(call) {
            self.replanning.note_plan(call, status.participants.len());
            self.journal.note(status);
        }
        Some(Output::Plan(BridgeId::Call(call), self.plan(call)))
    }

    /// Passes the system's outputs on until all is quiet.
    fn settle(&mut self, now: Instant, ports: &mut dyn Ports) {
        loop {
            if let Some(output) = self.system.poll_output() {
                self.dispatch(now, ports, output);
            } else if let Some(leg) = self.interworking.poll_doubted() {
                if !self.iwf1.check_leg(now, leg) {
                    self.interworking.handle_confirmed(now, &mut self.system, leg);
                }
            } else if let Some(leg) = self.iwf1.poll_confirmed() {
                self.interworking.handle_confirmed(now, &mut self.system, leg);
            } else if let Some(leg) = self.iwf1.poll_emergency_shown() {
                self.system
                    .call_of(leg)
                    .into_iter()
                    .for_each(|call| self.upgrades.note_shown(now, call));
                self.interworking.handle_emergency_shown(now, &mut self.system, leg);
            } else {
                break;
            }
        }
        while let Some(output) = self.iwf1.poll_output() {
            match output {
                iwf1::Output::Sip(transmit) => self.signalling.push_back(Output::Sip(transmit)),
                iwf1::Output::Floor { leg, to, bytes } => {
                    self.signalling.push_back(Output::Floor { leg, to, bytes })
                }
                iwf1::Output::MediaChanged(leg) => self
                    .system
                    .call_of(leg)
                    .into_iter()
                    .for_each(|call| self.replanning.note_change(now, call)),
            }
        }
        while let Some(output) = self.interworking.poll_output() {
            match output {
                radios::Output::Command(lmr, command) => {
                    self.outputs.push_back(Output::Command(lmr, command))
                }
                radios::Output::Discard(feed) => self.outputs.push_back(Output::Discard(feed)),
                radios::Output::Plan(bridge, plan) => {
                    self.outputs.push_back(Output::Plan(bridge, plan))
                }
                radios::Output::RoutesChanged(call) => self.replanning.note_change(now, call),
            }
        }
        self.meters.observe(&self.system, &self.iwf1, &self.interworking);
    }

    fn dispatch(&mut self, now: Instant, ports: &mut dyn Ports, mut output: system::Output) {
        self.overhear(&output);
        self.follow_upgrade(now, &mut output);
        let on_radio_side =
            |party: &Party| matches!(party, Party::User(user) if self.interworking.serves(user));
        let system = &mut self.system;
        match output {
            system::Output::Flow(leg, to, flow) if on_radio_side(&to) => {
                self.interworking.handle_flow(now, system, leg, flow)
            }
            system::Output::Floor(leg, to, message) if on_radio_side(&to) => {
                self.interworking.handle_floor(now, system, leg, message)
            }
            system::Output::Message(to, message) if on_radio_side(&to) => {
                self.interworking.handle_message(now, system, message)
            }
            system::Output::Flow(leg, to, flow) => self.iwf1.handle_flow(
                &mut Context { now, procedures: system, ports },
                leg,
                to,
                flow,
            ),
            system::Output::Floor(leg, _, message) => {
                self.iwf1.send_floor_and_watch(now, leg, message)
            }
            system::Output::Check(leg) => _ = self.iwf1.check_leg(now, leg),
            system::Output::Alerted(alert, outcome) => {
                if outcome == AlertOutcome::Unreached {
                    self.meters.unreached.increment(1);
                }
                self.iwf1.answer_alert(now, &alert, &outcome);
            }
            system::Output::Message(to, message) => {
                self.iwf1.send_message(&mut Context { now, procedures: system, ports }, to, message)
            }
            system::Output::PresenceChanged(user) => {
                self.iwf1.notify_presence(&Context { now, procedures: system, ports }, &user)
            }
            system::Output::SpeechChanged(call) => self.replanning.note_change(now, call),
            system::Output::Refused(call, refusal) => self.iwf1.count_refusal(&refusal, call),
            system::Output::CallStarted(call, role) => {
                self.journal.open(call);
                self.iwf1.note_call_started(call);
                self.meters.started(role);
            }
            system::Output::LastStatus(status) => self.journal.note(*status),
            system::Output::CallEnded(call, reason) => {
                let node = system.settings().domain.to_string();
                let record = self.journal.close(call, reason, node, &self.interworking);
                self.outputs.extend(record.map(|record| Output::Record(record.into())));
                self.meters.ended(reason);
                self.replanning.end_rest(now, call);
            }
            _ => {}
        }
    }

    /// Notes for the journal what changes a call without changing its speech paths.
    fn overhear(&mut self, output: &system::Output) {
        let (system::Output::Flow(leg, ..) | system::Output::Floor(leg, ..)) = output else {
            return;
        };
        let Some(call) = self.system.call_of(*leg) else { return };
        match output {
            system::Output::Flow(.., Flow::ModifyResponse(_)) => {
                self.system.call(call).into_iter().for_each(|status| self.journal.note(status))
            }
            system::Output::Flow(.., Flow::CallTypeUpdate(update)) => {
                self.journal.note_urgency(call, update.call_type.urgency())
            }
            system::Output::Floor(
                ..,
                floor::Message { body: Body::Taken(Taken { user: Some(talker), .. }), .. },
            ) => self.journal.note_talker(call, talker),
            system::Output::Floor(
                _,
                Party::User(talker),
                floor::Message { body: Body::Granted(_), .. },
            ) if self.system.settings().proxy.as_ref() != Some(talker) => {
                self.journal.note_talker(call, talker)
            }
            _ => {}
        }
    }

    fn plan(&self, call: CallId) -> Plan {
        Plan {
            legs: self
                .system
                .legs(call)
                .into_iter()
                .filter_map(|leg| self.iwf1.rtp_leg(leg))
                .collect(),
            routes: self.interworking.routes(&self.system, call),
        }
    }
}

/// The same cases in every run. `PROPTEST_CASES` asks for more of them.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
