//! The participating function (TS 24.379 17.3): what an IWF is to a call that a peer hosts.
//!
//! Each user has two legs, one to the host and one to the user. Flows, floor control and speech
//! pass between the two.

mod setup;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use iwf_common::Timers;

use super::{
    Call, Output, Participation, Party, Role, SpeechPath,
    context::{Context, Timer},
    status::Outline,
};
use crate::{
    CallId, Domain, GroupId, LegId, McpttId, Urgency, floor,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest,
        LeaveRequest, Modification, ModifyRequest, Refusal, ReleaseReason, ReleaseResponse,
        RequestReturn, User,
    },
    media::FloorParameters,
};

/// Modify requests of one user that may be unanswered.
const MAX_ASKED: usize = 32;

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

#[derive(Debug)]
struct Served {
    user: User,
    to_host: LegId,
    state: State,
    /// How urgent the host has said that the call is. The legs do not keep step.
    urgency: Urgency,
    /// What each unanswered modify request asks for. The host confirms that with no update.
    asked: VecDeque<Option<Urgency>>,
    /// The request or invitation was for a chat session.
    chat: bool,
}

/// What a flow says about the urgency of a call.
enum Heard {
    Is(Urgency),
    Asked(Option<Urgency>),
    Answered { granted: bool },
}

impl Heard {
    fn in_flow(flow: &Flow) -> Option<Self> {
        Some(match flow {
            Flow::Invitation(request) => Self::Is(request.options.call_type.urgency()),
            Flow::CallRequest(request) => Self::Is(request.options.call_type.urgency()),
            Flow::CallTypeUpdate(update) => Self::Is(update.call_type.urgency()),
            Flow::ModifyRequest(ModifyRequest {
                modification: Modification::CallType(asked),
                ..
            }) => Self::Asked(Some(asked.urgency())),
            Flow::ModifyRequest(_) => Self::Asked(None),
            Flow::ModifyResponse(response) => Self::Answered { granted: response.result.is_ok() },
            _ => return None,
        })
    }
}

/// The user who calls, or who changes the call type, in a flow that can do either.
fn user_named_in(flow: &Flow) -> Option<&McpttId> {
    match flow {
        Flow::Invitation(request) => Some(&request.caller.id),
        Flow::CallRequest(request) => Some(&request.caller.id),
        Flow::CallTypeUpdate(update) => Some(&update.user.id),
        Flow::ModifyResponse(response) => Some(&response.requester.id),
        _ => None,
    }
}

/// The local users of one call that a peer hosts.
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
    /// What has been overheard of the call, for its status.
    initiator: Option<McpttId>,
    talker: Option<McpttId>,
    /// T103: without speech the talker is forgotten then, since every Floor Idle may be lost.
    silent_at: Option<Instant>,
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
pub(super) fn for_the_host(reason: ReleaseReason) -> ReleaseReason {
    if reason == ReleaseReason::Operator { ReleaseReason::UserRequested } else { reason }
}

/// The same for those who are still being invited.
pub(super) fn refusal_for(reason: ReleaseReason) -> Refusal {
    if reason == ReleaseReason::Operator { Refusal::Declined } else { Refusal::ShuttingDown }
}

