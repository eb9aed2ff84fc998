//! Affiliations, functional aliases and service settings, by PUBLISH, SUBSCRIBE and NOTIFY.
//!
//! Towards its clients, and towards the peers whose users are in its groups, the node keeps the
//! state and notifies of it. Towards the peers that own its users' groups and aliases, it publishes
//! and subscribes.

mod compositor;
mod notifier;
mod publisher;

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{McpttId, flow::AnswerMode};
use uuid::Uuid;

use self::{compositor::Compositor, notifier::Notifier, publisher::Publisher};
use super::{Iwf1, codec::presence::Topic};

#[derive(Debug, Default)]
pub(super) struct Presence {
    compositor: Compositor,
    notifier: Notifier,
    publisher: Publisher,
    /// The MCPTT client ID that each client has given.
    client_ids: BTreeMap<McpttId, String>,
}

/// A client ID that stays the same for `user`, whichever run of whichever node asks.
pub(super) fn derived_client_id(user: &McpttId) -> String {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, user.as_str().as_bytes()).urn().to_string()
}

impl Presence {
    /// A host knows a user by the client ID of their affiliation, so a radio needs one too.
    pub(super) fn client_id(&self, user: &McpttId) -> String {
        self.client_ids.get(user).cloned().unwrap_or_else(|| derived_client_id(user))
    }

    pub(super) fn note_client_id(&mut self, user: &McpttId, id: Option<&String>) {
        if let Some(id) = id.filter(|id| (1..=MAX_ID_LENGTH).contains(&id.len())) {
            self.client_ids.insert(user.clone(), id.clone());
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.compositor.poll_timeout()
    }

    /// The subscriptions that stand for as long as their affiliations, and not for a call.
    #[cfg(test)]
    pub(super) fn subscriptions(&self) -> usize {
        self.notifier.len() + self.publisher.subscriptions()
    }
}

/// Of a client ID or a `p-id` that is kept in order to be repeated.
const MAX_ID_LENGTH: usize = 512;

impl Iwf1 {
    /// How a client is to answer an invitation. It rings if its user or the caller wants that
    /// (TS 24.379 11.1.1.3.2).
    pub(super) fn answer_mode(
        &self,
        now: Instant,
        user: &McpttId,
        asked: Option<AnswerMode>,
    ) -> Option<AnswerMode> {
        self.presence.compositor.settings(now, user).answer_mode.max(asked)
    }

    /// A client that is no longer registered has no settings, and nobody to notify.
    pub(super) fn forget_client(&mut self, now: Instant, user: &McpttId) {
        self.presence.compositor.remove(&(user.clone(), Topic::Settings));
        self.end_presence_subscriptions(now, user);
        self.locations.forget(user);
    }
}
