//! Subscriptions of clients to their own state, and of peers to their users' part in a group or an
//! alias of this node (TS 24.379 9.2.2.2.4, 9.2.2.3.4, 9A.2.2.2.4, 9A.2.2.3.4, 7.3.6).

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{
    McpttId,
    flow::Refusal,
    system::{Entity, Party},
    wire::{Pidf, PocSettings},
};
use sip_ua::{Content, Incoming, Response, SubscriptionId};

use crate::node::iwf1::{
    Context, Iwf1,
    codec::{
        self, Bodies,
        presence::{self, Resource, SETTINGS, Topic},
    },
};

#[derive(Debug)]
struct Subscription {
    id: SubscriptionId,
    subscriber: Party,
    /// The last document that was sent, without its `p-id`. An equal one is not sent again.
    sent: Document,
    /// The last `p-id` that was sent. A peer that repeats its publication is not notified each
    /// time.
    p_id: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
enum Document {
    Presence(Pidf),
    Settings(PocSettings),
}

/// Only one party can subscribe to a resource: its user, or the peer that serves them. A new
/// subscription therefore replaces the earlier one, which its subscriber must have lost.
#[derive(Debug, Default)]
pub(super) struct Notifier {
    subscriptions: BTreeMap<Resource, Subscription>,
    by_id: BTreeMap<SubscriptionId, Resource>,
}

impl Notifier {
    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    fn resources_of(&self, user: &McpttId) -> Vec<Resource> {
        // `Topic::Settings` is the lowest topic, so this range begins at the first resource of
        // `user`.
        let from_first = self.subscriptions.range((user.clone(), Topic::Settings)..);
        from_first.map(|(key, _)| key).take_while(|(other, _)| other == user).cloned().collect()
    }

    fn remove(&mut self, resource: &Resource) -> Option<SubscriptionId> {
        let id = self.subscriptions.remove(resource)?.id;
        self.by_id.remove(&id);
        Some(id)
    }

    pub(super) fn handle_end(&mut self, id: SubscriptionId) {
        if let Some(resource) = self.by_id.remove(&id) {
            self.subscriptions.remove(&resource);
        }
    }
}

impl Iwf1 {
    /// A SUBSCRIBE to the presence or the poc-settings event package.
    pub(in crate::node::iwf1) fn handle_presence_subscribe(
        &mut self,
        cx: &mut Context<'_>,
        from: Party,
        incoming: &Incoming,
    ) -> Result<(), Refusal> {
        let bodies = Bodies::read(&incoming.request)?;
        let resource = match &from {
            Party::User(user) => {
                self.check_own(user, &bodies)?;
                self.clients.handle_client_id(user, bodies.info.client_id.as_ref());
                match incoming.request.event_package() == Some(SETTINGS) {
                    true => (user.clone(), Topic::Settings),
                    false => (user.clone(), Topic::All(presence::read_kind(&bodies))),
                }
            }
            Party::Peer(_) => Self::resource_for_peer(cx, &from, &bodies)?,
        };
        let sent = self.document(cx, &from, &resource);
        let content = self.notification(sent.clone(), None);
        let id =
            self.endpoint.accept_subscription(cx.now, incoming.id, Response::new(200), content);
        // A SUBSCRIBE with Expires 0 only fetches the state, and has ended with its first NOTIFY.
        let lasts = incoming.request.expires().is_none_or(|expires| !expires.is_zero());
        let Some(id) = id.filter(|_| lasts) else { return Ok(()) };
        tracing::debug!(user = %resource.0, topic = ?resource.1, "SUBSCRIBE accepted");
        let notifier = &mut self.presence.notifier;
        if let Some(earlier) = notifier.remove(&resource) {
            self.endpoint.end_subscription(cx.now, earlier, Content::new());
        }
        notifier.by_id.insert(id, resource.clone());
        notifier
            .subscriptions
            .insert(resource, Subscription { id, subscriber: from, sent, p_id: None });
        Ok(())
    }

