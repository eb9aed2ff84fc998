//! The non-controlling function (TS 23.379 10.6.2.4): one leg to the host stands for all the members
//! of a constituent group, whom the host cannot see. An invitation that leaves the participants to
//! this system, by criteria or by a list, is served in the same way.

mod members;
mod urgency;

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::Instant,
};

use iwf_common::Timers;

pub(super) use self::members::Members;
use super::{
    Call, Output, Participation, Role, SpeechPath,
    backoff::Backoff,
    context::Context,
    serving::{refusal_for, vouch},
    status::Outline,
};
use crate::{
    CallId, GroupId, LegId, McpttId, Urgency,
    floor::{self, Body, DenyCause, RevokeCause, Taken},
    flow::{
        CallTypeUpdate, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Modification, ModifyResponse,
        PreconfiguredGroupUpdate, Refusal, ReleaseReason, ReleaseRequest, ReleaseResponse, User,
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

#[derive(Debug)]
pub(super) struct ConstituentCall {
    id: CallId,
    wanted: Members,
    /// Whom the host has listed or added (true), and whom it has removed (false).
    named: BTreeMap<McpttId, bool>,
    /// Those who have been invited. Whoever has no leg and no invitation due is left alone.
    asked: BTreeMap<McpttId, Backoff>,
    request: IwfAdHocGroupCallRequest,
    to_host: Option<LegId>,
    answered: bool,
    members: BTreeMap<LegId, Member>,
    requester: Option<Requester>,
    /// The last Floor Taken or Floor Idle, for members who join later.
    floor_state: Option<floor::Message>,
    /// T103: without speech the floor counts as idle then, since the host's messages may be lost.
    silent_at: Option<Instant>,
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
            silent_at: None,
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
            _ => {}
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
                _ => cx.send(
                    leg,
                    Flow::ModifyResponse(ModifyResponse::to(&request, Err(Refusal::NotModifiable))),
                ),
            },
            _ => {}
        }
    }

    /// The host cannot choose between two members, so the more urgent one takes the place here.
    fn pre_empt(&mut self, cx: &mut Context, to_host: LegId, urgency: Urgency) {
        let is_outranked = |requester: &mut Requester| {
            self.members.get(&requester.leg).is_some_and(|member| member.urgency < urgency)
        };
        let Some(requester) = self.requester.take_if(is_outranked) else { return };
        let verdict = match requester.granted {
            true => Body::Revoke(RevokeCause::PRE_EMPTED),
            false => Body::Deny(DenyCause::FLOOR_TAKEN),
        };
        cx.send_floor(requester.leg, verdict.into());
        cx.send_floor(to_host, Body::Release(requester.talker.user).into());
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }

    fn handle_floor_from_host(
        &mut self,
        cx: &mut Context,
        to_host: LegId,
        message: floor::Message,
    ) {
        if let Some(ack) = message.acknowledgement(floor::SOURCE_NON_CONTROLLING) {
            cx.send_floor(to_host, ack);
        }
        let message = floor::Message { ack_required: false, ..message };
        if let Body::Taken(_) | Body::Idle(_) = message.body {
            self.requester.take_if(|requester| requester.granted);
            return self.set_floor_state(cx, message, None);
        }
        let Some(requester) = &mut self.requester else { return };
        let leg = requester.leg;
        cx.send_floor(leg, message.clone());
        match message.body {
            Body::Granted(granted) if !mem::replace(&mut requester.granted, true) => {
                let body = Body::Taken(Taken { ssrc: granted.ssrc, ..requester.talker.clone() });
                self.set_floor_state(cx, floor::Message { body, ..message }, Some(leg));
            }
            Body::Deny(_) => self.requester = None,
            _ => {}
        }
    }

    fn set_floor_state(&mut self, cx: &mut Context, state: floor::Message, except: Option<LegId>) {
        self.joined()
            .filter(|&leg| Some(leg) != except)
            .for_each(|leg| cx.send_floor(leg, state.clone()));
        self.floor_state = Some(state);
        cx.outputs.push_back(Output::SpeechChanged(self.id));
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
        mut message: floor::Message,
    ) {
        let Some(to_host) = self.to_host else { return };
        if leg == to_host || self.requester.is_none() {
            self.silent_at = Some(now + cx.settings.floor.t103);
        }
        let Some(member) = self.members.get(&leg) else {
            return self.handle_floor_from_host(cx, to_host, message);
        };
        vouch(cx, leg, &member.user, &mut message);
        if let Body::Request(_) = message.body {
            self.pre_empt(cx, to_host, member.urgency);
        }
        let is_requester = self.requester.as_ref().is_some_and(|requester| requester.leg == leg);
        match &message.body {
            Body::Request(request) if self.requester.is_none() => {
                let talker = Taken {
                    user: request.user.clone(),
                    functional_alias: request.functional_alias.clone(),
                    ..Taken::default()
                };
                self.requester = Some(Requester { leg, talker, granted: false });
            }
            Body::Release(_) if is_requester => {
                drop(self.requester.take_if(|requester| !requester.granted))
            }
            _ if is_requester => {}
            Body::Request(_) => {
                return cx.send_floor(leg, Body::Deny(DenyCause::FLOOR_TAKEN).into());
            }
            Body::Release(_) => {
                return self
                    .floor_state
                    .clone()
                    .into_iter()
                    .for_each(|state| cx.send_floor(leg, state));
            }
            _ => return,
        }
        cx.send_floor(to_host, message);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        if self.talker() == Some(leg) {
            self.silent_at = Some(now + cx.settings.floor.t103);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        if self.silent_at.take_if(|silent_at| *silent_at <= now).is_some() {
            self.requester = None;
            self.floor_state.iter_mut().for_each(|state| state.body = Body::Idle(None));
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
        self.timers.next_deadline().into_iter().chain(self.silent_at).min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.ended
    }

    fn outline(&self) -> Outline {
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
        Outline {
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
