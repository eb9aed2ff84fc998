//! The participating function (TS 24.379 17.3): what an IWF is to a call that a peer hosts.
//!
//! Each user has two legs, one to the host and one to the user. Flows, floor control and speech
//! pass between the two. The host makes every decision. This system only checks whom its users
//! speak for, times their invitations, and notes what it needs for the call's status.
//!
//! `setup` opens a pair of legs, `relay` passes flows along it and ends it, and `urgency` follows the
//! call type.

mod relay;
mod setup;
mod urgency;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use iwf_common::Timers;

use self::urgency::{UrgencyChange, user_named_in};
use super::{Call, Participation, Party, Role, SpeechPath, context::Context, status::CallSummary};
use crate::{
    CallId, Domain, GroupId, LegId, McpttId, Urgency, floor,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest, Refusal,
        ReleaseReason, RequestReturn, User, patterns,
    },
    media::FloorParameters,
};

#[derive(Debug)]
enum State {
    /// The host's invitation has been passed on.
    Invited {
        caller: User,
        offered: Option<FloorParameters>,
    },
    /// The user's request has been passed on.
    Calling {
        caller: User,
        /// It is for an ad hoc call, which it may be the start of.
        starts: bool,
    },
    Joined,
    /// The two legs are a subscription.
    Subscribed,
}

/// One local user, with the leg to the host that is paired with theirs.
#[derive(Debug)]
struct Served {
    user: User,
    to_host: LegId,
    state: State,
    /// How urgent the host has said that the call is. It tells each leg separately, so two users
    /// can differ for a moment.
    urgency: Urgency,
    /// The urgency that each unanswered modify request asks for. The host sends the requester a
    /// response and no update, so the request has to be remembered.
    asked: VecDeque<Option<Urgency>>,
    /// The request or invitation was for a chat session.
    chat: bool,
}

/// The local users of one call that a peer hosts. It ends with its last user.
#[derive(Debug)]
pub(super) struct ServedCall {
    id: CallId,
    host: Domain,
    /// Unknown at first in an ad hoc call that a local user starts.
    group: Option<GroupId>,
    /// By the leg to the user.
    users: BTreeMap<LegId, Served>,
    /// The leg to the user, by the leg to the host.
    to_user: BTreeMap<LegId, LegId>,
    answer_timers: Timers<LegId>,
    /// Why the most recent user went.
    last_reason: ReleaseReason,
    /// How urgent the call was to them.
    last_urgency: Urgency,
    /// This and the talker are taken from the flows that pass, and serve only for the call's
    /// status.
    initiator: Option<McpttId>,
    talker: Option<McpttId>,
    /// T103: without speech the talker is forgotten then, since every Floor Idle may be lost.
    t103: Option<Instant>,
    refusal: Option<Refusal>,
}

/// TS 24.380 14.3.1: an answer has only what was offered. The implicit request in an invitation is
/// the initiator's, and the host's to grant.
pub(super) fn floor_answer(
    offer: Option<FloorParameters>,
    answer: Option<FloorParameters>,
) -> Option<FloorParameters> {
    offer.zip(answer).map(|(offer, answer)| FloorParameters {
        queueing: offer.queueing && answer.queueing,
        priority: offer.priority.min(answer.priority),
        ..FloorParameters::default()
    })
}

/// The reason with which this system takes its users out of a call. When its operator ends the call
/// here, they choose that for their users, and the host is not to invite those again.
pub(super) fn reason_for_host(reason: ReleaseReason) -> ReleaseReason {
    if reason == ReleaseReason::Operator { ReleaseReason::UserRequested } else { reason }
}

/// The same for those who are still being invited.
pub(super) fn refusal_for(reason: ReleaseReason) -> Refusal {
    if reason == ReleaseReason::Operator { Refusal::Declined } else { Refusal::ShuttingDown }
}

/// Writes the sender into a Floor Request, since the host trusts this system to say who asks.
/// Only the proxy may name someone else.
pub(super) fn assert_requester(
    cx: &Context,
    leg: LegId,
    user: &User,
    message: &mut floor::Message,
) {
    let (floor::Body::Request(request), Some(party)) = (&mut message.body, cx.party(leg)) else {
        return;
    };
    let id = request.user.take().filter(|id| cx.settings.check_speaker(party, id).is_ok());
    let functional_alias = request.functional_alias.take().or(user.functional_alias.clone());
    let user = cx.verified(User { id: id.unwrap_or(user.id.clone()), functional_alias });
    (request.user, request.functional_alias) = (Some(user.id), user.functional_alias);
}

impl ServedCall {
    pub(super) fn new(id: CallId, host: Domain, group: Option<GroupId>) -> Self {
        let (users, to_user, answer_timers) = Default::default();
        Self {
            id,
            host,
            group,
            users,
            to_user,
            answer_timers,
            last_reason: ReleaseReason::Unspecified,
            last_urgency: Urgency::Normal,
            initiator: None,
            talker: None,
            t103: None,
            refusal: None,
        }
    }

    /// The other leg of the same user, once they have joined.
    fn paired_leg(&self, leg: LegId) -> Option<LegId> {
        let to_user = self.to_user.get(&leg).copied();
        let served = self
            .users
            .get(&to_user.unwrap_or(leg))
            .filter(|served| matches!(served.state, State::Joined))?;
        Some(to_user.unwrap_or(served.to_host))
    }

    pub(super) fn user_count(&self) -> usize {
        self.users.len()
    }

    pub(super) fn leg_to_host(&self, leg: LegId) -> Option<LegId> {
        self.users.get(&leg).map(|served| served.to_host)
    }