    /// What a peer subscribes to. Its request does not say whether the URI is a group or an alias,
    /// so it is taken for an alias if this node has one of that name.
    fn resource_for_peer(
        cx: &Context<'_>,
        from: &Party,
        bodies: &Bodies,
    ) -> Result<Resource, Refusal> {
        let user = bodies.acting_user(None)?.id;
        let as_group = bodies.request_uri()?.map(Entity::Group);
        let group = as_group.ok_or_else(|| codec::missing("mcptt-request-uri"))?;
        let alias = bodies.request_uri()?.map(Entity::Alias);
        let entity = match alias.filter(|alias| cx.procedures.lists(from, &user, alias).is_ok()) {
            Some(alias) => alias,
            None => cx.procedures.lists(from, &user, &group).map(|_| group)?,
        };
        Ok((user, Topic::One(entity)))
    }

    /// The current state of `resource`.
    fn document(&self, cx: &Context<'_>, subscriber: &Party, resource: &Resource) -> Document {
        let (user, topic) = resource;
        Document::Presence(match topic {
            Topic::Settings => {
                return Document::Settings(self.clients.service_settings(cx.now, user));
            }
            Topic::All(kind) => {
                let client = self.clients.client_id(user);
                presence::write_status(user, *kind, &client, cx.procedures.presence(user))
            }
            Topic::One(entity) => {
                let is_listed = cx.procedures.lists(subscriber, user, entity) == Ok(true);
                // A listed user needs a client ID in the document, even if the peer has published none.
                let derived = [self.clients.client_id(user)];
                let clients = match self.presence.compositor.clients(resource) {
                    _ if !is_listed => &[],
                    [] => &derived[..],
                    published => published,
                };
                presence::write_listing(user, entity, clients)
            }
        })
    }

    fn notification(&self, document: Document, p_id: Option<String>) -> Content {
        let mut bodies = Bodies::default();
        match document {
            Document::Presence(pidf) => bodies.presence.insert(pidf).p_id = p_id,
            Document::Settings(settings) => bodies.settings = Some(settings),
        }
        self.asserted().with_parts(bodies.into_parts())
    }

    /// Notifies the subscribers of whatever has changed for `user`.
    pub(crate) fn notify_presence(&mut self, cx: &Context<'_>, user: &McpttId) {
        for resource in self.presence.notifier.resources_of(user) {
            self.notify_of(cx, &resource, None);
        }
    }

    /// Notifies the subscriber of `resource` if its state has changed, or if `p_id` is that of a
    /// new publication. The publisher waits for a NOTIFY with its `p-id` even if nothing has
    /// changed.
    pub(in crate::node::iwf1) fn notify_of(
        &mut self,
        cx: &Context<'_>,
        resource: &Resource,
        p_id: Option<String>,
    ) {
        let Some(before) = self.presence.notifier.subscriptions.get(resource) else { return };
        let document = self.document(cx, &before.subscriber, resource);
        if document == before.sent && (p_id.is_none() || p_id == before.p_id) {
            return;
        }
        tracing::debug!(user = %resource.0, topic = ?resource.1, "NOTIFY sent");
        let content = self.notification(document.clone(), p_id.clone());
        if let Some(subscription) = self.presence.notifier.subscriptions.get_mut(resource) {
            (subscription.sent, subscription.p_id) = (document, p_id);
            self.endpoint.notify(cx.now, subscription.id, content);
        }
    }

    /// A refresh is answered with the whole state (RFC 6665 4.2.1.2).
    pub(in crate::node::iwf1) fn notify_presence_again(
        &mut self,
        cx: &Context<'_>,
        id: SubscriptionId,
    ) {
        let notifier = &self.presence.notifier;
        if let Some((resource, subscription)) =
            notifier.by_id.get(&id).and_then(|it| notifier.subscriptions.get_key_value(it))
        {
            let document = self.document(cx, &subscription.subscriber, resource);
            self.endpoint.notify(cx.now, id, self.notification(document, None));
        }
    }

    /// Ends the subscriptions to the state of a user who is no longer registered.
    pub(in crate::node::iwf1) fn end_presence_subscriptions(
        &mut self,
        now: Instant,
        user: &McpttId,
    ) {
        for resource in self.presence.notifier.resources_of(user) {
            if let Some(id) = self.presence.notifier.remove(&resource) {
                self.endpoint.end_subscription(now, id, Content::new());
            }
        }
    }
}
