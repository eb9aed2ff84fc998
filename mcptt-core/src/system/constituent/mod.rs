//! The non-controlling function (TS 23.379 10.6.2.4): one leg to the host stands for all the members
//! of a constituent group, whom the host cannot see.

mod members;

use std::{collections::BTreeMap, mem, time::Instant};

use super::{
    Call, Output, Participation, Role, SpeechPath, context::Context, serving::vouch,
    status::Outline,
};
use crate::{
    CallId, GroupId, LegId,
    floor::{self, Body, DenyCause, Taken},
    flow::{
        CallTypeUpdate, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Modification, ModifyRequest,
        ModifyResponse, Refusal, ReleaseReason, ReleaseResponse, User,
    },
};

#[derive(Debug)]
struct Member {
    user: User,
    joined: bool,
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
    constituent: GroupId,
    request: IwfAdHocGroupCallRequest,
    to_host: Option<LegId>,
    answered: bool,
    members: BTreeMap<LegId, Member>,
    requester: Option<Requester>,
    /// The last Floor Taken or Floor Idle, for members who join later.
    floor_state: Option<floor::Message>,
    /// T103: without speech the floor counts as idle then, since the host's messages may be lost.
    silent_at: Option<Instant>,
    /// The member whose upgrade or cancellation is with the host.
    modifier: Option<(LegId, CallTypeUpdate)>,
    answer_deadline: Option<Instant>,
    ended: Option<ReleaseReason>,
}

impl ConstituentCall {
    pub(super) fn new(id: CallId, constituent: GroupId, request: IwfAdHocGroupCallRequest) -> Self {
        let (to_host, answered, members, requester, floor_state, modifier, answer_deadline, ended) =
            Default::default();
        Self {
            id,
            constituent,
            request,
            to_host,
            answered,
            members,
            requester,
            floor_state,
            silent_at: None,
            modifier,
            answer_deadline,
            ended,
        }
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

    fn handle_from_host(&mut self, cx: &mut Context, leg: LegId, flow: Flow) {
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
            Flow::ModifyResponse(response) => {
                let Some((member, update)) = self.modifier.take() else { return };
                if response.result.is_ok() {
                    self.announce(cx, &update, Some(member));
                }
                cx.send(
                    member,
                    Flow::ModifyResponse(ModifyResponse { requester: update.user, ..response }),
                );
            }
            _ => {}
        }
    }

    fn announce(&mut self, cx: &mut Context, update: &CallTypeUpdate, except: Option<LegId>) {
        self.request.options.call_type = update.call_type;
        for &leg in self.members.keys().filter(|&&leg| Some(leg) != except) {
            cx.send(leg, Flow::CallTypeUpdate(update.clone()));
        }
    }

    fn handle_from_member(&mut self, cx: &mut Context, leg: LegId, flow: Flow) {
        let (Some(member), Some(to_host)) = (self.members.get(&leg), self.to_host) else { return };
        match flow {
            Flow::CallResponse(response) if !member.joined => self.accept(cx, leg, response),
            Flow::ReleaseRequest(_) | Flow::LeaveRequest(_) => {
                let response = ReleaseResponse::new(
                    Some(member.user.clone()),
                    Some(self.request.group.clone()),
                );
                cx.send(leg, Flow::LeaveResponse(response));
                self.remove(cx, leg, Refusal::Unreachable);
            }
            Flow::ModifyRequest(request) => match request.modification {
                Modification::CallType(call_type)
                    if self.modifier.is_none()
                        && cx.settings.profile(&member.user.id).may_declare_emergency =>
                {
                    self.modifier = Some((
                        leg,
                        CallTypeUpdate::new(
                            member.user.clone(),
                            self.request.group.clone(),
                            call_type,
                        ),
                    ));
                    cx.send(
                        to_host,
                        Flow::ModifyRequest(ModifyRequest {
                            implicit_floor_request: false,
                            ..request
                        }),
                    );
                }
                _ => cx.send(
                    leg,
                    Flow::ModifyResponse(ModifyResponse::to(&request, Err(Refusal::NotModifiable))),
                ),
            },
            _ => {}
        }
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
        match self.to_host {
            None => self.invite_members(cx, now, leg),
            Some(to_host) if to_host == leg => self.handle_from_host(cx, leg, flow),
            Some(_) => self.handle_from_member(cx, leg, flow),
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
        if self.answer_deadline.take_if(|deadline| *deadline <= now).is_some() {
            let silent: Vec<_> = self
                .members
                .iter()
                .filter(|(_, member)| !member.joined)
                .map(|(&leg, _)| leg)
                .collect();
            for leg in silent {
                cx.send(leg, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::NoAnswer)));
                self.remove(cx, leg, Refusal::NoAnswer);
            }
        }
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        self.release_members(cx, None, reason);
        self.leave_host(cx, reason, Refusal::ShuttingDown);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.answer_deadline.into_iter().chain(self.silent_at).min()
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
