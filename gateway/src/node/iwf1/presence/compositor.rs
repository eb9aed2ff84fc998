//! PUBLISH as it arrives.
//!
//! For the presence event package, this is the event state compositor of RFC 3903 6. Clients
//! publish all their affiliations or aliases, and peers publish one user's part in one group or
//! alias. Either becomes a [`Message`] for the procedures, which keep that state, so little more
//! than the entity tag is kept here. Service settings are read here, and kept by
//! [`Clients`](crate::node::clients::Clients).

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mcptt_core::{
    McpttId,
    flow::{Message, Refusal},
    system::Party,
};
use rand::Rng;
use sip_ua::{Incoming, Request, Response};

use crate::node::iwf1::{
    Context, Iwf1,
    codec::{
        Bodies,
        message::MAX_EXPIRES,
        presence::{self, PRESENCE, Resource, SETTINGS, Topic},
    },
    refusal::Denied,
};

/// The only lifetime that a presence publication may have. It is 136 years, so none has a timer.
const LIFETIME: Duration = Duration::from_secs(MAX_EXPIRES as u64);
/// The most client IDs that are kept for one user in one group.
const MAX_CLIENTS: usize = 16;
/// The longest client ID or `p-id` that is kept in order to be repeated in a NOTIFY.
const MAX_ID_LENGTH: usize = 512;

#[derive(Debug)]
struct Publication {
    from: Party,
    /// Its SIP-ETag, which each refresh and modification replaces.
    tag: String,
    /// The client IDs that a peer has named for its user.
    clients: Vec<String>,
}

/// There is one publication for each resource: a user has one client here, and one serving system.
#[derive(Debug, Default)]
pub(super) struct Compositor {
    publications: BTreeMap<Resource, Publication>,
    by_tag: BTreeMap<String, Resource>,
}

impl Compositor {
    /// The client IDs in the publication of `resource`.
    pub(super) fn clients(&self, resource: &Resource) -> &[String] {
        self.publications.get(resource).map_or(&[], |publication| &publication.clients)
    }

    fn remove(&mut self, resource: &Resource) {
        if let Some(publication) = self.publications.remove(resource) {
            self.by_tag.remove(&publication.tag);
        }
    }

    fn insert(&mut self, resource: Resource, publication: Publication) {
        self.by_tag.insert(publication.tag.clone(), resource.clone());
        self.publications.insert(resource, publication);
    }

    /// The publication that `request` refreshes, modifies or removes, if it names one. A tag that is
    /// unknown, or is another party's, gets 412 (RFC 3903 6, step 3).
    fn find(&self, from: &Party, request: &Request) -> Result<Option<Resource>, Denied> {
        let Some(tag) = request.header("SIP-If-Match") else { return Ok(None) };
        let is_senders = |resource: &&Resource| {
            self.publications.get(resource).is_some_and(|publication| publication.from == *from)
        };
        match self.by_tag.get(tag.trim()).filter(is_senders) {
            Some(resource) => Ok(Some(resource.clone())),
            None => Err(Denied::Retry(Response::new(412))),
        }
    }
}

fn has_document(bodies: &Bodies) -> bool {
    bodies.presence.is_some() || bodies.settings.is_some()
}

/// The `p-id`, by which the publisher recognises the NOTIFY that its PUBLISH has caused.
fn p_id(bodies: Bodies) -> Option<String> {
    bodies.presence?.p_id.filter(|id| id.len() <= MAX_ID_LENGTH)
}

impl Iwf1 {
    /// Sends the 200 itself, because that must go before the NOTIFY which the PUBLISH causes.
    pub(in crate::node::iwf1) fn handle_publish(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        match (incoming.request.event_package(), from) {
            (Some(SETTINGS), Party::User(user)) => self.publish_settings(cx, user, incoming),
            (Some(PRESENCE), _) => self.publish_presence(cx, from, incoming),
            _ => Err(Self::bad_event()),
        }
    }

