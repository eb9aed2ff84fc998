//! The controlling function of an ad hoc group call (TS 23.379 10.19.3.1).

mod release;
mod setup;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

pub(super) use setup::authorise;

use super::{Call, Output, Role, SpeechPath, context::Context};
use crate::{
    CallId, GroupId, LegId, McpttId,
    floor::{self, Arbiter, ArbiterEvent, Indicator},
    flow::{
        AdHocGroupCallNotify, AdHocGroupCallRequest, CallType, Flow, Refusal, ReleaseReason, User,
    },
    random::Random,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// The initiator, until the first invitee accepts.
    Calling,
    Invited,
    Joined,
}

#[derive(Debug)]
struct Participant {
    user: User,
    state: State,
}

#[derive(Debug)]
pub(super) struct HostedCall {
    id: CallId,
    group: GroupId,
    request: AdHocGroupCallRequest,
    /// Everyone who may be in the call: they are implicitly affiliated to the group.
    members: BTreeSet<McpttId>,
    participants: BTreeMap<LegId, Participant>,
    /// The invitations that failed, until the initiator has been told.
    failures: Vec<(McpttId, Refusal)>,
    arbiter: Arbiter,
    /// Runs while invitations are open.
    answer_deadline: Option<Instant>,
    /// TNG2 or TNG3.
    end_deadline: Instant,
    ended: Option<ReleaseReason>,
}

impl HostedCall {
    pub(super) fn new(
        cx: &mut Context,
        now: Instant,
        id: CallId,
        group: GroupId,
        request: &AdHocGroupCallRequest,
    ) -> Self {
        let policy = &cx.settings.policy;
        let (indicator, duration) = match request.options.call_type {
            CallType::Normal => (Indicator::NORMAL, policy.max_duration),
            CallType::Broadcast => (Indicator::BROADCAST, policy.max_duration),
            urgent => (urgent.urgency().into(), policy.max_emergency_duration),
        };
        let caller = cx.verified(request.caller.clone());
        Self {
            id,
            group,
            request: AdHocGroupCallRequest { caller, ..request.clone() },
            members: BTreeSet::new(),
            participants: BTreeMap::new(),
            failures: Vec::new(),
            arbiter: Arbiter::new(cx.settings.floor, indicator, Random(cx.random.next())),
            answer_deadline: None,
            end_deadline: now + duration,
            ended: None,
        }
    }

    fn in_state(&self, state: State) -> impl Iterator<Item = LegId> {
        self.participants.iter().filter(move |(_, p)| p.state == state).map(|(&leg, _)| leg)
    }

    fn is_initiator(&self, user: &McpttId) -> bool {
        *user == self.request.caller.id
    }

    /// Tells the initiator, if they are in the call.
    fn notify(&self, cx: &mut Context, fill: impl FnOnce(&mut AdHocGroupCallNotify)) {
        let is_initiator =
            |p: &Participant| p.state == State::Joined && self.is_initiator(&p.user.id);
        if let Some((&leg, _)) = self.participants.iter().find(|(_, p)| is_initiator(p)) {
            let mut notify = AdHocGroupCallNotify::new(self.group.clone());
            fill(&mut notify);
            cx.send(leg, Flow::Notify(notify));
        }
    }

    fn drain_arbiter(&mut self, cx: &mut Context) {
        while let Some(event) = self.arbiter.poll_event() {
            match event {
                ArbiterEvent::Send(leg, message) => cx.send_floor(leg, message),
                ArbiterEvent::HolderChanged => cx.outputs.push_back(Output::SpeechChanged(self.id)),
                ArbiterEvent::Inactive if cx.settings.policy.release_on_hang_time => {
                    self.release(cx, ReleaseReason::HangTime);
                }
                ArbiterEvent::Inactive => {}
            }
        }
    }
}

impl Call for HostedCall {
    fn role(&self) -> Role {
        Role::Host
    }

    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        match (self.participants.get(&leg).map(|participant| participant.state), flow) {
            (None, Flow::CallRequest(request)) => self.handle_request(cx, now, leg, request),
            (Some(State::Invited), Flow::CallResponse(response)) => match response.result {
                Ok(answer) => self.accept(cx, now, leg, &answer),
                Err(refusal) => self.fail(cx, leg, refusal),
            },
            (Some(_), Flow::ReleaseRequest(request)) => self.handle_release(cx, now, leg, request),
            (Some(_), Flow::LeaveRequest(request)) => self.leave(cx, now, leg, request.reason),
            _ => {}
        }
        self.drain_arbiter(cx);
    }

    fn handle_floor(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        message: floor::Message,
    ) {
        self.arbiter.handle_message(now, leg, message);
        self.drain_arbiter(cx);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        self.arbiter.handle_speech(now, leg);
        self.drain_arbiter(cx);
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        if self.end_deadline <= now {
            return self.release(cx, ReleaseReason::MaxDuration);
        }
        if self.answer_deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.withdraw_invitations(cx);
        }
        self.arbiter.handle_timeout(now);
        self.drain_arbiter(cx);
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        self.release_for(cx, None, reason);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        [Some(self.end_deadline), self.answer_deadline, self.arbiter.poll_timeout()]
            .into_iter()
            .flatten()
            .min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.ended
    }

    fn legs(&self) -> Vec<LegId> {
        self.in_state(State::Joined).collect()
    }

    fn listeners(&self, talker: LegId) -> Vec<LegId> {
        let holds_floor = self.arbiter.holder().is_some_and(|(holder, _)| holder == talker);
        self.in_state(State::Joined).filter(|&leg| holds_floor && leg != talker).collect()
    }

    fn speech_paths(&self) -> Vec<SpeechPath> {
        let path = |(from, ssrc)| SpeechPath { from, to: self.listeners(from), ssrc: Some(ssrc) };
        self.arbiter.holder().map(path).into_iter().collect()
    }
}
