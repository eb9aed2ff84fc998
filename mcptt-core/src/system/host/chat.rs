//! Chat groups (TS 24.379 10.1.2), whose members join by themselves and stay for as long as they like.

use std::time::Instant;

use super::{HostedCall, State, Timer};
use crate::{LegId, McpttId, Urgency, system::context::Context};

impl HostedCall {
    /// Whether this is the session of a chat group, with no emergency or imminent peril.
    pub(super) fn is_quiet_chat(&self) -> bool {
        self.request.options.chat && self.call_type.urgency() == Urgency::Normal
    }

    /// Whether an eligible user is invited. In a chat group, that takes an emergency or an imminent
    /// peril (10.1.2.4.1.1). The radios of a patched talkgroup cannot join, so they always are.
    pub(super) fn is_called_in(&self, cx: &Context, user: &McpttId) -> bool {
        !self.is_quiet_chat() || cx.settings.proxy.as_ref() == Some(user)
    }

    /// Whether someone has joined the chat group by choice. Silence does not end the session then.
    pub(super) fn has_chat_members(&self, cx: &Context) -> bool {
        let is_patch = |user| cx.settings.proxy.as_ref() == Some(user);
        self.is_quiet_chat() && self.joined().any(|(_, member)| !is_patch(&member.user.id))
    }

    /// A client may take a group for a chat group although it is not configured as one. That must
    /// not keep its calls from the other members, so the session becomes a pre-arranged call as soon
    /// as someone calls the group, or a radio talks on it.
    pub(super) fn end_unconfigured_chat(&mut self, cx: &Context, now: Instant) {
        if self.request.options.chat && !cx.settings.chat_groups.contains(&self.group) {
            self.review_chat_members(now);
            self.request.options.chat = false;
            self.restart_duration(cx, now);
        }
    }

    /// The radios of a talkgroup stay in a chat session, so their talk is all that shows a call.
    pub(super) fn note_talk_in_chat(&mut self, cx: &Context, now: Instant, leg: LegId) {
        let proxy = cx.party(leg).and_then(|party| cx.settings.proxy_of(party));
        if self.request.options.chat && proxy.is_some() && self.by_leg.get(&leg) == proxy {
            self.end_unconfigured_chat(cx, now);
        }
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
