//! The terminating participating function (TS 24.379 17.3.2.1.2): what an IWF is to the host.
//!
//! Each user has two legs, one to the host and one to the user. Flows, floor control and speech
//! pass between the two.

use std::{collections::BTreeMap, time::Instant};

use super::{Call, Output, Party, Role, Settings, SpeechPath, context::Context};
use crate::{
    CallId, Domain, GroupId, LegId, McpttId, floor,
    flow::{
        AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Refusal,
        ReleaseReason, ReleaseResponse, User,
    },
    media::{FloorParameters, MediaParameters},
    timers::Timers,
};

/// Checks an invitation, and gives the domain of its host.
pub(super) fn authorise(
    settings: &Settings,
    from: &Party,
    request: &IwfAdHocGroupCallRequest,
) -> Result<Domain, Refusal> {
    let Party::Peer(host) = from else { return Err(Refusal::ForeignDomain) };
    let group_domain = request.group.domain();
    let foreign_group = group_domain == settings.domain
        || settings.peer_for(&group_domain).is_some_and(|owner| owner.domain != *host);
    if foreign_group || settings.route(&request.caller.id).as_ref() != Some(from) {
        return Err(Refusal::ForeignDomain);
    }
    match &request.invitee {
        None => Err(Refusal::NoCalledParty),
        Some(invitee) if !invitee.is_in(&settings.domain) => Err(Refusal::UnknownUser),
        Some(invitee) if !settings.profile(invitee).may_participate => {
            Err(Refusal::MayNotParticipate)
        }
        Some(_) => Ok(host.clone()),
    }
}

#[derive(Debug)]
struct Served {
    user: McpttId,
    caller: User,
    /// The floor parameters of the host's offer.
    offered: Option<FloorParameters>,
    to_host: LegId,
    joined: bool,
}

/// The local users of one call that a peer hosts.
#[derive(Debug)]
pub(super) struct ServedCall {
    id: CallId,
    group: GroupId,
    /// By the leg to the user.
    users: BTreeMap<LegId, Served>,
    /// The leg to the user, by the leg to the host.
    to_user: BTreeMap<LegId, LegId>,
    answer_timers: Timers<LegId>,
    /// Why the most recent user went.
    last_reason: ReleaseReason,
}

impl ServedCall {
    pub(super) fn new(id: CallId, group: GroupId) -> Self {
        let (users, to_user, answer_timers) = Default::default();
        Self { id, group, users, to_user, answer_timers, last_reason: ReleaseReason::Unspecified }
    }

    /// The other leg of the same user, once they have joined.
    fn twin(&self, leg: LegId) -> Option<LegId> {
        let to_user = self.to_user.get(&leg).copied();
        let served = self.users.get(&to_user.unwrap_or(leg)).filter(|served| served.joined)?;
        Some(to_user.unwrap_or(served.to_host))
    }

    fn invite(
        &mut self,
        cx: &mut Context,
        now: Instant,
        to_host: LegId,
        request: IwfAdHocGroupCallRequest,
    ) {
        let Some(user) = request.invitee.clone() else { return };
        let leg = cx.open(Party::User(user.clone()), Some(self.id));
        let (caller, offered) = (request.caller.clone(), request.sdp_offer.floor);
        self.users.insert(leg, Served { user, caller, offered, to_host, joined: false });
        self.to_user.insert(to_host, leg);
        self.answer_timers.set(leg, now + cx.settings.policy.answer_timeout);
        cx.send(leg, Flow::Invitation(request));
    }

    fn accept(&mut self, cx: &mut Context, leg: LegId, answer: MediaParameters) {
        let Some(served) = self.users.get_mut(&leg) else { return };
        served.joined = true;
        self.answer_timers.stop(&leg);
        tracing::info!(call = %self.id, user = %served.user, "joined");
        // TS 24.380 14.3.1: an answer has only what was offered. The implicit request in an
        // invitation is the initiator's, and the host's to grant.
        let floor = served.offered.zip(answer.floor).map(|(offer, answer)| FloorParameters {
            queueing: offer.queueing && answer.queueing,
            priority: offer.priority.min(answer.priority),
            ..FloorParameters::default()
        });
        let result = Ok(MediaParameters { floor, ..answer });
        cx.respond(
            served.to_host,
            AdHocGroupCallResponse::new(served.caller.clone(), Some(self.group.clone()), result),
        );
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }

