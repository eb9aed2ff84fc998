//! What a node asks of each of its sides.
//!
//! The procedures in [`System`] do not know what kind of user they are talking to. A side stands
//! between them and one kind of equipment: it carries their flows, floor control and messages to its
//! parties, and speaks for those parties in return.

use std::{net::SocketAddr, time::Instant};

use bytes::Bytes;
use iwf_speech::plan::{BridgeId, Feed, LmrId, Plan, Ports};
use iwf_telemetry::Metric;
use lmr_adapters::Command;
use mcptt_core::{
    CallId, LegId, floor,
    flow::{Flow, Message},
    system::{Party, System},
};
use sip_ua::Transmit;

use super::{intake::Intake, report::Record};

/// Any side increments this counter when an emergency of its parties reaches nobody.
pub(crate) const EMERGENCIES_UNREACHED: Metric = Metric {
    name: "iwf_emergencies_unreached_total",
    help: "Emergency alarms, alerts and calls whose first attempt reached nobody.",
};

/// One kind of party, as the node sees it.
///
/// A side gives its parties' flows straight to the [`System`] in the [`Context`]. What the system
/// says in return is queued there, and the node delivers it afterwards, so no method here is ever
/// entered twice. Inputs from the network differ by side, and so are no part of this trait.
pub(super) trait Side {
    /// Whether this side reaches `party`.
    fn serves(&self, party: &Party) -> bool;

    /// Delivers an information flow on a leg. A request or an invitation opens the leg.
    fn handle_flow(&mut self, cx: &mut Context<'_>, leg: LegId, to: Party, flow: Flow);

    /// Delivers a floor control message on a leg.
    fn handle_floor(&mut self, cx: &mut Context<'_>, leg: LegId, message: floor::Message);

    /// Delivers a flow that needs no leg, such as an emergency alert.
    fn handle_message(&mut self, cx: &mut Context<'_>, to: Party, message: Message);

    /// Runs the timers that are due.
    fn handle_timeout(&mut self, cx: &mut Context<'_>);

    /// Says which new calls the side may take from now on.
    fn set_intake(&mut self, intake: Intake);

    /// When [`Self::handle_timeout`] is next due.
    fn poll_timeout(&self) -> Option<Instant>;

    /// The next thing for the node to do. `system` tells which call a leg belongs to.
    fn poll_output(&mut self, system: &System) -> Option<SideOutput>;

    /// Adds this side's talkers and listeners in `call` to the call's plan.
    fn extend_plan(&self, system: &System, call: CallId, plan: &mut Plan);

    /// Whether stopping the node now would cut off something that is not a call of the procedures.
    fn has_unfinished_work(&self) -> bool;

    /// The size of each table that calls fill, so that the simulation can see a leak.
    #[cfg(test)]
    fn inventory(&self) -> Vec<(&'static str, usize)>;
}

/// What the node lends a side for one input.
pub(super) struct Context<'a> {
    pub now: Instant,
    pub system: &'a mut System,
    pub ports: &'a mut dyn Ports,
}

#[derive(Debug)]
pub(super) enum SideOutput {
    /// Something for the runtime to do.
    Output(Output),
    /// [`Side::extend_plan`] has a new answer for this call.
    PlanChanged(CallId),
}

/// Something that a node asks of whoever runs it.
#[derive(Debug)]
pub(crate) enum Output {
    /// Send a SIP message.
    Sip(Transmit),
    /// Send a floor control datagram from the floor port of `leg`.
    Floor { leg: LegId, to: SocketAddr, bytes: Bytes },
    /// Give an adapter a command.
    Command(LmrId, Command),
    /// Tell a bridge who talks and who listens. An empty plan ends the bridge.
    Plan(BridgeId, Plan),
    /// Drop the speech that waits in a feed.
    Discard(Feed),
    /// Write the record of a call that has ended.
    Record(Box<Record>),
}
