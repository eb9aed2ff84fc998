//! Chat sessions (TS 24.379 10.1.2), whose members join by themselves and stay as long as they like.
//!
//! A session is not a call. While it is idle it has no initiator, and whoever joined it first is a
//! member like any other. A call begins inside it when a member declares an emergency or imminent
//! peril. If the group is not configured as a chat group, a call also begins when someone calls the
//! group or a radio talks on it. Whoever does that is the call's initiator, and the hang time and
//! the maximum duration count from then.

use std::time::Instant;

use super::{HostedCall, Origin, State, Timer, setup::indicator};
use crate::{
    LegId, McpttId, Urgency, floor,
    flow::{CallOptions, CallType, User},
    system::context::Context,
};

impl HostedCall {
    /// Whether this is a chat session with no call in it.
    pub(super) fn is_idle_session(&self) -> bool {
        self.request.options.chat && self.call_type.urgency() == Urgency::Normal
    }

    /// Whether an eligible user is invited. In a chat group, that takes an emergency or an imminent
    /// peril (10.1.2.4.1.1). The radios of a patched talkgroup cannot join, so they always are.
    pub(super) fn should_invite(&self, cx: &Context, user: &McpttId) -> bool {
        !self.is_idle_session() || cx.settings.proxy.as_ref() == Some(user)
    }

    /// Whether someone has joined the chat group by choice. Silence does not end the session then.
    pub(super) fn has_chat_members(&self, cx: &Context) -> bool {
        let is_patch = |user| cx.settings.proxy.as_ref() == Some(user);
        self.is_idle_session() && self.joined().any(|(_, member)| !is_patch(&member.user.id))
    }

    /// The request that opened the session has been answered. From now on its sender belongs to the
    /// session by their affiliation alone, as later joiners do.
    pub(super) fn note_first_joiner(&mut self, cx: &mut Context, now: Instant, user: &McpttId) {
        if let Some(member) = self.members.get_mut(user) {
            member.origin = Origin::Eligible;
        }
        // They may have ended their affiliation while they waited for the answer.
        self.reconcile_soon(now);
        if self.is_idle_session() {
            self.end_call_in_session(cx);
        }
    }

    /// Begins a call in the session. `initiator` is the member whose leg begins it, and `caller` is
    /// the user whom invitations name. The two differ if the member is a proxy.
    pub(super) fn begin_call_in_session(
        &mut self,
        cx: &mut Context,
        now: Instant,
        initiator: &McpttId,
        caller: User,
        mut options: CallOptions,
    ) {
        tracing::debug!(call = %self.id, caller = %caller.id, "a call begins in the session");
        cx.settings.profile(&caller.id).restrict(&mut options);
        self.request.options = CallOptions { chat: self.request.options.chat, ..options };
        self.request.caller = caller;
        self.initiator = Some(initiator.clone());
        self.caller_is_refused = false;
        if options.is_broadcast() {
            // If it is urgent as well, the upgrade follows.
            self.call_type = CallType::Broadcast;
            self.arbiter.begin_broadcast(now, indicator(self.call_type, true), initiator);
        }
        // T4 has been running while the session was idle, and may be about to expire.
        self.arbiter.restart_hang_time(now);
        self.review_subscribers(cx);
    }

    fn end_call_in_session(&mut self, cx: &mut Context) {
        self.initiator = None;
        self.request.options.location = None;
        self.review_subscribers(cx);
    }

    /// In a chat session the emergency or imminent peril is the call, so its initiator is always one
    /// of those who declare it. `user` has just changed the call type, on behalf of `by`.
    pub(super) fn follow_declarers(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        by: &User,
    ) {
        let still_declares = self.initiator.as_ref().is_some_and(|it| self.declarers.contains(it));
        if !self.request.options.chat || still_declares {
            return;
        }
        let Some(next) = self.declarers.get(user).or(self.declarers.first()).cloned() else {
            return self.end_call_in_session(cx);
        };
        let caller = match self.members.get(&next) {
            _ if next == *user => by.clone(),
            Some(member) => member.user.clone(),
            None => next.clone().into(),
        };
        self.begin_call_in_session(cx, now, &next, caller, CallOptions::default());
    }

    /// A client may take a group for a chat group although it is not configured as one. That must
    /// not keep its calls from the other members, so the session becomes a pre-arranged call as soon
    /// as someone calls the group, or a radio talks on it.
    pub(super) fn end_unconfigured_chat(&mut self, cx: &Context, now: Instant) {
        if self.is_unconfigured_chat(cx) {
            self.review_chat_members(now);
            self.request.options.chat = false;
            self.restart_duration(cx, now);
        }
    }

    fn is_unconfigured_chat(&self, cx: &Context) -> bool {
        self.request.options.chat && !cx.settings.chat_groups.contains(&self.group)
    }

    /// The radios of a talkgroup stay in a chat session, so their floor request is the only sign
    /// that they are calling the group.
    pub(super) fn note_talk_in_chat(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: &floor::Request,
    ) {
        if !self.is_unconfigured_chat(cx) {
            return;
        }
        let proxy = cx.party(leg).and_then(|party| cx.settings.proxy_of(party));
        let Some(proxy) = proxy.filter(|proxy| self.by_leg.get(&leg) == Some(proxy)).cloned()
        else {
            return;
        };
        if self.is_idle_session() {
            let functional_alias = request.functional_alias.clone();
            let claimed = request.user.clone().map(|id| User { id, functional_alias });
            let talker = claimed.and_then(|claimed| cx.behind_proxy(&proxy, &claimed));
            let talker = talker.unwrap_or_else(|| proxy.clone().into());
            // A radio that may not start calls is heard by those who have joined, and calls nobody.
            if !cx.settings.profile(&talker.id).may_initiate {
                return;
            }
            self.begin_call_in_session(cx, now, &proxy, talker, CallOptions::default());
        }
        self.end_unconfigured_chat(cx, now);
    }

    /// Those who left a chat group earlier are called to its emergency like all other members.
    /// Those who missed the emergency are no longer tried once it is over.
    pub(super) fn review_chat_members(&mut self, now: Instant) {
        if self.request.options.chat {
            self.members.retain(|_, member| {
                member.is_lost || !matches!(member.state, State::Left | State::Absent)
            });
            self.roster_changed = true;
            self.timers.set(Timer::Reconcile, now);
        }
    }
}
