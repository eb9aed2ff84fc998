//! Telling the initiator, the participants and subscribers what has changed.

use std::mem;

use super::{HostedCall, Member, State};
use crate::{
    LegId, McpttId, Urgency,
    flow::{
        AdHocGroupCallNotify, CriteriaUpdate, Flow, InProgress, LeaveRequest, Message,
        ParticipantStatus, PreconfiguredGroupUpdate, Refusal, ReleaseReason, Roster, SessionType,
        User,
    },
    system::context::Context,
};

impl HostedCall {
    /// Tells the initiator of an ad hoc call, if they are in it.
    fn notify(&self, cx: &mut Context, fill: impl FnOnce(&mut AdHocGroupCallNotify)) {
        if let (SessionType::AdHoc, Some(leg)) = (self.session_type(), self.initiators_leg()) {
            let mut notify = AdHocGroupCallNotify::new(self.group.clone());
            fill(&mut notify);
            cx.send(leg, Flow::Notify(notify));
        }
    }

    pub(super) fn announce_joining(&self, cx: &mut Context, user: McpttId) {
        tracing::info!(call = %self.id, %user, "joined");
        if !self.is_initiator(&user) {
            self.notify(cx, |notify| notify.joined.push(user));
        }
    }

    pub(super) fn announce_leaving(&self, cx: &mut Context, user: McpttId, reason: ReleaseReason) {
        tracing::info!(call = %self.id, %user, reason = reason.label(), "left");
        self.notify(cx, |notify| notify.left.push(user));
    }

    /// TS 23.280 10.16.7.2.1. An initiator who is still calling is told once they are answered.
    pub(super) fn report_redirections(&mut self, cx: &mut Context) {
        if self.calling().is_some() {
            return;
        }
        let redirections = mem::take(&mut self.redirections);
        if let Some(leg) = self.initiators_leg() {
            for notify in redirections {
                cx.send(leg, Flow::Redirection(notify));
            }
        }
    }

    /// Once no invitation is open, tells the initiator who is missing (TS 23.283 10.17.3.5 step 6).
    pub(super) fn report_failures(&mut self, cx: &mut Context) {
        if self.failures.is_empty() || self.members.values().any(Member::is_awaited) {
            return;
        }
        let mut missing: Vec<_> =
            mem::take(&mut self.failures).into_iter().map(|(user, _)| user).collect();
        // Some may have accepted a later invitation meanwhile.
        missing.retain(|user| !matches!(self.state_of(user), Some(State::Joined(_))));
        if !cx.settings.policy.notify_of_lmr_users {
            missing.retain(|user| !cx.is_lmr_user(user));
        }
        if !missing.is_empty() {
            self.notify(cx, |notify| notify.not_acknowledged = missing);
        }
    }

    /// Who must hear of a change to the call. That includes an invitee who has yet to answer,
    /// since the invitation is out of date.
    pub(super) fn legs_to_notify(&self) -> impl Iterator<Item = (LegId, &Member)> {
        let told =
            self.members.values().filter(|member| !matches!(member.state, State::Calling(_)));
        told.filter_map(|member| Some((member.state.leg()?, member)))
    }

    /// Tells the participants of a new pre-configured group. `except` has the requester, who is
    /// told in the response, and those about to be removed.
    pub(super) fn announce_preconfigured_group(&self, cx: &mut Context, except: &[McpttId]) {
        let Some(preconfigured) = &self.preconfigured_group else { return };
        let requester = self.awaited_criteria.as_ref().map(|awaited| awaited.leg);
        let others = self.legs_to_notify().filter(|&(leg, _)| Some(leg) != requester);
        for (leg, member) in others.filter(|(_, member)| !except.contains(&member.user.id)) {
            let update = PreconfiguredGroupUpdate::new(
                member.user.clone(),
                self.group.clone(),
                preconfigured.clone(),
            );
            cx.send(leg, Flow::PreconfiguredGroupUpdate(update));
        }
    }

    /// Tells the participants of new criteria. `except` has the requester, and those about to be
    /// removed.
    pub(super) fn announce_criteria(&self, cx: &mut Context, except: &[McpttId]) {
        let Some(selection) = cx.selections.get(&self.group) else { return };
        let update = CriteriaUpdate::new(self.group.clone(), selection.shown.clone());
        for (leg, _) in
            self.legs_to_notify().filter(|(_, member)| !except.contains(&member.user.id))
        {
            cx.send(leg, Flow::CriteriaUpdate(update.clone()));
        }
    }