    fn refuse(&mut self, cx: &mut Context, leg: LegId, refusal: Refusal) {
        let Some(served) = self.remove(cx, leg, ReleaseReason::NoAnswer) else { return };
        cx.respond(
            served.to_host,
            AdHocGroupCallResponse::new(served.caller, Some(self.group.clone()), Err(refusal)),
        );
        cx.legs.remove(&leg);
    }

    /// Passes a release or leave request on to the other leg, and answers it.
    fn end(&mut self, cx: &mut Context, from: LegId, reason: ReleaseReason, request: Flow) {
        let to_user = self.to_user.get(&from).copied().unwrap_or(from);
        let Some(served) = self.users.get(&to_user) else { return };
        let response = ReleaseResponse::new(served.user.clone().into(), self.group.clone());
        let response = match request {
            Flow::ReleaseRequest(_) => Flow::ReleaseResponse(response),
            _ => Flow::LeaveResponse(response),
        };
        if from == to_user && !served.joined {
            cx.send(from, response);
            return self.refuse(cx, from, Refusal::Unreachable);
        }
        cx.close(if from == to_user { served.to_host } else { to_user }, request);
        cx.close(from, response);
        self.remove(cx, to_user, reason);
    }

    fn remove(&mut self, cx: &mut Context, leg: LegId, reason: ReleaseReason) -> Option<Served> {
        let served = self.users.remove(&leg)?;
        self.to_user.remove(&served.to_host);
        self.answer_timers.stop(&leg);
        self.last_reason = reason;
        if served.joined {
            tracing::info!(call = %self.id, user = %served.user, reason = reason.label(), "left");
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        }
        Some(served)
    }

    /// Ends both legs of a user, on this system's own initiative.
    fn dismiss(&mut self, cx: &mut Context, leg: LegId, reason: ReleaseReason, refusal: Refusal) {
        let request = Flow::LeaveRequest(LeaveRequest::new(reason));
        cx.close(leg, request.clone());
        match self.twin(leg) {
            Some(to_host) => {
                cx.close(to_host, request);
                self.remove(cx, leg, reason);
            }
            None => self.refuse(cx, leg, refusal),
        }
    }
}

impl Call for ServedCall {
    fn role(&self) -> Role {
        Role::Serving
    }

    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        let known = self.users.contains_key(&leg) || self.to_user.contains_key(&leg);
        let invited = self.users.get(&leg).is_some_and(|served| !served.joined);
        match flow {
            Flow::Invitation(request) if !known => self.invite(cx, now, leg, request),
            Flow::CallResponse(response) if invited => match response.result {
                Ok(answer) => self.accept(cx, leg, answer),
                Err(refusal) => self.refuse(cx, leg, refusal),
            },
            Flow::ReleaseRequest(mut request) => {
                if let Some(served) = self.users.get(&leg) {
                    let claimed = request.user.filter(|claimed| claimed.id == served.user);
                    request.user = Some(cx.verified(claimed.unwrap_or(served.user.clone().into())));
                }
                self.end(cx, leg, request.reason, Flow::ReleaseRequest(request));
            }
            Flow::LeaveRequest(ref request) => self.end(cx, leg, request.reason, flow),
            _ => {}
        }
    }

    fn handle_floor(
        &mut self,
        cx: &mut Context,
        _: Instant,
        leg: LegId,
        mut message: floor::Message,
    ) {
        let Some(twin) = self.twin(leg) else { return };
        // The host trusts this system to say which of its users is asking.
        if let (Some(served), floor::Body::Request(request)) =
            (self.users.get(&leg), &mut message.body)
        {
            let functional_alias = request.functional_alias.take();
            let user = cx.verified(User { id: served.user.clone(), functional_alias });
            (request.user, request.functional_alias) = (Some(user.id), user.functional_alias);
        }
        cx.send_floor(twin, message);
    }

    fn handle_speech(&mut self, _: &mut Context, _: Instant, _: LegId) {}

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        while let Some(leg) = self.answer_timers.pop_due(now) {
            self.dismiss(cx, leg, ReleaseReason::NoAnswer, Refusal::NoAnswer);
        }
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        while let Some(&leg) = self.users.keys().next() {
            self.dismiss(cx, leg, reason, Refusal::ShuttingDown);
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.answer_timers.next_deadline()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.users.is_empty().then_some(self.last_reason)
    }

    fn legs(&self) -> Vec<LegId> {
        let joined = self.users.iter().filter(|(_, served)| served.joined);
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
