//! Call setup by list (TS 23.379 10.19.3.1.1), and rejoining (TS 24.379 17.4.4).

use std::{mem, time::Instant};

use super::{HostedCall, Participant, State};
use crate::{
    LegId, McpttId, Urgency,
    floor::Member,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, IwfAdHocGroupCallRequest,
        LeaveRequest, Participants, Refusal, ReleaseReason, User,
    },
    media::{FloorParameters, MediaParameters},
    system::{Output, Party, Settings, context::Context},
};

/// Step 2, in the order of TS 24.379 17.4.2.2.
pub(in crate::system) fn authorise(
    settings: &Settings,
    from: &Party,
    request: &AdHocGroupCallRequest,
) -> Result<(), Refusal> {
    let caller = &request.caller.id;
    if settings.route(caller).as_ref() != Some(from) {
        return Err(Refusal::ForeignDomain);
    }
    let Participants::List(list) = &request.participants else { return Ok(()) };
    let profile = settings.profile(caller);
    if settings.peer_for(&caller.domain()).is_some_and(|peer| !peer.may_originate) {
        Err(Refusal::PeerMayNotOriginate)
    } else if request.options.call_type.urgency() > Urgency::Normal
        && !profile.may_declare_emergency
    {
        Err(Refusal::MayNotDeclareEmergency)
    } else if !profile.may_initiate {
        Err(Refusal::MayNotInitiate)
    } else if list.len() > settings.policy.max_participants {
        Err(Refusal::TooManyParticipants)
    } else if list.iter().all(|invitee| invitee == caller) {
        Err(Refusal::NoParticipants)
    } else {
        Ok(())
    }
}

impl HostedCall {
    pub(super) fn handle_request(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: AdHocGroupCallRequest,
    ) {
        let user = cx.verified(request.caller);
        match request.participants {
            Participants::List(list) => {
                self.members.insert(user.id.clone());
                self.participants.insert(leg, Participant { user, state: State::Calling });
                self.answer_deadline = Some(now + cx.settings.policy.answer_timeout);
                list.into_iter().for_each(|invitee| self.invite(cx, invitee));
                self.conclude_invitations(cx);
            }
            Participants::Group(_) => self.rejoin(cx, now, leg, user, request.sdp_offer),
        }
    }

    /// Step 4.
    fn invite(&mut self, cx: &mut Context, invitee: McpttId) {
        if !cx.settings.profile(&invitee).may_participate {
            return self.failures.push((invitee, Refusal::MayNotParticipate));
        }
        if !self.members.insert(invitee.clone()) {
            return;
        }
        let Some(party) = cx.settings.route(&invitee) else {
            return self.failures.push((invitee, Refusal::UnknownUser));
        };
        let offer = &self.request.sdp_offer;
        let floor = FloorParameters {
            queueing: true,
            priority: Some(cx.settings.profile(&invitee).floor_priority.max(1)),
            ..FloorParameters::default()
        };
        let request = IwfAdHocGroupCallRequest {
            caller: self.request.caller.clone(),
            group: self.group.clone(),
            preconfigured_group: cx
                .settings
                .policy
                .preconfigured_group
                .clone()
                .filter(|_| offer.encrypted),
            invitee: Some(invitee.clone()),
            sdp_offer: MediaParameters { floor: Some(floor), ..offer.clone() },
            options: self.request.options,
        };
        let leg = cx.open(party, Some(self.id));
        self.participants.insert(leg, Participant { user: invitee.into(), state: State::Invited });
        cx.send(leg, Flow::Invitation(request));
    }

    /// Steps 5 and 6. The first acceptance answers the initiator (TS 24.379 17.4.2.2).
    pub(super) fn accept(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        answer: &MediaParameters,
    ) {
        let calling = self.in_state(State::Calling).next();
        if let Some(initiator) = calling {
            let AdHocGroupCallRequest { caller, sdp_offer, .. } = self.request.clone();
            self.answer(cx, now, initiator, caller, sdp_offer);
        }
        let Some(participant) = self.participants.get_mut(&leg) else { return };
        participant.state = State::Joined;
        let user = participant.user.clone();
        self.arbiter.join(now, leg, self.member(cx, user.clone(), answer.floor));
        self.announce_joining(cx, user.id);
        self.conclude_invitations(cx);
    }

