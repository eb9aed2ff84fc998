//! How a user comes into a served call: by invitation, or by a request of their own.

use std::time::Instant;

use super::{Served, ServedCall, State, floor_answer};
use crate::{
    GroupId, LegId, McpttId,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest,
        LeaveRequest, Participants, RedirectionNotify, Refusal, ReleaseReason, SessionType, User,
    },
    system::{
        Output, Party,
        context::{Context, Timer},
    },
};

/// The most calls of peers for which the local initiator is remembered.
const MAX_HANDED_OVER: usize = 100_000;

impl ServedCall {
    pub(super) fn pair(
        &mut self,
        to_user: LegId,
        to_host: LegId,
        user: User,
        state: State,
        chat: bool,
    ) {
        let (urgency, asked) = Default::default();
        tracing::debug!(call = %self.id, user = %user.id, leg = %to_user, %to_host, "legs paired");
        self.users.insert(to_user, Served { user, to_host, state, urgency, asked, chat });
        self.to_user.insert(to_host, to_user);
    }

    /// Passes the host's invitation on to the user (TS 24.379 17.3.2.1.2), or redirects it if they
    /// have migrated (TS 23.280 10.16.7.3 steps 11 and 12).
    pub(super) fn invite(
        &mut self,
        cx: &mut Context,
        now: Instant,
        to_host: LegId,
        request: IwfAdHocGroupCallRequest,
    ) {
        self.group.get_or_insert(request.group.clone());
        let Some(user) = request.invitee.clone() else { return };
        if let Some(partner_id) = cx.migrated_to(&user) {
            self.last_reason = ReleaseReason::Migration;
            return cx.close(
                to_host,
                Flow::Redirection(RedirectionNotify::new(request.caller.id, user, partner_id)),
            );
        }
        // A host that invites someone who is in the call may have restarted, and lost that leg.
        for earlier in self.users.values().filter(|served| served.user.id == user) {
            cx.outputs.push_back(Output::Check(earlier.to_host));
        }
        let leg = cx.open(Party::User(user.clone()), Some(self.id));
        let state =
            State::Invited { caller: request.caller.clone(), offered: request.sdp_offer.floor };
        self.pair(leg, to_host, user.into(), state, request.options.chat);
        self.answer_timers.set(leg, now + cx.settings.policy.answer_timeout);
        cx.send(leg, Flow::Invitation(request));
    }

    /// A user has turned up in another system, under `partner_id` if that is known here. A radio
    /// does not ask to leave first (TS 23.280 10.16.7.3 step 7), so that is done for it. An
    /// invitation that is still waiting is redirected (step 12).
    pub(in crate::system) fn handle_migrated(
        &mut self,
        cx: &mut Context,
        user: &McpttId,
        partner_id: Option<&McpttId>,
    ) {
        let legs = self.users.iter().filter(|(_, served)| served.user.id == *user);
        for leg in legs.map(|(&leg, _)| leg).collect::<Vec<_>>() {
            match (self.users.get(&leg), partner_id) {
                (
                    Some(Served { state: State::Invited { caller, .. }, to_host, .. }),
                    Some(new_id),
                ) => {
                    let notify =
                        RedirectionNotify::new(caller.id.clone(), user.clone(), new_id.clone());
                    cx.close(*to_host, Flow::Redirection(notify));
                    cx.close(leg, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::Migration)));
                    self.remove(cx, leg, ReleaseReason::Migration);
                }
                _ => self.dismiss(cx, leg, ReleaseReason::Migration, Refusal::Unreachable),
            }
        }
    }

    /// Remembers who started a call, now that its host has named the group.
    pub(super) fn note_handed_over(
        &self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        group: &GroupId,
    ) {
        let Some(Served { state: State::Calling { caller, starts: true }, .. }) =
            self.users.get(&leg)
        else {
            return;
        };
        if cx.handed_over.len() < MAX_HANDED_OVER {
            let (key, policy) = ((self.host.clone(), group.clone()), &cx.settings.policy);
            let longest = policy.max_duration.max(policy.max_emergency_duration);
            cx.timers.set(Timer::HandedOver(key.clone()), now + longest);
            cx.handed_over.entry(key).or_insert(caller.id.clone());
        }
    }

    /// Passes a user's request on to the host (TS 24.379 17.3.2.1.1).
    pub(super) fn originate(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut request: AdHocGroupCallRequest,
    ) {
        request.caller = cx.verified(request.caller);
        cx.settings.profile(&request.caller.id).restrict(&mut request.options);
        let to_host = cx.open(Party::Peer(self.host.clone()), Some(self.id));
        let proxy = cx.party(leg).and_then(|party| cx.settings.proxy_of(party)).cloned();
        // The host cannot tell by itself whether the caller is behind this system's proxy.
        request.individual = proxy.is_none()
            && cx.settings.proxy.is_some()
            && matches!(request.participants, Participants::Prearranged(_));
        request.by_proxy = proxy.is_some();
        let user = proxy.map_or_else(|| request.caller.clone(), User::from);
        let starts = request.participants.session_type() == SessionType::AdHoc;
        let state = State::Calling { caller: request.caller.clone(), starts };
        self.pair(leg, to_host, user, state, request.options.chat);
        // The host may wait that long for its own invitees.
        self.answer_timers.set(leg, now + 2 * cx.settings.policy.answer_timeout);
        cx.send(to_host, Flow::CallRequest(request));
    }

    /// Passes on the response to the request that opened the pair of `leg`.
    pub(super) fn respond(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        mut response: AdHocGroupCallResponse,
    ) {
        self.refusal = response.result.as_ref().err().cloned();
        let Some(served) = self.users.get_mut(&leg) else { return };
        let (asker, answerer) = match &served.state {
            State::Invited { caller, offered } => {
                served.user = cx.verified(User {
                    id: served.user.id.clone(),
                    functional_alias: response.responder_alias,
                });
                response.responder_alias = served.user.functional_alias.clone();
                // The invitee's response is not trusted to name the caller, nor to answer only what
                // was offered.
                response.caller = caller.clone();
                if let Ok(answer) = &mut response.result {
                    answer.floor = floor_answer(*offered, answer.floor);
                }
                (served.to_host, leg)
            }
            State::Calling { caller, .. } => {
                response.caller = caller.clone();
                self.group = self.group.take().or(response.group);
                (leg, served.to_host)
            }
            State::Joined | State::Subscribed => return,
        };
        response.group = self.group.clone();
        self.answer_timers.stop(&leg);
        if response.result.is_ok() {
            served.state = State::Joined;
            tracing::info!(call = %self.id, user = %served.user.id, "joined");
            cx.respond(asker, response);
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        } else {
            cx.respond(asker, response);
            cx.legs.remove(&answerer);
            self.remove(cx, leg, ReleaseReason::NoAnswer);
        }
    }

    /// Sends a failure response in place of the side that owed one.
    pub(super) fn refuse(&mut self, cx: &mut Context, leg: LegId, refusal: Refusal) {
        let Some(user) = self.users.get(&leg).map(|served| served.user.clone()) else { return };
        self.respond(cx, leg, AdHocGroupCallResponse::new(user, None, Err(refusal)));
    }
}
