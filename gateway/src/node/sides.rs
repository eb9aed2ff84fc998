//! The sides that a node has, and how each fulfils [`Side`].
//!
//! To add a side, implement that trait, give [`Sides`] a field for it, and list it in
//! [`Sides::all`] and [`Sides::all_mut`]. The node then delivers its flows, runs its timers and plans
//! its speech. What differs by side is still to be added:
//!
//! - Its settings in `node::Settings`, which `Node::new` and `Node::reconfigure` hand to it.
//! - Its users in `local_users`, in `config/mod.rs`. The procedures take any other user for unknown.
//! - A `Node::handle_*` for its input, an [`Output`] for what it sends, and their sockets in
//!   `runtime/signalling.rs`.

use std::time::Instant;

use iwf_speech::plan::Plan;
use mcptt_core::{
    CallId, LegId, floor,
    flow::{Flow, Message},
    system::{Party, System},
};

use super::{
    intake::Intake,
    iwf1::{self, Iwf1},
    radios::{self, Interworking},
    side::{Context, Output, Side, SideOutput},
};

#[derive(Debug)]
pub(super) struct Sides {
    /// Peers and SIP clients, which share one SIP endpoint.
    pub sip: Iwf1,
    pub radios: Interworking,
}

impl Sides {
    /// Every side. SIP comes last, because it claims every party that no other side has claimed.
    pub(super) fn all(&self) -> [&dyn Side; 2] {
        [&self.radios, &self.sip]
    }

    /// Every side, in the order of [`Self::all`].
    pub(super) fn all_mut(&mut self) -> [&mut dyn Side; 2] {
        [&mut self.radios, &mut self.sip]
    }

    /// The side that reaches `party`.
    pub(super) fn serving(&mut self, party: &Party) -> &mut dyn Side {
        let [others @ .., sip] = self.all_mut();
        others.into_iter().find(|side| side.serves(party)).unwrap_or(sip)
    }
}

impl Context<'_> {
    /// The same context in the form that [`Iwf1`] takes, which also serves the test client.
    pub(super) fn for_sip(&mut self) -> iwf1::Context<'_> {
        iwf1::Context { now: self.now, procedures: self.system, ports: self.ports }
    }
}

impl Side for Iwf1 {
    /// A user whom no side knows gets a refusal from here, as a client that is not registered does.
    fn serves(&self, _: &Party) -> bool {
        true
    }

    fn handle_flow(&mut self, cx: &mut Context<'_>, leg: LegId, to: Party, flow: Flow) {
        self.handle_flow(&mut cx.for_sip(), leg, to, flow);
    }

    fn handle_floor(&mut self, cx: &mut Context<'_>, leg: LegId, message: floor::Message) {
        self.send_floor_and_watch(cx.now, leg, message);
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, to: Party, message: Message) {
        self.send_message(&mut cx.for_sip(), to, message);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.handle_timeout(&mut cx.for_sip());
    }

    fn set_intake(&mut self, intake: Intake) {
        self.set_intake(intake);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.poll_timeout()
    }

    fn poll_output(&mut self, system: &System) -> Option<SideOutput> {
        loop {
            let output = match self.poll_output()? {
                iwf1::Output::Sip(transmit) => Output::Sip(transmit),
                iwf1::Output::Floor { leg, to, bytes } => Output::Floor { leg, to, bytes },
                iwf1::Output::MediaChanged(leg) => match system.call_of(leg) {
                    Some(call) => return Some(SideOutput::PlanChanged(call)),
                    // A leg that is in no call is in no plan.
                    None => continue,
                },
            };
            return Some(SideOutput::Output(output));
        }
    }

    fn extend_plan(&self, system: &System, call: CallId, plan: &mut Plan) {
        plan.legs.extend(system.legs(call).into_iter().filter_map(|leg| self.rtp_leg(leg)));
    }

    fn has_unfinished_work(&self) -> bool {
        false
    }

    #[cfg(test)]
    fn inventory(&self) -> Vec<(&'static str, usize)> {
        self.inventory()
    }
}

impl Side for Interworking {
    fn serves(&self, party: &Party) -> bool {
        matches!(party, Party::User(user) if self.serves(user))
    }

    fn handle_flow(&mut self, cx: &mut Context<'_>, leg: LegId, _: Party, flow: Flow) {
        self.handle_flow(cx.now, cx.system, leg, flow);
    }

    fn handle_floor(&mut self, cx: &mut Context<'_>, leg: LegId, message: floor::Message) {
        self.handle_floor(cx.now, cx.system, leg, message);
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Party, message: Message) {
        self.handle_message(cx.now, cx.system, message);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.handle_timeout(cx.now, cx.system);
    }

    fn set_intake(&mut self, intake: Intake) {
        self.set_intake(intake);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.poll_timeout()
    }

    fn poll_output(&mut self, _: &System) -> Option<SideOutput> {
        let output = match self.poll_output()? {
            radios::Output::Command(lmr, command) => Output::Command(lmr, command),
            radios::Output::Discard(feed) => Output::Discard(feed),
            radios::Output::Plan(bridge, plan) => Output::Plan(bridge, plan),
            radios::Output::RoutesChanged(call) => return Some(SideOutput::PlanChanged(call)),
        };
        Some(SideOutput::Output(output))
    }

    fn extend_plan(&self, system: &System, call: CallId, plan: &mut Plan) {
        plan.routes.extend(self.routes(system, call));
    }

    fn has_unfinished_work(&self) -> bool {
        self.has_unfinished_work()
    }

    #[cfg(test)]
    fn inventory(&self) -> Vec<(&'static str, usize)> {
        self.inventory()
    }
}
