//! What IWF-1 delivers its flows to: the [`System`] of a node, or the script of a test client.

use std::time::Instant;

use mcptt_core::{
    CallId, GroupId, LegId, McpttId, floor,
    flow::{Flow, Message, Refusal},
    system::{Party, System, UserChange},
};

use crate::media::plan::Ports;

pub(crate) trait Procedures {
    fn open_leg(&mut self, from: Party) -> LegId;
    fn call_of(&self, leg: LegId) -> Option<CallId>;
    fn handle_flow(&mut self, now: Instant, leg: LegId, flow: Flow);
    fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message);
    fn handle_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: Message,
    ) -> Result<(), Refusal>;
    fn handle_outcome(
        &mut self,
        now: Instant,
        to: &Party,
        message: &Message,
        outcome: Result<(), Refusal>,
    );
    fn handle_registration(&mut self, now: Instant, user: &McpttId, registered: bool);

    /// The calls that count towards the limit. A client has none.
    fn call_count(&self) -> usize {
        0
    }

    fn has_call(&self, _group: &GroupId) -> bool {
        false
    }
}

/// What the owner of an [`Iwf1`](super::Iwf1) lends it for one input.
pub(crate) struct Context<'a> {
    pub now: Instant,
    pub procedures: &'a mut dyn Procedures,
    pub ports: &'a mut dyn Ports,
}

impl Context<'_> {
    pub(super) fn deliver(&mut self, leg: LegId, flow: Flow) {
        self.procedures.handle_flow(self.now, leg, flow);
    }
}

impl Procedures for System {
    fn open_leg(&mut self, from: Party) -> LegId {
        self.open_leg(from)
    }

    fn call_of(&self, leg: LegId) -> Option<CallId> {
        self.call_of(leg)
    }

    fn handle_flow(&mut self, now: Instant, leg: LegId, flow: Flow) {
        self.handle_flow(now, leg, flow);
    }

    fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message) {
        self.handle_floor(now, leg, message);
    }

    fn handle_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: Message,
    ) -> Result<(), Refusal> {
        self.handle_message(now, from, message)
    }

    fn handle_outcome(
        &mut self,
        now: Instant,
        to: &Party,
        message: &Message,
        outcome: Result<(), Refusal>,
    ) {
        if let Err(refusal) = outcome {
            self.handle_undelivered(now, to, message, &refusal);
        }
    }

    fn handle_registration(&mut self, now: Instant, user: &McpttId, registered: bool) {
        self.handle_user(now, user, UserChange::Available(registered));
    }

    fn call_count(&self) -> usize {
        self.call_count()
    }

    fn has_call(&self, group: &GroupId) -> bool {
        self.has_call(group)
    }
}