    /// TS 24.379 6.3.3.1.11: the affiliated members who are not in the call of a pre-arranged group
    /// are told by message that its emergency or imminent peril has begun or ended.
    pub(super) fn announce_in_progress(&self, cx: &mut Context, by: &User, before: Urgency) {
        let now = self.call_type.urgency();
        let state = InProgress::new(by.clone(), self.group.clone(), now.max(before), now >= before);
        self.notify_members_outside(cx, state, Some(&by.id));
    }

    /// Tells the members that the group's emergency or imminent peril has ended with its call. A
    /// standard client keeps that state for the group, and would go on showing it (TS 24.379 4.6,
    /// 6.3.3.1.16).
    pub(super) fn announce_end_of_urgency(&self, cx: &mut Context) {
        let urgency = self.call_type.urgency();
        if let (Some(by), true) = (&cx.settings.proxy, urgency > Urgency::Normal) {
            let state = InProgress::new(by.clone().into(), self.group.clone(), urgency, false);
            self.notify_members_outside(cx, state, None);
        }
    }

    fn notify_members_outside(&self, cx: &mut Context, state: InProgress, but: Option<&McpttId>) {
        let affiliated = cx.affiliated.get(&self.group).into_iter().flatten();
        let outside = affiliated.filter(|user| self.state_of(user).and_then(State::leg).is_none());
        for user in outside.filter(|user| Some(*user) != but).cloned().collect::<Vec<_>>() {
            let state = InProgress { target: Some(user.clone()), ..state.clone() };
            cx.send_towards(&user, Message::InProgress(state));
        }
    }

    /// TS 24.379 10.1.3.4. A user has one subscription; a new one replaces it.
    pub(super) fn subscribe(&mut self, cx: &mut Context, leg: LegId, user: McpttId) {
        if let Err(refusal) = self.authorise_subscriber(cx, &user) {
            return cx.close(leg, Flow::SubscribeResponse(Err(refusal)));
        }
        if let Some(old) = self.subscription_of.insert(user.clone(), leg) {
            self.subscribers.remove(&old);
            cx.close(old, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::ConnectionLost)));
        }
        self.subscribers.insert(leg, user);
        cx.send(leg, Flow::SubscribeResponse(Ok(())));
        cx.send(leg, Flow::Roster(self.roster()));
    }

    fn authorise_subscriber(&self, cx: &Context, user: &McpttId) -> Result<(), Refusal> {
        if self.request.options.is_broadcast() {
            Err(Refusal::BroadcastSubscription)
        } else if !self.is_initiator(user) && !self.profile_of(cx, user).may_subscribe {
            Err(Refusal::MayNotSubscribe)
        } else {
            Ok(())
        }
    }

    /// Ends the subscriptions that would be refused now that the initiator has changed.
    pub(super) fn review_subscribers(&mut self, cx: &mut Context) {
        for (leg, user) in self.subscribers.clone() {
            if self.authorise_subscriber(cx, &user).is_err() {
                self.subscribers.remove(&leg);
                self.subscription_of.remove(&user);
                let request = LeaveRequest::new(ReleaseReason::NoLongerEligible);
                cx.close(leg, Flow::LeaveRequest(request));
            }
        }
    }

    pub(super) fn send_roster(&self, cx: &mut Context) {
        for &leg in self.subscribers.keys() {
            cx.send(leg, Flow::Roster(self.roster()));
        }
    }

    fn roster(&self) -> Roster {
        let status = |state: &State| match state {
            State::Invited(_) => ParticipantStatus::Invited,
            State::Calling(_) | State::Accepted(..) | State::Joined(_) => ParticipantStatus::Joined,
            State::Migrating { .. } | State::Left | State::Removed => ParticipantStatus::Left,
            State::Absent => ParticipantStatus::NotAcknowledged,
        };
        let users =
            self.members.values().map(|member| (member.user.clone(), status(&member.state)));
        Roster::new(self.group.clone(), users.collect())
    }
}
