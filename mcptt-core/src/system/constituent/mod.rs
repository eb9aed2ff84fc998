//! The non-controlling function (TS 23.379 10.6.2.4): one leg to the host stands for all the members
//! of a constituent group, whom the host cannot see. An invitation that leaves the participants to
//! this system, by criteria or by a list, is served in the same way.
//!
//! Towards its members this system acts much like a host: it invites them, tries again and removes
//! them (`members`). Towards the host it is one participant, so it chooses which member may ask for
//! the floor (`floor_control`), and keeps track of who has declared an emergency (`urgency`).

mod floor_control;
mod members;
mod urgency;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use iwf_common::Timers;

pub(super) use self::members::Members;
use super::{
    Call, Output, Participation, Role, SpeechPath, backoff::Backoff, context::Context,
    serving::refusal_for, status::CallSummary,
};
use crate::{
    CallId, GroupId, LegId, McpttId, Urgency,
    floor::{self, Body, Taken},
    flow::{
        CallTypeUpdate, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Modification, ModifyResponse,
        PreconfiguredGroupUpdate, Refusal, ReleaseReason, ReleaseRequest, ReleaseResponse, User,
        patterns,
    },
};

#[derive(Debug)]
struct Member {
    user: User,
    joined: bool,
    /// The emergency or imminent peril that they have declared.
    urgency: Urgency,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Answer(LegId),
    /// Time to invite again someone who did not choose to be absent.
    Invite(McpttId),
}

/// The one member whose floor request is with the host.
#[derive(Debug)]
struct Requester {
    leg: LegId,
    talker: Taken,
    granted: bool,
}

/// The members behind one leg to a host. That leg is answered when the first of them accepts.
#[derive(Debug)]
pub(super) struct ConstituentCall {
    id: CallId,
    wanted: Members,
    /// Whom the host has listed or added (true), and whom it has removed (false).
    named: BTreeMap<McpttId, bool>,
    /// Those who have been invited. One who has neither a leg nor a retry due has chosen to stay
    /// out.
    asked: BTreeMap<McpttId, Backoff>,
    request: IwfAdHocGroupCallRequest,
    to_host: Option<LegId>,
    /// The host's invitation has been accepted.
    answered: bool,
    members: BTreeMap<LegId, Member>,
    requester: Option<Requester>,
    /// The last Floor Taken or Floor Idle, for members who join later.
    floor_state: Option<floor::Message>,
    /// T103: without speech the floor counts as idle then, since the host's messages may be lost.
    t103: Option<Instant>,
    /// The members whose upgrades or cancellations are with the host, oldest first.
    modifiers: VecDeque<(LegId, CallTypeUpdate)>,
    timers: Timers<Timer>,
    ended: Option<ReleaseReason>,
}

impl ConstituentCall {
    pub(super) fn new(id: CallId, wanted: Members, mut request: IwfAdHocGroupCallRequest) -> Self {
        let named = request.invitees.drain(..).map(|user| (user, true)).collect();
        let (asked, to_host, answered, members, requester, floor_state, modifiers, timers, ended) =
            Default::default();
        Self {
            id,
            wanted,
            named,
            asked,
            request,
            to_host,
            answered,
            members,
            requester,
            floor_state,
            t103: None,
            modifiers,
            timers,
            ended,
        }
    }

    pub(super) fn leg_to_host(&self) -> Option<LegId> {
        self.to_host
    }

    fn joined(&self) -> impl Iterator<Item = LegId> {
        self.members.iter().filter(|(_, member)| member.joined).map(|(&leg, _)| leg)
    }

    fn talker(&self) -> Option<LegId> {
        self.requester
            .as_ref()
            .filter(|requester| requester.granted)
            .map(|requester| requester.leg)
            .or(self.to_host)
    }

    fn handle_from_host(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        let for_all = ReleaseResponse::new(None, Some(self.request.group.clone()));
        match flow {
            Flow::ReleaseRequest(request) => {
                self.release_members(cx, request.user, request.reason);
                // Step 5c: one response on behalf of all.
                cx.close(leg, Flow::ReleaseResponse(for_all));
            }
            Flow::LeaveRequest(request) => {
                self.release_members(cx, None, request.reason);
                cx.close(leg, Flow::LeaveResponse(for_all));
            }
            Flow::CallTypeUpdate(update) => self.announce(cx, &update, None),
            Flow::ModifyResponse(response) => self.handle_modify_response(cx, response),
            Flow::ModifyRequest(request) => {
                if let Modification::Participants { add, remove } = request.modification {
                    self.modify_participants(cx, now, add, &remove);
                }
            }
            Flow::PreconfiguredGroupUpdate(update) => {
                self.request.preconfigured_group = Some(update.preconfigured_group.clone());
                for (&leg, member) in &self.members {
                    let update = PreconfiguredGroupUpdate {
                        participant: member.user.clone(),
                        ..update.clone()
                    };
                    cx.send(leg, Flow::PreconfiguredGroupUpdate(update));
                }
            }
            Flow::CriteriaUpdate(update) => {
                self.request.criteria = Some(update.criteria.clone());
                for &leg in self.members.keys() {
                    cx.send(leg, Flow::CriteriaUpdate(update.clone()));
                }
                let options = self.request.options;
                if let Members::Matching(criteria) = &mut self.wanted
                    && let Ok(new) =
                        cx.resolve_for(options.call_type, &update.criteria, options.location)
                {
                    *criteria = new.criteria;
                    self.reconcile(cx, now);
                }
            }
            patterns::opening!()
            | patterns::closing_response!()
            | Flow::RequestReturn(_)
            | Flow::CallResponse(_)
            | Flow::Notify(_)
            | Flow::Redirection(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_)
            | Flow::Ringing
            | Flow::FloorControl(_) => cx.ignore(leg, &flow),
        }
    }