/// Writes the sender into a Floor Request, since the host trusts this system to say who asks.
/// Only the proxy may name someone else.
pub(super) fn vouch(cx: &Context, leg: LegId, user: &User, message: &mut floor::Message) {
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
            silent_at: None,
            refusal: None,
        }
    }

    /// The other leg of the same user, once they have joined.
    fn twin(&self, leg: LegId) -> Option<LegId> {
        let to_user = self.to_user.get(&leg).copied();
        let served = self
            .users
            .get(&to_user.unwrap_or(leg))
            .filter(|served| matches!(served.state, State::Joined))?;
        Some(to_user.unwrap_or(served.to_host))
    }

    /// Whether, as far as this system knows, the host has a chat session with no call in it.
    pub(super) fn is_idle_session(&self) -> bool {
        let mut participants =
            self.users.values().filter(|it| !matches!(it.state, State::Subscribed)).peekable();
        participants.peek().is_some()
            && participants.all(|served| served.chat && served.urgency == Urgency::Normal)
    }

    pub(super) fn user_count(&self) -> usize {
        self.users.len()
    }

    pub(super) fn leg_to_host(&self, leg: LegId) -> Option<LegId> {
        self.users.get(&leg).map(|served| served.to_host)
    }

    fn overhear(&mut self, leg: LegId, heard: Heard) {
        let Some(served) = self.users.get_mut(self.to_user.get(&leg).unwrap_or(&leg)) else {
            return;
        };
        match heard {
            Heard::Is(urgency) => served.urgency = urgency,
            Heard::Asked(urgency) if served.asked.len() < MAX_ASKED => {
                served.asked.push_back(urgency)
            }
            Heard::Asked(_) => {}
            Heard::Answered { granted } => {
                let asked = served.asked.pop_front().flatten();
                served.urgency = asked.filter(|_| granted).unwrap_or(served.urgency);
            }
        }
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

    /// Passes a release or leave request on to the other leg of the pair of `leg`, and answers it.
    fn end(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        from: LegId,
        reason: ReleaseReason,
        request: Flow,
    ) {
        let Some(served) = self.users.get(&leg) else { return };
        let response = ReleaseResponse::new(Some(served.user.clone()), self.group.clone());
        let response = match request {
            Flow::ReleaseRequest(_) => Flow::ReleaseResponse(response),
            _ => Flow::LeaveResponse(response),
        };
        if self.answerer(leg) == Some(from) {
            cx.send(from, response);
            return self.refuse(cx, leg, Refusal::Unreachable);
        }
        cx.close(if from == leg { served.to_host } else { leg }, request);
        cx.close(from, response);
        self.remove(cx, leg, reason);
    }

    fn remove(&mut self, cx: &mut Context, leg: LegId, reason: ReleaseReason) {
        let Some(served) = self.users.remove(&leg) else { return };
        self.to_user.remove(&served.to_host);
        self.answer_timers.stop(&leg);
        (self.last_reason, self.last_urgency) = (reason, served.urgency);
        if let State::Joined = served.state {
            tracing::info!(call = %self.id, user = %served.user.id, reason = reason.label(), "left");
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        }
    }

    /// Ends both legs of a user, on this system's own initiative.
    fn dismiss(&mut self, cx: &mut Context, leg: LegId, reason: ReleaseReason, refusal: Refusal) {
        let request = Flow::LeaveRequest(LeaveRequest::new(reason));
        if let Some(answerer) = self.answerer(leg) {
            cx.close(answerer, request);
            return self.refuse(cx, leg, refusal);
        }
        if let Some(to_host) = self.leg_to_host(leg) {
            cx.close(to_host, Flow::LeaveRequest(LeaveRequest::new(for_the_host(reason))));
        }
        cx.close(leg, request);
        self.remove(cx, leg, reason);
    }

    fn handle_from_user(&mut self, cx: &mut Context, leg: LegId, flow: Flow) {
        let Some(served) = self.users.get(&leg) else { return };
        match (&served.state, flow) {
            (State::Invited { .. }, Flow::CallResponse(response)) => {
                self.respond(cx, leg, response)
            }
            (State::Invited { .. }, Flow::Ringing) => cx.send(served.to_host, Flow::Ringing),
            (State::Joined, Flow::ModifyRequest(mut request)) => {
                request.requester = (cx.behind_proxy(&served.user.id, &request.requester))
                    .unwrap_or_else(|| cx.sender(&served.user, Some(request.requester)));
                cx.send(served.to_host, Flow::ModifyRequest(request));
            }
            (_, Flow::ReleaseRequest(mut request)) => {
                request.user = Some(cx.sender(&served.user, request.user));
                self.end(cx, leg, leg, request.reason, Flow::ReleaseRequest(request));
            }
            (_, Flow::LeaveRequest(request)) => {
                self.end(cx, leg, leg, request.reason, Flow::LeaveRequest(request))
            }
            _ => {}
        }
    }

    fn handle_from_host(&mut self, cx: &mut Context, leg: LegId, from: LegId, flow: Flow) {
        match flow {
            // An invitation for an earlier call of the same user was taken to be for this one, or
            // the host has restarted and taken a repeat of the request for a new one.
            Flow::CallResponse(AdHocGroupCallResponse {
                group: Some(group),
                result: Ok(_),
                ..
            })
            | Flow::RequestReturn(RequestReturn { group, .. })
                if self.answerer(leg) == Some(from)
                    && self.group.as_ref().is_some_and(|known| *known != group) =>
            {
                self.dismiss(cx, leg, ReleaseReason::ConnectionLost, Refusal::Busy)
            }
            Flow::CallResponse(response) if self.answerer(leg) == Some(from) => {
                self.respond(cx, leg, response)
            }
            Flow::ReleaseRequest(ref request) => {
                // From a standard host, the removal of one user looks like a release with no reason.
                if !matches!(
                    request.reason,
                    ReleaseReason::Unspecified | ReleaseReason::ConnectionLost
                ) && let Some(group) = self.group.clone()
                {
                    cx.handed_over.remove(&(self.host.clone(), group.clone()));
                    cx.timers.stop(&Timer::HandedOver((self.host.clone(), group)));
                }
                self.end(cx, leg, from, request.reason, flow)
            }
            Flow::LeaveRequest(ref request) => self.end(cx, leg, from, request.reason, flow),
            Flow::SubscribeResponse(Err(_)) => {
                cx.close(leg, flow);
                cx.legs.remove(&from);
                self.remove(cx, leg, self.last_reason);
            }
            Flow::RequestReturn(ref request_return) => {
                self.group.get_or_insert(request_return.group.clone());
                cx.send(leg, flow);
            }
            Flow::Ringing if self.answerer(leg) == Some(from) => cx.send(leg, flow),
            Flow::Notify(_)
            | Flow::ModifyResponse(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::CallTypeUpdate(_)
            | Flow::CriteriaUpdate(_)
            | Flow::FloorControl(_)
            | Flow::Redirection(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_) => cx.send(leg, flow),
            _ => {}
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
        let heard = Heard::in_flow(&flow);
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
            _ => {}
        }
        heard.into_iter().for_each(|heard| self.overhear(leg, heard));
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
        let Some(twin) = self.twin(leg) else { return };
        if let Some(served) = self.users.get(&leg) {
            vouch(cx, leg, &served.user, &mut message);
        } else {
            match &message.body {
                floor::Body::Taken(taken) => self.talker.clone_from(&taken.user),
                floor::Body::Granted(_) => {
                    self.talker = self.users.get(&twin).map(|served| served.user.id.clone())
                }
                floor::Body::Idle(_) => self.talker = None,
                _ => {}
            }
            self.handle_speech(cx, now, leg);
        }
        cx.send_floor(twin, message);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, _: LegId) {
        self.silent_at = self.talker.is_some().then(|| now + cx.settings.floor.t103);
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        if self.silent_at.take_if(|silent_at| *silent_at <= now).is_some() {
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
        self.answer_timers.next_deadline().into_iter().chain(self.silent_at).min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.users.is_empty().then_some(self.last_reason)
    }

    fn outline(&self) -> Outline {
        let participant = |served: &Served| match served.state {
            State::Subscribed => None,
            State::Joined => Some((served.user.id.clone(), Participation::Joined)),
            _ => Some((served.user.id.clone(), Participation::Connecting)),
        };
        Outline {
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
        self.twin(talker).into_iter().collect()
    }

    fn speech_paths(&self) -> Vec<SpeechPath> {
        let path = |from| SpeechPath { from, to: self.listeners(from), ssrc: None };
        self.legs().into_iter().map(path).collect()
    }
}