    pub(super) fn fail(&mut self, cx: &mut Context, leg: LegId, refusal: Refusal) {
        cx.legs.remove(&leg);
        self.failures
            .extend(self.participants.remove(&leg).map(|failed| (failed.user.id, refusal)));
        self.conclude_invitations(cx);
    }

    pub(super) fn withdraw_invitations(&mut self, cx: &mut Context) {
        for leg in self.in_state(State::Invited).collect::<Vec<_>>() {
            cx.send(leg, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::NoAnswer)));
            self.fail(cx, leg, Refusal::NoAnswer);
        }
    }

    /// Once no invitation is open, tells the initiator who is missing.
    fn conclude_invitations(&mut self, cx: &mut Context) {
        if self.in_state(State::Invited).next().is_some() {
            return;
        }
        self.answer_deadline = None;
        let (missing, refusals): (Vec<_>, Vec<_>) =
            mem::take(&mut self.failures).into_iter().unzip();
        for (user, refusal) in missing.iter().zip(&refusals) {
            tracing::info!(call = %self.id, %user, %refusal, "not in the call");
        }
        if self.in_state(State::Calling).next().is_some() {
            // A mistyped ID says less about why the call failed than any other refusal.
            let telling = refusals.into_iter().min_by_key(|refusal| refusal.status() == 404);
            self.refuse_initiator(cx, telling.unwrap_or(Refusal::NoParticipants));
            self.release_for(cx, None, ReleaseReason::NoAnswer);
        } else if !missing.is_empty() {
            self.notify(cx, |notify| notify.not_acknowledged = missing);
            self.check_release_conditions(cx);
        }
    }

    pub(super) fn refuse_initiator(&mut self, cx: &mut Context, refusal: Refusal) {
        let Some(leg) = self.in_state(State::Calling).next() else { return };
        self.participants.remove(&leg);
        cx.respond(
            leg,
            AdHocGroupCallResponse::new(
                self.request.caller.clone(),
                Some(self.group.clone()),
                Err(refusal),
            ),
        );
    }

    fn rejoin(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        user: User,
        offer: MediaParameters,
    ) {
        let refusal = if !self.members.contains(&user.id) {
            Refusal::MayNotParticipate
        } else if offer.encrypted != self.request.sdp_offer.encrypted {
            Refusal::NoCommonCodec
        } else if self.in_state(State::Calling).next().is_some() {
            Refusal::UnknownGroup
        } else {
            // A client that lost its connection comes back before its old leg is known to be dead.
            let old = self
                .participants
                .iter()
                .find(|(_, old)| old.user.id == user.id)
                .map(|(&old, _)| old);
            self.answer(cx, now, leg, user.clone(), offer);
            if let Some(old) = old {
                self.participants.remove(&old);
                self.arbiter.leave(now, old);
                cx.close(old, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::ConnectionLost)));
            }
            self.failures.retain(|(failed, _)| *failed != user.id);
            self.announce_joining(cx, user.id);
            return self.conclude_invitations(cx);
        };
        cx.respond(leg, AdHocGroupCallResponse::new(user, Some(self.group.clone()), Err(refusal)));
    }

    fn answer(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        user: User,
        offer: MediaParameters,
    ) {
        let floor = self.arbiter.answer(now, leg, self.member(cx, user.clone(), offer.floor));
        self.participants.insert(leg, Participant { user: user.clone(), state: State::Joined });
        let answer = MediaParameters { floor, ..offer };
        cx.respond(leg, AdHocGroupCallResponse::new(user, Some(self.group.clone()), Ok(answer)));
    }

    fn announce_joining(&self, cx: &mut Context, user: McpttId) {
        tracing::info!(call = %self.id, %user, "joined");
        cx.outputs.push_back(Output::SpeechChanged(self.id));
        if !self.is_initiator(&user) {
            self.notify(cx, |notify| notify.joined.push(user));
        }
    }

    fn member(&self, cx: &Context, user: User, negotiated: Option<FloorParameters>) -> Member {
        let call_type = self.request.options.call_type;
        let initiator = self.is_initiator(&user.id);
        Member {
            negotiated,
            max_priority: cx.settings.profile(&user.id).floor_priority,
            urgency: if initiator { call_type.urgency() } else { Urgency::Normal },
            receive_only: call_type == CallType::Broadcast && !initiator,
            user,
        }
    }
}
