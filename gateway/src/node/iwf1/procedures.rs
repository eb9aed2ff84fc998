//! What IWF-1 delivers its flows to: the [`System`] of a node, or the script of a test client.

use std::time::Instant;

use iwf_speech::plan::Ports;
use mcptt_core::{
    CallId, Domain, GroupId, LegId, McpttId, floor,
    flow::{Flow, Message, Refusal},
    system::{Entity, OwnerStatus, Party, System, UserChange},
};

/// The call logic above IWF-1.
///
/// No method can call back into [`Iwf1`](super::Iwf1). Whatever the procedures want sent is queued,
/// and passed on by the owner of both. The methods with a default matter only in a node.
pub(crate) trait Procedures {
    /// Numbers a leg that `from` has opened. Its request follows by [`Self::handle_flow`].
    fn open_leg(&mut self, from: Party) -> LegId;
    /// The call that `leg` is in, if any.
    fn call_of(&self, leg: LegId) -> Option<CallId>;
    /// A flow has arrived on `leg`.
    fn handle_flow(&mut self, now: Instant, leg: LegId, flow: Flow);
    /// A floor control message has arrived on `leg`.
    fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message);
    /// A flow without a leg has arrived. The result becomes its SIP response.
    fn handle_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: Message,
    ) -> Result<(), Refusal>;
    /// A flow without a leg that was sent has been answered, or has failed.
    fn handle_outcome(
        &mut self,
        now: Instant,
        to: &Party,
        message: &Message,
        outcome: Result<(), Refusal>,
    );
    /// In a node, a client has registered or gone. In a client, its own REGISTER has been answered.
    fn handle_registration(&mut self, now: Instant, user: &McpttId, registered: bool);

    /// A client that was registered already has registered again.
    fn handle_registration_refresh(&mut self, _now: Instant, _user: &McpttId) {}

    /// A peer is back after an outage or a restart.
    fn handle_peer_return(&mut self, _now: Instant, _peer: &Domain) {}

    /// Whether [`Iwf1::answer_alert`](super::Iwf1::answer_alert) follows each alert that is
    /// accepted. It does not in a client, where an alert has reached its person as soon as it
    /// arrives.
    fn reports_alerts(&self) -> bool {
        false
    }

    /// The groups and functional aliases of a local user.
    fn presence(&self, _user: &McpttId) -> Vec<(Entity, OwnerStatus)> {
        Vec::new()
    }

    /// Whether `user` is affiliated to a group of this node, or has one of its aliases active. It
    /// is an error if the peer `asker` may not know, or if there is no such group or alias.
    fn lists(&self, _asker: &Party, _user: &McpttId, _of: &Entity) -> Result<bool, Refusal> {
        Err(Refusal::UnknownGroup)
    }

    /// The owner of a group or an alias has said whether it lists a user. `None` means that the
    /// subscription has ended, so the owner no longer says.
    fn handle_owner_notification(&mut self, _: Instant, _: &McpttId, _: &Entity, _: Option<bool>) {}

    /// Whether the call of `leg`, which leads to its host, has other users here.
    fn has_others_in(&self, _leg: LegId) -> bool {
        false
    }

    /// The calls that count towards the limit. A client has none.
    fn call_count(&self) -> usize {
        0
    }

    /// Whether `group` has a call here, which a further leg would join.
    fn has_call(&self, _group: &GroupId) -> bool {
        false
    }
}

/// What the owner of an [`Iwf1`](super::Iwf1) lends it for one input.
pub(crate) struct Context<'a> {
    pub now: Instant,
    /// Where flows are delivered.
    pub procedures: &'a mut dyn Procedures,
    /// Opens and closes the media ports of legs.
    pub ports: &'a mut dyn Ports,
}

impl Context<'_> {
    /// Gives the procedures a flow that has arrived on `leg`.
    pub(super) fn deliver(&mut self, leg: LegId, flow: Flow) {
        tracing::debug!(call = self.procedures.call_of(leg).map(tracing::field::display), %leg, flow = flow.name(), "flow to the procedures");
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
        match outcome {
            Ok(()) => self.handle_delivered(now, message),
            Err(refusal) => self.handle_undelivered(now, to, message, &refusal),
        }
    }

    fn handle_registration(&mut self, now: Instant, user: &McpttId, registered: bool) {
        let change = if registered { UserChange::Registered } else { UserChange::Available(false) };
        self.handle_user(now, user, change);
    }

    fn handle_registration_refresh(&mut self, now: Instant, user: &McpttId) {
        self.handle_user(now, user, UserChange::Registered);
    }

    fn handle_peer_return(&mut self, now: Instant, peer: &Domain) {
        self.handle_peer_return(now, peer);
    }

    fn presence(&self, user: &McpttId) -> Vec<(Entity, OwnerStatus)> {
        self.presence(user)
    }

    fn lists(&self, asker: &Party, user: &McpttId, entity: &Entity) -> Result<bool, Refusal> {
        self.lists(asker, user, entity)
    }

    fn handle_owner_notification(
        &mut self,
        now: Instant,
        user: &McpttId,
        entity: &Entity,
        listed: Option<bool>,
    ) {
        self.handle_owner_notification(now, user, entity, listed);
    }

    fn reports_alerts(&self) -> bool {
        true
    }

    fn has_others_in(&self, leg: LegId) -> bool {
        self.call_of(leg).is_some_and(|call| self.user_count(call) > 1)
    }

    fn call_count(&self) -> usize {
        self.call_count()
    }

    fn has_call(&self, group: &GroupId) -> bool {
        self.has_call(group)
    }
}
