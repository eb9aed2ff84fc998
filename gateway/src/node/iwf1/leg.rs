//! The SIP session of one leg.

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{
    CallId, GroupId, LegId, floor,
    flow::{Flow, ModifyRequest, Participants, SessionType, User},
    system::Party,
    wire::SessionDescription,
};
use sip_ua::{IncomingId, NameAddr, RequestId, SessionId, Transport};

use super::{
    Context, Iwf1,
    codec::{self, in_dialog::Known},
    negotiation::Negotiation,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The other party's INVITE, of this time, is unanswered.
    Ringing(Instant),
    /// Our INVITE is unanswered.
    Calling,
    /// Our 200 is not yet acknowledged.
    Answered,
    Established,
    /// The other party's BYE awaits the release response.
    Closing(IncomingId),
}

/// What the request that opens a leg says about it.
#[derive(Debug)]
pub(super) struct Subject {
    pub caller: User,
    /// The user whose leg it is.
    pub participant: User,
    pub group: Option<GroupId>,
    pub known: Known,
    /// The other party is the host, or lies in its direction.
    pub towards_host: bool,
}

impl Subject {
    /// `ours` says whether this node sends `request`.
    pub(super) fn of(request: &Flow, ours: bool) -> Option<Self> {
        Some(match request {
            Flow::CallRequest(request) => Self {
                caller: request.caller.clone(),
                participant: request.caller.clone(),
                group: request.participants.group().cloned(),
                known: Known {
                    session_type: request.participants.session_type(),
                    chat: request.options.chat,
                    call_type: request.options.call_type,
                    declarer: Some(request.caller.id.clone()),
                    criteria: match &request.participants {
                        Participants::Criteria(criteria) => Some(criteria.clone()),
                        _ => None,
                    },
                    preconfigured_group: None,
                    outdated_criteria: None,
                },
                towards_host: ours,
            },
            Flow::Invitation(request) => Self {
                caller: request.caller.clone(),
                participant: request
                    .invitee
                    .clone()
                    .map_or_else(|| request.caller.clone(), User::from),
                group: Some(request.group.clone()),
                known: Known {
                    session_type: request.session_type,
                    chat: request.options.chat,
                    call_type: request.options.call_type,
                    declarer: Some(request.caller.id.clone()),
                    criteria: request.criteria.clone(),
                    preconfigured_group: request.preconfigured_group.clone(),
                    outdated_criteria: None,
                },
                towards_host: !ours,
            },
            _ => return None,
        })
    }

    /// The group ID for a body. That of a private call is not for the wire.
    pub(super) fn wire_group(&self) -> Option<&GroupId> {
        self.group.as_ref().filter(|_| self.known.session_type != SessionType::Private)
    }
}

#[derive(Debug)]
pub(super) struct Leg {
    pub party: Party,
    /// When it was answered, or last checked.
    pub checked_at: Option<Instant>,
    pub session: SessionId,
    pub transport: Transport,
    /// For log lines. The procedures forget it before their last flow is sent.
    pub call: Option<CallId>,
    pub phase: Phase,
    pub subject: Subject,
    pub negotiation: Negotiation,
    /// The other party has asked for INFO requests (RFC 6086).
    pub wants_info: bool,
    /// What the procedures know of the leg's floor control stream.
    pub has_floor_control: bool,
    /// The other party's INVITE has no offer and requires `100rel`. A provisional response would
    /// have to carry our offer (RFC 3262 5), which is not settled before the 200, so none is sent.
    pub takes_no_progress: bool,
    /// Flows that wait for the session to be established.
    pub deferred: Vec<Flow>,
    /// Floor control messages that wait for the answer to a late offer.
    pub held_floor: Vec<floor::Message>,
    /// The other party's modify request, with its offer, until the procedures respond.
    pub their_modify: Option<(IncomingId, ModifyRequest, Option<SessionDescription>)>,
    /// Our re-INVITEs, each with the modify request that it carries, if any.
    pub our_modifies: BTreeMap<RequestId, Option<ModifyRequest>>,
}

impl Leg {
    pub(super) fn new(
        party: Party,
        session: SessionId,
        transport: Transport,
        phase: Phase,
        subject: Subject,
        negotiation: Negotiation,
    ) -> Self {
        let (call, wants_info, deferred, their_modify, our_modifies) = Default::default();
        Self {
            party,
            checked_at: None,
            session,
            transport,
            call,
            phase,
            subject,
            negotiation,
            wants_info,
            has_floor_control: false,
            takes_no_progress: false,
            deferred,
            held_floor: Vec::new(),
            their_modify,
            our_modifies,
        }
    }

    pub(super) fn call_name(&self) -> String {
        let group =
            || self.subject.group.as_ref().map_or_else(|| "none".to_owned(), GroupId::to_string);
        self.call.map_or_else(group, |call| call.to_string())
    }
}

impl Iwf1 {
    pub(super) fn insert_leg(&mut self, id: LegId, leg: Leg) {
        self.by_session.insert(leg.session, id);
        self.legs.insert(id, leg);
        self.meters.legs.increment(1);
    }

    /// A call that fails at once is over before the leg that began it can ask for its number.
    pub(crate) fn note_call_started(&mut self, call: CallId) {
        if let Some(leg) = self.legs.values_mut().next_back()
            && matches!(leg.phase, Phase::Ringing(_))
        {
            leg.call.get_or_insert(call);
        }
    }

    pub(super) fn remove_leg(&mut self, cx: &mut Context<'_>, id: LegId) -> Option<Leg> {
        let leg = self.legs.remove(&id)?;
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

    /// Our Contact on a leg. Away from the host, it is the MCPTT session identity.
    pub(super) fn contact(&self, transport: Transport, subject: &Subject) -> NameAddr {
        let uri = self.endpoint.contact(transport);
        let contact = match (&subject.group, subject.towards_host) {
            (Some(group), false) => NameAddr::from(codec::session_identity(&uri, group)),
            _ => NameAddr::from(uri.with_user(self.settings.psi.user())),
        };
        let contact = contact
            .with_flag(codec::MCPTT_TAG)
            .with_parameter(codec::ICSI_TAG, codec::ICSI_TAG_VALUE);
        if subject.towards_host { contact } else { contact.with_flag("isfocus") }
    }
}