    /// TS 24.379 7.3.3, 7.3.4. The digest has authenticated the user, so no access token is read.
    fn publish_settings(
        &mut self,
        cx: &Context<'_>,
        user: &McpttId,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let request = &incoming.request;
        if !self.clients.matches_service_settings(cx.now, user, request) {
            return Err(Denied::Retry(Response::new(412)));
        }
        let bodies = Bodies::read(request)?;
        self.check_follow_up_limits(cx.now, &Party::User(user.clone()))?;
        // A tag without a document refreshes or removes. A first PUBLISH without one sets defaults.
        let document = if request.header("SIP-If-Match").is_some() && !has_document(&bodies) {
            None
        } else {
            self.check_own(user, &bodies)?;
            let settings = bodies.settings.clone().unwrap_or_default();
            let client_id = bodies.info.client_id.as_ref().or(settings.client_id.as_ref());
            self.clients.handle_client_id(user, client_id);
            Some(settings)
        };
        let tag = self.new_entity_tag();
        let granted =
            self.clients.handle_service_settings(cx.now, user, request, document, tag.clone());
        self.accept_publish(cx.now, incoming, granted, &tag);
        self.notify_of(cx, &(user.clone(), Topic::Settings), p_id(bodies));
        Ok(())
    }

    fn publish_presence(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let request = &incoming.request;
        let expires = request.expires().unwrap_or(LIFETIME).min(LIFETIME);
        let is_removal = expires.is_zero();
        let matched = self.presence.compositor.find(from, request)?;
        // An affiliation lasts until it is withdrawn, so nothing shorter may be asked for
        // (TS 24.379 9.2.2.3.3).
        if !is_removal && expires < LIFETIME {
            return Err(Denied::Retry(Response::new(423).with_header("Min-Expires", MAX_EXPIRES)));
        }
        let bodies = Bodies::read(request)?;
        self.check_follow_up_limits(cx.now, from)?;
        let (resource, clients) = match matched {
            // A tag without a document refreshes or removes what was published before.
            Some(resource) if !has_document(&bodies) => {
                let (user, topic) = &resource;
                if is_removal && let Some(withdrawal) = topic.withdrawal(user) {
                    cx.procedures.handle_message(cx.now, from, withdrawal)?;
                }
                let clients = self.presence.compositor.clients(&resource).to_vec();
                (resource, clients)
            }
            _ => self.deliver_presence(cx, from, &bodies, !is_removal)?,
        };
        tracing::debug!(user = %resource.0, topic = ?resource.1, is_removal, "PUBLISH accepted");

        let tag = self.new_entity_tag();
        self.accept_publish(cx.now, incoming, expires, &tag);
        self.presence.compositor.remove(&resource);
        if !is_removal {
            let publication = Publication { from: from.clone(), tag, clients };
            self.presence.compositor.insert(resource.clone(), publication);
        }
        self.notify_of(cx, &resource, p_id(bodies));
        Ok(())
    }

    /// Gives a presence document to the procedures. Returns what it is about, and its client IDs.
    fn deliver_presence(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        bodies: &Bodies,
        lasting: bool,
    ) -> Result<(Resource, Vec<String>), Refusal> {
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        let message = presence::read_publish(bodies, lasting, sender)?;
        let (user, topic) = Topic::of(&message).ok_or(Refusal::UnsupportedSession)?;
        let user = user.or(sender).ok_or(Refusal::ForeignDomain)?.clone();
        if let Message::Affiliations(_) | Message::Aliases(_) = message {
            self.check_own(&user, bodies)?;
            // In a client's document, the ID of the tuple is the client ID.
            let tuple = bodies.presence.as_ref().and_then(|pidf| pidf.tuples.first());
            self.clients.handle_client_id(&user, tuple.map(|tuple| &tuple.id));
        }
        cx.procedures.handle_message(cx.now, from, message)?;
        let entries = bodies.presence.iter().flat_map(|pidf| pidf.entries());
        let clients = entries.filter_map(|entry| entry.holder.clone());
        let clients = clients.filter(|id| id.len() <= MAX_ID_LENGTH).take(MAX_CLIENTS).collect();
        Ok(((user, topic), clients))
    }

    fn new_entity_tag(&mut self) -> String {
        format!("{:016x}", self.random.random::<u64>())
    }

    fn accept_publish(&mut self, now: Instant, incoming: &Incoming, expires: Duration, tag: &str) {
        let success = Response::new(200)
            .with_header("Expires", expires.as_secs())
            .with_header("SIP-ETag", tag);
        self.endpoint.respond(now, incoming.id, success);
    }

    /// Refuses a client's request about another user. It may name its own by either identity.
    pub(super) fn check_own(&self, user: &McpttId, bodies: &Bodies) -> Result<(), Refusal> {
        presence::check_own(bodies, |name| {
            let by_sip_identity = || self.clients.user_named(&name.parse().ok()?);
            name.parse().ok().as_ref() == Some(user) || by_sip_identity().as_ref() == Some(user)
        })
    }
}
