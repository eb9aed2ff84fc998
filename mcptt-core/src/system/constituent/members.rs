//! Which of the users behind the one leg are in the call: inviting them, late entry, and leaving.

use std::{collections::BTreeSet, mem, time::Instant};

use super::{ConstituentCall, Member, Timer};
use crate::{
    GroupId, LegId, McpttId, Urgency,
    criteria::Criteria,
    floor::Body,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallTypeUpdate, Flow,
        IwfAdHocGroupCallRequest, LeaveRequest, Modification, ModifyRequest, Refusal,
        ReleaseReason, ReleaseRequest, User,
    },
    media::{FloorParameters, MediaParameters},
    system::{
        Output, Party, Watcher,
        backoff::Backoff,
        context::Context,
        serving::{floor_answer, reason_for_host},
    },
};

/// The local users for whom the leg to the host stands.
#[derive(Debug)]
pub(in crate::system) enum Members {
    /// Those affiliated to this constituent group.
    Affiliated(GroupId),
    /// Those who meet the criteria of the invitation, for as long as they do.
    Matching(Criteria),
    /// Those whom the invitation lists.
    Listed,
}

impl ConstituentCall {
    /// Takes up the host's invitation. It is refused at once if there is nobody to invite.
    pub(super) fn invite_members(&mut self, cx: &mut Context, now: Instant, to_host: LegId) {
        self.to_host = Some(to_host);
        // If the host invites the leg again for the same call, those who chose to leave it are not
        // invited again.
        if let (Members::Affiliated(group), Some(instance)) =
            (&self.wanted, self.request.call_instance)
        {
            let (latest, opted_out) = cx.opted_out.entry(group.clone()).or_default();
            if mem::replace(latest, instance) != instance {
                opted_out.clear();
            }
            self.asked.extend(opted_out.iter().map(|user| (user.clone(), Backoff::default())));
            // A caller from here has a leg of their own, and is never invited on this one. That is
            // remembered, because the host stops naming them as the caller once they have left.
            if self.request.caller.id.is_in(&cx.settings.domain) {
                opted_out.insert(self.request.caller.id.clone());
            }
        }
        self.reconcile(cx, now);
        let refusal = match self.wanted {
            Members::Affiliated(_) => Refusal::NobodyAffiliated,
            // Someone may match later, so the refusal is one that lets the host try again.
            Members::Matching(_) => Refusal::Unreachable,
            Members::Listed => Refusal::MayNotParticipate,
        };
        self.end_if_empty(cx, refusal);
    }

    /// A member has chosen whether to be in the call.
    pub(super) fn note_choice(&self, cx: &mut Context, user: &McpttId, takes_part: bool) {
        if let Members::Affiliated(group) = &self.wanted
            && let Some((instance, opted_out)) = cx.opted_out.get_mut(group)
            && Some(*instance) == self.request.call_instance
        {
            _ = if takes_part { opted_out.remove(user) } else { opted_out.insert(user.clone()) };
        }
    }

    /// Invites whoever should be in the call and has not been asked, and removes whoever should not.
    pub(super) fn reconcile(&mut self, cx: &mut Context, now: Instant) {
        let mut wanted = match &self.wanted {
            Members::Affiliated(group) => cx.affiliated.get(group).cloned().unwrap_or_default(),
            Members::Matching(criteria) => {
                cx.directory.watch(now, Watcher::Call(self.id), criteria.clone()).clone()
            }
            Members::Listed => BTreeSet::new(),
        };
        wanted.extend(self.named.keys().cloned());
        let lapsed: Vec<_> =
            self.asked.keys().filter(|user| !wanted.contains(user)).cloned().collect();
        for user in wanted {
            self.handle_eligibility(cx, now, &user, true);
        }
        for user in lapsed {
            self.handle_eligibility(cx, now, &user, false);
        }
    }

    pub(super) fn invite(&mut self, cx: &mut Context, now: Instant, user: McpttId) {
        // The host cannot be redirected for one member. They are tried until they are back.
        if cx.migrated_to(&user).is_some() || cx.departed_visitors.contains(&user) {
            let backoff = self.asked.entry(user.clone()).or_default();
            backoff.note_loss(now);
            return self.timers.update(Timer::Invite(user), backoff.due());
        }
        let leg = cx.open(Party::User(user.clone()), Some(self.id));
        let constituent = match &self.wanted {
            Members::Affiliated(group) => Some(group.clone()),
            Members::Matching(_) | Members::Listed => None,
        };
        let invitee = Some(user.clone());
        cx.send(
            leg,
            Flow::Invitation(IwfAdHocGroupCallRequest {
                invitee,
                constituent,
                ..self.request.clone()
            }),
        );
        tracing::debug!(call = %self.id, %user, %leg, "inviting a member");
        self.timers.set(Timer::Answer(leg), now + cx.settings.policy.answer_timeout);
        self.asked.entry(user.clone()).or_default().note_invitation();
        self.members
            .insert(leg, Member { user: user.into(), joined: false, urgency: Urgency::Normal });
    }

