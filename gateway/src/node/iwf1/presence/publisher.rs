//! PUBLISH to the peer that owns a group or a functional alias (RFC 3903 4), and the subscription
//! by which that peer says what has come of it (TS 24.379 9.2.2.2.6-7, 9A.2.2.2.6-7).

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{
    McpttId,
    flow::Message,
    system::{Entity, Party},
    wire::Pidf,
};
use rand::Rng;
use sip_ua::{Content, Method, Request, Response, SubscriptionEnd, SubscriptionId};

use crate::node::iwf1::{
    Context, Iwf1,
    codec::{
        Bodies,
        message::MAX_EXPIRES,
        presence::{self, PRESENCE},
    },
    psi::Function,
};

/// A local user, and a group or alias of a peer.
type Key = (McpttId, Entity);

/// Our subscription to the owner's view of one publication.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Subscription {
    None,
    Active {
        id: SubscriptionId,
        /// The latest notification has left the user out.
        is_unlisted: bool,
    },
    /// The owner does not support these subscriptions, so only its responses to PUBLISH count.
    Refused,
}

#[derive(Debug)]
struct Publication {
    /// It stays the same when the publication is repeated, so that the owner need not notify again.
    p_id: String,
    /// The owner's SIP-ETag.
    tag: Option<String>,
    subscription: Subscription,
}

#[derive(Debug, Default)]
pub(super) struct Publisher {
    publications: BTreeMap<Key, Publication>,
    by_subscription: BTreeMap<SubscriptionId, Key>,
}

impl Publisher {
    pub(super) fn subscriptions(&self) -> usize {
        self.by_subscription.len()
    }
}

impl Iwf1 {
    /// The header fields and bodies of the PUBLISH with which `user` asks for `entity`, or gives it up.
    pub(in crate::node::iwf1) fn write_publication(
        &mut self,
        user: &McpttId,
        entity: &Entity,
        wanted: bool,
    ) -> Content {
        let mut bodies = presence::write_request(user, entity, &self.clients.client_id(user));
        let entry = self.presence.publisher.publications.entry((user.clone(), entity.clone()));
        let publication = entry.or_insert_with(|| Publication {
            p_id: format!("{:016x}", self.random.random::<u64>()),
            tag: None,
            subscription: Subscription::None,
        });
        // A withdrawal has a `p-id` of its own, so that its NOTIFY can be told from the request's.
        if let Some(pidf) = &mut bodies.presence {
            pidf.p_id = Some(format!("{}{}", publication.p_id, if wanted { "" } else { "-end" }));
        }
        let content = Content::new()
            .with_header("Event", PRESENCE)
            .with_header("Expires", if wanted { MAX_EXPIRES } else { 0 })
            .with_parts(bodies.into_parts());
        match &publication.tag {
            Some(tag) => content.with_header("SIP-If-Match", tag),
            None => content,
        }
    }

    /// Takes the response to `sent`, if that was a publication. `None` means that it could not be
    /// sent.
    ///
    /// Returns true if it is to be sent again at once without its entity tag, because the owner has
    /// lost the publication that it was to replace (RFC 3903 5).
    pub(in crate::node::iwf1) fn handle_publish_response(
        &mut self,
        now: Instant,
        owner: &Party,
        sent: &Message,
        response: Option<&Response>,
    ) -> bool {
        let Some((user, entity, wanted)) = Entity::requested_by(sent) else { return false };
        let key = (user.clone(), entity);
        let Some(publication) = self.presence.publisher.publications.get_mut(&key) else {
            return false;
        };
        if response.is_some_and(|it| it.status() == 412) && publication.tag.take().is_some() {
            tracing::debug!(%user, of = %key.1, "the owner has lost the publication");
            self.drop_subscription(now, &key);
            return true;
        }
        match response.filter(|response| response.is_success()) {
            _ if !wanted => {
                self.drop_subscription(now, &key);
                self.presence.publisher.publications.remove(&key);
            }
            Some(success) => {
                publication.tag = success.header("SIP-ETag").map(str::to_owned);
                // If the last NOTIFY left the user out, we subscribe afresh. The owner may have
                // restarted since, and would then never notify on the old subscription again.
                if let Subscription::None | Subscription::Active { is_unlisted: true, .. } =
                    publication.subscription
                {
                    self.drop_subscription(now, &key);
                    self.subscribe_to_owner(now, owner, key);
                }
            }
            None => {}
        }
        false
    }