    /// The leg of the pair on which a response is awaited.
    fn answerer(&self, leg: LegId) -> Option<LegId> {
        let served = self.users.get(&leg)?;
        match served.state {
            State::Invited { .. } => Some(leg),
            State::Calling { .. } => Some(served.to_host),
            State::Joined | State::Subscribed => None,
        }
    }
}

impl Call for ServedCall {
    fn role(&self) -> Role {
        Role::Serving
    }

    fn group(&self) -> Option<&GroupId> {
        self.group.as_ref()
    }

    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        // A host changes the participants only of a leg that stands for several.
        if matches!(flow, Flow::ModifyRequest(_)) && self.to_user.contains_key(&leg) {
            return;
        }
        let change = UrgencyChange::in_flow(&flow);
        if let Flow::Invitation(IwfAdHocGroupCallRequest { caller, .. })
        | Flow::CallRequest(AdHocGroupCallRequest { caller, .. }) = &flow
        {
            self.initiator.get_or_insert_with(|| caller.id.clone());
        }
        // If this flow begins a call in an idle session, the user whom it names is the initiator.
        let named = user_named_in(&flow).filter(|_| self.is_idle_session()).cloned();
        if let Flow::RequestReturn(RequestReturn { group, .. })
        | Flow::CallResponse(AdHocGroupCallResponse {
            group: Some(group), result: Ok(_), ..
        }) = &flow
            && let Some(&to_user) = self.to_user.get(&leg)
        {
            self.note_handed_over(cx, now, to_user, group);
        }
        match (self.to_user.get(&leg).copied(), flow) {
            (Some(to_user), flow) => self.handle_from_host(cx, to_user, leg, flow),
            (None, flow) if self.users.contains_key(&leg) => self.handle_from_user(cx, leg, flow),
            (None, Flow::Invitation(request)) => self.invite(cx, now, leg, request),
            (None, Flow::CallRequest(request)) => self.originate(cx, now, leg, request),
            (None, Flow::Subscribe(request)) => {
                let to_host = cx.open(Party::Peer(self.host.clone()), Some(self.id));
                self.pair(leg, to_host, request.user.clone().into(), State::Subscribed, false);
                cx.send(to_host, Flow::Subscribe(request));
            }
            (
                None,
                flow @ (patterns::from_host!()
                | patterns::closing_response!()
                | Flow::CallResponse(_)
                | Flow::ModifyRequest(_)
                | Flow::Redirection(_)
                | Flow::ReleaseRequest(_)
                | Flow::LeaveRequest(_)
                | Flow::Ringing
                | Flow::FloorControl(_)),
            ) => cx.ignore(leg, &flow),
        }
        // This comes last, since a request or an invitation has only now opened its pair of legs.
        if let Some(change) = change {
            self.track_urgency(leg, change);
        }
        if named.is_some() && !self.is_idle_session() {
            self.initiator = named;
        }
    }

    fn handle_floor(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut message: floor::Message,
    ) {
        let Some(paired_leg) = self.paired_leg(leg) else { return };
        if let Some(served) = self.users.get(&leg) {
            assert_requester(cx, leg, &served.user, &mut message);
        } else {
            match &message.body {
                floor::Body::Taken(taken) => self.talker.clone_from(&taken.user),
                floor::Body::Granted(_) => {
                    self.talker = self.users.get(&paired_leg).map(|served| served.user.id.clone())
                }
                floor::Body::Idle(_) => self.talker = None,
                floor::Body::Request(_)
                | floor::Body::Deny(_)
                | floor::Body::Release(_)
                | floor::Body::Revoke(_)
                | floor::Body::QueuePositionRequest(_)
                | floor::Body::QueuePositionInfo { .. }
                | floor::Body::Ack { .. } => {}
            }
            // A message from the host restarts T103, as speech does.
            self.handle_speech(cx, now, leg);
        }
        cx.send_floor(paired_leg, message);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, _: LegId) {
        self.t103 = self.talker.is_some().then(|| now + cx.settings.floor.t103);
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        if self.t103.take_if(|t103| *t103 <= now).is_some() {
            self.talker = None;
        }
        while let Some(leg) = self.answer_timers.pop_due(now) {
            self.dismiss(cx, leg, ReleaseReason::NoAnswer, Refusal::NoAnswer);
        }
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        while let Some(&leg) = self.users.keys().next() {
            self.dismiss(cx, leg, reason, refusal_for(reason));
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.answer_timers.next_deadline().into_iter().chain(self.t103).min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.users.is_empty().then_some(self.last_reason)
    }

    fn summary(&self) -> CallSummary {
        let participant = |served: &Served| match served.state {
            State::Subscribed => None,
            State::Joined => Some((served.user.id.clone(), Participation::Joined)),
            _ => Some((served.user.id.clone(), Participation::Connecting)),
        };
        CallSummary {
            initiator: self.initiator.clone(),
            urgency: self
                .users
                .values()
                .map(|served| served.urgency)
                .max()
                .unwrap_or(self.last_urgency),
            participants: self.users.values().filter_map(participant).collect(),
            talker: self.talker.clone(),
            refusal: self.refusal.clone(),
        }
    }

    fn legs(&self) -> Vec<LegId> {
        let joined = self.users.iter().filter(|(_, served)| matches!(served.state, State::Joined));
        joined.flat_map(|(&to_user, served)| [served.to_host, to_user]).collect()
    }

    fn listeners(&self, talker: LegId) -> Vec<LegId> {
        self.paired_leg(talker).into_iter().collect()
    }

    fn speech_paths(&self) -> Vec<SpeechPath> {
        let path = |from| SpeechPath { from, to: self.listeners(from), ssrc: None };
        self.legs().into_iter().map(path).collect()
    }
}