    /// Whoever affiliates to the constituent group enters late, and whoever ceases to is removed.
    pub(in crate::system) fn handle_affiliation(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        if matches!(&self.wanted, Members::Affiliated(constituent) if constituent == group) {
            self.handle_eligibility(cx, now, user, affiliated);
        }
    }

    /// A user has begun or ceased to be one of those for whom the leg stands.
    pub(in crate::system) fn handle_eligibility(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        eligible: bool,
    ) {
        // The host's additions and removals override affiliation and criteria.
        if !self.named.get(user).copied().unwrap_or(eligible) {
            self.dismiss(cx, now, user, ReleaseReason::NoLongerEligible);
            self.timers.stop(&Timer::Invite(user.clone()));
            self.asked.remove(user);
        } else if !self.asked.contains_key(user)
            && self.ended.is_none()
            && self.members.len() < cx.settings.policy.max_participants
            && *user != self.request.caller.id
            && user.is_in(&cx.settings.domain)
            && cx.settings.profile(user).may_participate
        {
            self.invite(cx, now, user.clone());
        }
    }

    /// 10.19.3.2.6: the host adds and removes users behind the leg.
    pub(super) fn modify_participants(
        &mut self,
        cx: &mut Context,
        now: Instant,
        add: Vec<McpttId>,
        remove: &[McpttId],
    ) {
        let changes = cx.expand_aliases(add).into_iter().map(|user| (user, true));
        for (user, added) in changes.chain(remove.iter().map(|user| (user.clone(), false))) {
            let has_room = self.named.len() < 2 * cx.settings.policy.max_participants;
            // A refresh of the session may repeat the list, and must not call back those who left.
            if has_room && self.named.insert(user.clone(), added) != Some(added) {
                if !added {
                    self.dismiss(cx, now, &user, ReleaseReason::Removed);
                }
                self.handle_eligibility(cx, now, &user, added);
            }
        }
    }

    /// Whether `user` enters this call by calling `group`.
    pub(in crate::system) fn admits(&self, cx: &Context, user: &McpttId, group: &GroupId) -> bool {
        matches!(&self.wanted, Members::Affiliated(own)
            if [own, &self.request.group].contains(&group) && cx.is_affiliated(user, own))
            && self.answered
            && cx.settings.profile(user).may_participate
    }