    fn handle_from_member(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        let (Some(member), Some(to_host)) = (self.members.get(&leg), self.to_host) else { return };
        let (user, group) = (member.user.clone(), Some(self.request.group.clone()));
        let response = ReleaseResponse::new(Some(user.clone()), group.clone());
        match flow {
            Flow::CallResponse(response) if !member.joined => self.accept(cx, now, leg, response),
            // 10.6.2.2.15: the request between the servers names the member who asks.
            Flow::ReleaseRequest(_)
                if member.joined && cx.settings.profile(&user.id).may_release =>
            {
                let reason = ReleaseReason::UserRequested;
                self.members.remove(&leg);
                self.note_choice(cx, &user.id, false);
                cx.close(
                    to_host,
                    Flow::ReleaseRequest(ReleaseRequest::new(Some(user.clone()), group, reason)),
                );
                self.release_members(cx, Some(user), reason);
                cx.close(leg, Flow::ReleaseResponse(response));
            }
            Flow::ReleaseRequest(_) => {
                cx.outputs.push_back(Output::Refused(self.id, Refusal::MayNotRelease));
                cx.send(leg, Flow::LeaveResponse(response));
                self.leave(cx, now, leg, ReleaseReason::UserRequested);
            }
            Flow::LeaveRequest(request) => {
                cx.send(leg, Flow::LeaveResponse(response));
                self.leave(cx, now, leg, request.reason);
            }
            Flow::ModifyRequest(request) => match request.modification {
                Modification::CallType(call_type) => {
                    self.modify_call_type(cx, leg, request, call_type)
                }
                Modification::Participants { .. } | Modification::Criteria(_) => cx.send(
                    leg,
                    Flow::ModifyResponse(ModifyResponse::to(&request, Err(Refusal::NotModifiable))),
                ),
            },
            patterns::from_host!()
            | patterns::opening!()
            | patterns::closing_response!()
            | Flow::CallResponse(_)
            | Flow::Redirection(_)
            | Flow::Ringing
            | Flow::FloorControl(_) => cx.ignore(leg, &flow),
        }
    }
}

impl Call for ConstituentCall {
    fn role(&self) -> Role {
        Role::NonControlling
    }

    fn group(&self) -> Option<&GroupId> {
        Some(&self.request.group)
    }

    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        match (self.to_host, flow) {
            // The first flow is the invitation for which the call was created.
            (None, _) => self.invite_members(cx, now, leg),
            (Some(to_host), flow) if to_host == leg => self.handle_from_host(cx, now, leg, flow),
            (_, Flow::CallRequest(request)) if !self.members.contains_key(&leg) => {
                self.handle_late_entry(cx, now, leg, request)
            }
            (_, flow) => self.handle_from_member(cx, now, leg, flow),
        }
    }

    fn handle_floor(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        message: floor::Message,
    ) {
        self.handle_floor_message(cx, now, leg, message);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        if self.talker() == Some(leg) {
            self.t103 = Some(now + cx.settings.floor.t103);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        if self.t103.take_if(|t103| *t103 <= now).is_some() {
            self.requester = None;
            if let Some(state) = &mut self.floor_state {
                state.body = Body::Idle(None);
            }
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        }
        while let Some(timer) = self.timers.pop_due(now).filter(|_| self.ended.is_none()) {
            match timer {
                Timer::Answer(leg) => {
                    cx.send(leg, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::NoAnswer)));
                    self.fail(cx, now, leg, Refusal::NoAnswer);
                }
                Timer::Invite(user) => self.invite(cx, now, user),
            }
        }
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        self.release_members(cx, None, reason);
        self.leave_host(cx, reason, refusal_for(reason));
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline().into_iter().chain(self.t103).min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.ended
    }

    fn summary(&self) -> CallSummary {
        let participant = |member: &Member| {
            let state =
                if member.joined { Participation::Joined } else { Participation::Connecting };
            (member.user.id.clone(), state)
        };
        let own = self.requester.as_ref().filter(|requester| requester.granted);
        let taken = match self.floor_state.as_ref().map(|message| &message.body) {
            Some(Body::Taken(taken)) => Some(taken),
            _ => None,
        };
        CallSummary {
            initiator: Some(self.request.caller.id.clone()),
            urgency: self.request.options.call_type.urgency(),
            participants: self.members.values().map(participant).collect(),
            refusal: None,
            talker: own.map(|own| &own.talker).or(taken).and_then(|taken| taken.user.clone()),
        }
    }

    fn legs(&self) -> Vec<LegId> {
        self.to_host.filter(|_| self.answered).into_iter().chain(self.joined()).collect()
    }

    fn listeners(&self, talker: LegId) -> Vec<LegId> {
        self.legs()
            .into_iter()
            .filter(|&leg| self.talker() == Some(talker) && leg != talker)
            .collect()
    }

    fn speech_paths(&self) -> Vec<SpeechPath> {
        let ssrc = if let Some(floor::Message { body: Body::Taken(taken), .. }) = &self.floor_state
        {
            taken.ssrc
        } else {
            None
        };
        let path = |from| SpeechPath { from, to: self.listeners(from), ssrc };
        self.talker().filter(|_| self.answered).map(path).into_iter().collect()
    }
}
