//! The state of one leg of a call, which is one SIP session, and the table of legs.

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{
    CallId, GroupId, LegId, floor,
    flow::{Flow, ModifyRequest},
    system::Party,
    wire::SessionDescription,
};
use sip_ua::{IncomingId, NameAddr, RequestId, SessionId, Transport};

use super::{
    Context, Iwf1,
    codec::{self, details::CallDetails},
    negotiation::Negotiation,
};

/// How far a leg has come. An incoming one goes from `Ringing` through `Answered` to `Established`,
/// and an outgoing one from `Calling` straight there. Our own BYE removes a leg at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The other party's INVITE, which arrived at this time, is unanswered.
    Ringing(Instant),
    /// Our INVITE is unanswered.
    Calling,
    /// Our 200 is not yet acknowledged.
    Answered,
    /// Requests may be sent in the dialog.
    Established,
    /// The other party's BYE awaits the release response.
    Closing(IncomingId),
}

#[derive(Debug)]
pub(super) struct Leg {
    pub party: Party,
    /// When it was answered, or last checked.
    pub checked_at: Option<Instant>,
    pub session: SessionId,
    /// The transport of the INVITE, which our Contact names.
    pub transport: Transport,
    /// The call's number, for log lines. It is kept here because the procedures forget it before
    /// their last flow is sent.
    pub call: Option<CallId>,
    pub phase: Phase,
    pub details: CallDetails,
    pub negotiation: Negotiation,
    /// The other party has asked for INFO requests (RFC 6086).
    pub wants_info: bool,
    /// Whether the procedures were last told that the leg has a floor control stream.
    pub has_floor_control: bool,
    /// The other party's INVITE has no offer and requires `100rel`. A provisional response would
    /// have to carry our offer (RFC 3262 5), which is not settled before the 200, so none is sent.
    pub omits_provisionals: bool,
    /// Flows that wait for the session to be established.
    pub deferred: Vec<Flow>,
    /// Floor control messages that wait for the answer to a late offer.
    pub held_floor: Vec<floor::Message>,
    /// The other party's modify request, with its offer, until the procedures respond.
    pub pending_modify: Option<(IncomingId, ModifyRequest, Option<SessionDescription>)>,
    /// Our unanswered re-INVITEs, each with its modify request. An update from the host has none.
    pub sent_modifies: BTreeMap<RequestId, Option<ModifyRequest>>,
}

impl Leg {
    pub(super) fn new(
        party: Party,
        session: SessionId,
        transport: Transport,
        phase: Phase,
        details: CallDetails,
        negotiation: Negotiation,
    ) -> Self {
        Self {
            party,
            checked_at: None,
            session,
            transport,
            call: None,
            phase,
            details,
            negotiation,
            wants_info: false,
            has_floor_control: false,
            omits_provisionals: false,
            deferred: Vec::new(),
            held_floor: Vec::new(),
            pending_modify: None,
            sent_modifies: BTreeMap::new(),
        }
    }

    /// What log lines call the leg's call: its number, or else its group.
    pub(super) fn call_name(&self) -> String {
        let group =
            || self.details.group.as_ref().map_or_else(|| "none".to_owned(), GroupId::to_string);
        self.call.map_or_else(group, |call| call.to_string())
    }
}

impl Iwf1 {
    pub(super) fn insert_leg(&mut self, id: LegId, leg: Leg) {
        self.by_session.insert(leg.session, id);
        self.legs.insert(id, leg);
        self.meters.legs.increment(1);
    }

    /// Gives a leg the number of the call that it has begun, unless it is a radio's. A call that
    /// fails at once is over before its leg can ask for that number, which the log line of the
    /// refusal needs.
    pub(crate) fn note_call_started(&mut self, call: CallId, leg: LegId) {
        if let Some(leg) = self.legs.get_mut(&leg) {
            leg.call.get_or_insert(call);
        }
    }

    /// Forgets a leg and closes its ports. It tells neither the other party nor the procedures.
    pub(super) fn remove_leg(&mut self, cx: &mut Context<'_>, id: LegId) -> Option<Leg> {
        let leg = self.legs.remove(&id)?;
        tracing::debug!(call = %leg.call_name(), leg = %id, "leg removed");
        self.by_session.remove(&leg.session);
        self.checks.forget(&leg.party, id, leg.checked_at);
        self.meters.legs.decrement(1);
        cx.ports.close(id);
        Some(leg)
    }

    /// The size of each table that calls fill.
    #[cfg(test)]
    pub(crate) fn inventory(&self) -> Vec<(&'static str, usize)> {
        let load = self.endpoint.load();
        vec![
            ("SIP legs", self.legs.len() + self.by_session.len()),
            ("SIP sessions", load.sessions),
            ("SIP subscriptions", load.subscriptions - self.presence.subscriptions()),
            ("SIP transactions", load.transactions),
        ]
    }

    /// Our Contact on a leg. Towards a participant, it is the MCPTT session identity and has
    /// `isfocus`.
    pub(super) fn contact(&self, transport: Transport, details: &CallDetails) -> NameAddr {
        let uri = self.endpoint.contact(transport);
        let contact = match (&details.group, details.towards_host) {
            (Some(group), false) => NameAddr::from(codec::session_identity(&uri, group)),
            _ => NameAddr::from(uri.with_user(self.settings.psi.user())),
        };
        let contact = contact
            .with_flag(codec::MCPTT_TAG)
            .with_parameter(codec::ICSI_TAG, codec::ICSI_TAG_VALUE);
        if details.towards_host { contact } else { contact.with_flag("isfocus") }
    }
}