    pub(super) fn handle_late_entry(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: AdHocGroupCallRequest,
    ) {
        let Some(Party::User(id)) = cx.party(leg).cloned() else { return };
        let earlier = self.members.iter().find(|(_, member)| member.user.id == id);
        // A client that lost its connection comes back before its old leg is known to be dead.
        if let Some((&earlier, _)) = earlier {
            cx.send(earlier, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::ConnectionLost)));
            self.remove(cx, earlier);
        }
        let user = cx.sender(&id.clone().into(), Some(request.caller.clone()));
        self.members
            .insert(leg, Member { user: user.clone(), joined: true, urgency: Urgency::Normal });
        self.note_choice(cx, &id, true);
        self.timers.stop(&Timer::Invite(id.clone()));
        self.asked.entry(id).or_default().note_joining(now);
        let hosts =
            self.request.sdp_offer.floor.map(|it| FloorParameters { queueing: false, ..it });
        let floor = floor_answer(request.sdp_offer.floor, hosts);
        let (answer, group) =
            (MediaParameters { floor, ..request.sdp_offer }, self.request.group.clone());
        cx.respond(
            leg,
            AdHocGroupCallResponse::new(request.caller, Some(group.clone()), Ok(answer)),
        );
        if let Some(state) = self.floor_state.clone() {
            cx.send_floor(leg, state);
        }
        cx.outputs.push_back(Output::SpeechChanged(self.id));
        let (asked, running) = (request.options.call_type, self.request.options.call_type);
        if asked.urgency() > Urgency::Normal {
            let upgrade = ModifyRequest::new(user, group, Modification::CallType(asked));
            self.modify_call_type(cx, leg, upgrade, asked);
        } else if asked != running {
            let update = CallTypeUpdate::new(self.request.caller.clone(), group, running);
            cx.send(leg, Flow::CallTypeUpdate(update));
        }
    }

    /// A member has turned up in another system, where the host does not know of them.
    pub(in crate::system) fn handle_migrated(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
    ) {
        self.dismiss(cx, now, user, ReleaseReason::Migration);
    }

    fn dismiss(&mut self, cx: &mut Context, now: Instant, user: &McpttId, reason: ReleaseReason) {
        if let Some((&leg, _)) = self.members.iter().find(|(_, member)| member.user.id == *user) {
            cx.send(leg, Flow::LeaveRequest(LeaveRequest::new(reason)));
            self.leave(cx, now, leg, reason);
        }
    }

    pub(super) fn accept(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        response: AdHocGroupCallResponse,
    ) {
        let (Some(member), Some(to_host)) = (self.members.get_mut(&leg), self.to_host) else {
            return;
        };
        let answer = match response.result {
            Ok(answer) => answer,
            Err(refusal) => return self.fail(cx, now, leg, refusal),
        };
        member.user = cx.verified(User {
            id: member.user.id.clone(),
            functional_alias: response.responder_alias,
        });
        tracing::debug!(call = %self.id, %leg, user = %member.user.id, "a member has accepted");
        member.joined = true;
        self.timers.stop(&Timer::Answer(leg));
        self.asked.entry(member.user.id.clone()).or_default().note_joining(now);
        if !mem::replace(&mut self.answered, true) {
            let offered = self.request.sdp_offer.floor;
            // Only one member at a time can be with the host, so nobody is queued there.
            let floor = floor_answer(
                offered,
                offered.map(|floor| FloorParameters { queueing: false, ..floor }),
            );
            cx.respond(
                to_host,
                AdHocGroupCallResponse::to(&self.request, Ok(MediaParameters { floor, ..answer })),
            );
        }
        if let Some(state) = self.floor_state.clone() {
            cx.send_floor(leg, state);
        }
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }

    /// A member's invitation has failed.
    pub(super) fn fail(&mut self, cx: &mut Context, now: Instant, leg: LegId, refusal: Refusal) {
        let Some(user) = self.remove(cx, leg) else { return };
        let backoff = self.asked.entry(user.clone()).or_default();
        tracing::debug!(call = %self.id, %leg, %user, %refusal, "a member has not joined");
        backoff.note_refusal(now, &refusal);
        let due = backoff.due();
        self.note_choice(cx, &user, due.is_some());
        self.timers.update(Timer::Invite(user), due);
        self.end_if_empty(cx, refusal);
    }

    /// A member's leg has ended. One who did not choose that is invited again.
    pub(super) fn leave(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        reason: ReleaseReason,
    ) {
        let was_joined = self.members.get(&leg).is_some_and(|member| member.joined);
        let Some(user) = self.remove(cx, leg) else { return };
        tracing::debug!(call = %self.id, %leg, %user, reason = reason.label(), "a member has left");
        if reason.is_involuntary() || reason == ReleaseReason::Migration || !was_joined {
            let backoff = self.asked.entry(user.clone()).or_default();
            backoff.note_loss(now);
            self.timers.update(Timer::Invite(user), backoff.due());
        } else if reason != ReleaseReason::NoLongerEligible {
            self.note_choice(cx, &user, false);
        }
        self.end_if_empty(cx, Refusal::Unreachable);
    }

    fn remove(&mut self, cx: &mut Context, leg: LegId) -> Option<McpttId> {
        cx.legs.remove(&leg);
        self.timers.stop(&Timer::Answer(leg));
        if let (Some(requester), Some(to_host)) =
            (self.requester.take_if(|requester| requester.leg == leg), self.to_host)
        {
            // The leg to the host stays, so the host would not free the floor by itself.
            cx.send_floor(to_host, Body::Release(requester.talker.user).into());
        }
        cx.outputs.push_back(Output::SpeechChanged(self.id));
        self.members.remove(&leg).map(|member| member.user.id)
    }

    /// With its last member, the leg leaves the call. If someone is still to be invited again, the
    /// host is told in a way that has it invite the leg again. A leg that has been answered for
    /// criteria stays, since they are evaluated for as long as the call lasts (10.19.3.2.7).
    fn end_if_empty(&mut self, cx: &mut Context, refusal: Refusal) {
        if !self.members.is_empty() || self.answered && matches!(self.wanted, Members::Matching(_))
        {
            return;
        }
        if self.asked.values().any(|backoff| backoff.due().is_some()) {
            let refusal = if refusal.is_temporary() { refusal } else { Refusal::Unreachable };
            self.leave_host(cx, ReleaseReason::NoAnswer, refusal);
        } else {
            self.leave_host(cx, ReleaseReason::LastParticipant, refusal);
        }
    }

    /// Ends the leg to the host: with `reason` if it has been answered, and otherwise with
    /// `refusal`.
    pub(super) fn leave_host(&mut self, cx: &mut Context, reason: ReleaseReason, refusal: Refusal) {
        let last = match self.answered {
            true => Flow::LeaveRequest(LeaveRequest::new(reason_for_host(reason))),
            false => Flow::CallResponse(AdHocGroupCallResponse::to(&self.request, Err(refusal))),
        };
        if let Some(to_host) = self.to_host {
            cx.close(to_host, last);
        }
        self.ended.get_or_insert(reason);
    }

    /// Sends each member a release request (10.6.2.4.1.2 step 3c).
    pub(super) fn release_members(
        &mut self,
        cx: &mut Context,
        user: Option<User>,
        reason: ReleaseReason,
    ) {
        let request = ReleaseRequest::new(user, Some(self.request.group.clone()), reason);
        for leg in mem::take(&mut self.members).into_keys() {
            cx.close(leg, Flow::ReleaseRequest(request.clone()));
        }
        self.ended.get_or_insert(reason);
    }
}