    fn drop_subscription(&mut self, now: Instant, key: &Key) {
        let publisher = &mut self.presence.publisher;
        let Some(publication) = publisher.publications.get_mut(key) else { return };
        if let Subscription::Active { id, .. } =
            std::mem::replace(&mut publication.subscription, Subscription::None)
        {
            publisher.by_subscription.remove(&id);
            self.endpoint.unsubscribe(now, id);
        }
    }

    /// Subscribes to the result of a publication. These subscriptions may take only half of the
    /// node's limit, so that clients and peers can still subscribe. Beyond that, only the owner's
    /// responses to PUBLISH count.
    fn subscribe_to_owner(&mut self, now: Instant, owner: &Party, key: Key) {
        let has_room =
            self.presence.publisher.subscriptions() < self.settings.limits.subscriptions / 2;
        if !has_room || self.settings.client.is_some() {
            return;
        }
        let Ok((request, target)) =
            self.request_for(owner, Function::Controlling, Method::Subscribe)
        else {
            return;
        };
        let request = request
            .with_header("Event", PRESENCE)
            .with_header("Accept", Pidf::CONTENT_TYPE)
            .with_header("Expires", MAX_EXPIRES)
            .with_parts(presence::write_subscription(&key.0, &key.1).into_parts());
        tracing::debug!(user = %key.0, of = %key.1, "subscribing at the owner");
        let id = self.endpoint.subscribe(now, request, target);
        let publisher = &mut self.presence.publisher;
        if let Some(publication) = publisher.publications.get_mut(&key) {
            publication.subscription = Subscription::Active { id, is_unlisted: false };
        }
        publisher.by_subscription.insert(id, key);
    }

    pub(in crate::node::iwf1) fn handle_presence_notify(
        &mut self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        notify: &Request,
    ) {
        let publisher = &mut self.presence.publisher;
        let Some(key @ (user, entity)) = publisher.by_subscription.get(&id) else { return };
        let Some(pidf) = Bodies::read(notify).ok().and_then(|bodies| bodies.presence) else {
            return;
        };
        let listed = presence::lists(&pidf, user);
        tracing::debug!(%user, of = %entity, listed, "NOTIFY from the owner");
        if let Some(publication) = publisher.publications.get_mut(key) {
            publication.subscription = Subscription::Active { id, is_unlisted: !listed };
        }
        cx.procedures.handle_owner_notification(cx.now, user, entity, Some(listed));
    }

    /// A subscription has ended, in either role. One of ours is made again after the next
    /// publication, unless the owner has refused it for good.
    pub(in crate::node::iwf1) fn handle_presence_end(
        &mut self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        cause: &SubscriptionEnd,
    ) {
        self.presence.notifier.handle_end(id);
        let publisher = &mut self.presence.publisher;
        let Some(key) = publisher.by_subscription.remove(&id) else { return };
        // These statuses would be the same next time. A timeout, 480 to 487 and most 5xx may not
        // be.
        let is_refused = matches!(cause, SubscriptionEnd::Rejected(response)
            if matches!(response.status(), 400..=407 | 409..=479 | 488 | 489 | 501 | 600..));
        if let Some(publication) = publisher.publications.get_mut(&key) {
            publication.subscription =
                if is_refused { Subscription::Refused } else { Subscription::None };
        }
        tracing::debug!(user = %key.0, of = %key.1, is_refused, "the subscription at the owner has ended");
        // The last notification stands until the next subscription brings another. Only an owner
        // that will not notify at all is taken at its answers to the publications.
        if is_refused {
            cx.procedures.handle_owner_notification(cx.now, &key.0, &key.1, None);
        }
    }
}
