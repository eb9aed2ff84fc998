//! PUBLISH from clients and peers: the event state compositor of RFC 3903 6.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::{
    McpttId,
    flow::{Message, Refusal},
    system::Party,
    wire::PocSettings,
};
use rand::Rng;
use sip_ua::{Incoming, Request, Response};

use super::MAX_ID_LENGTH;
use crate::node::iwf1::{
    Context, Iwf1,
    admission::Denied,
    codec::{
        Bodies,
        message::FOR_EVER,
        presence::{self, PRESENCE, Resource, SETTINGS, Topic},
    },
};

const LONGEST: Duration = Duration::from_secs(FOR_EVER as u64);
/// Some clients count a lifetime in signed 32-bit milliseconds. Given 2^32 - 1 seconds they publish
/// their settings again after each 200, and any other time over 24 days can hold up all their timers.
/// RFC 3903 6 lets a compositor grant less than was asked for.
const LONGEST_FOR_SETTINGS: Duration = Duration::from_hours(20 * 24);
/// Of one user in one group.
const MAX_CLIENTS: usize = 16;

#[derive(Debug)]
struct Publication {
    from: Party,
    /// Its SIP-ETag, which each refresh and modification replaces.
    tag: String,
    until: Instant,
    state: State,
}

/// What is kept of a document. The affiliations and aliases themselves are kept by the procedures.
#[derive(Debug, Default)]
struct State {
    settings: PocSettings,
    /// The clients that a peer has named for its user.
    clients: Vec<String>,
}

/// There is one publication for each resource: a user has one client here, and one serving system.
#[derive(Debug, Default)]
pub(super) struct Compositor {
    publications: BTreeMap<Resource, Publication>,
    by_tag: BTreeMap<String, Resource>,
    /// Only service settings expire. Every other publication lasts until it is withdrawn.
    expiries: Timers<Resource>,
}

impl Compositor {
    fn get(&self, now: Instant, resource: &Resource) -> Option<&Publication> {
        self.publications.get(resource).filter(|publication| now < publication.until)
    }

    pub(super) fn settings(&self, now: Instant, user: &McpttId) -> PocSettings {
        let publication = self.get(now, &(user.clone(), Topic::Settings));
        publication.map(|publication| publication.state.settings.clone()).unwrap_or_default()
    }

    pub(super) fn clients(&self, resource: &Resource) -> &[String] {
        self.publications.get(resource).map_or(&[], |publication| &publication.state.clients)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.next_deadline()
    }

    pub(super) fn remove(&mut self, resource: &Resource) {
        self.take(resource);
    }

    fn take(&mut self, resource: &Resource) -> Option<State> {
        let publication = self.publications.remove(resource)?;
        self.expiries.stop(resource);
        self.by_tag.remove(&publication.tag);
        Some(publication.state)
    }

    /// Step 3: the publication that the request refreshes, modifies or removes, if it names one.
    fn find(
        &self,
        now: Instant,
        from: &Party,
        request: &Request,
    ) -> Result<Option<Resource>, Denied> {
        let Some(tag) = request.header("SIP-If-Match") else { return Ok(None) };
        let is_for_settings = request.event_package() == Some(SETTINGS);
        let resource = self.by_tag.get(tag.trim()).filter(|resource| {
            self.get(now, resource).is_some_and(|publication| publication.from == *from)
                && (resource.1 == Topic::Settings) == is_for_settings
        });
        resource.cloned().map(Some).ok_or(Denied::Retry(Response::new(412)))
    }
}

impl Iwf1 {
    pub(in crate::node::iwf1) fn handle_publish(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let request = &incoming.request;
        let settings_of = match (request.event_package(), from) {
            (Some(SETTINGS), Party::User(user)) => Some(user),
            (Some(PRESENCE), _) => None,
            _ => return Err(Self::bad_event()),
        };
        let longest = if settings_of.is_some() { LONGEST_FOR_SETTINGS } else { LONGEST };
        let expires = request.expires().unwrap_or(longest).min(longest);
        let matched = self.presence.compositor.find(cx.now, from, request)?;
        // TS 24.379 9.2.2.3.3: an affiliation lasts until it is withdrawn.
        if settings_of.is_none() && !expires.is_zero() && expires < LONGEST {
            return Err(Denied::Retry(Response::new(423).with_header("Min-Expires", FOR_EVER)));
        }
        let bodies = Bodies::read(request)?;
        self.make_room_to_go_on(cx.now, from)?;
        let has_document = bodies.presence.is_some() || bodies.settings.is_some();
        let is_initial = matched.is_none();
        let (resource, state) = match (matched.filter(|_| !has_document), settings_of) {
            (Some(resource), _) => {
                if let Some(withdrawal) =
                    resource.1.withdrawal(&resource.0).filter(|_| expires.is_zero())
                {
                    cx.procedures.handle_message(cx.now, from, withdrawal)?;
                }
                let state = self.presence.compositor.take(&resource).unwrap_or_default();
                (resource, state)
            }
            (None, Some(user)) => self.take_settings(user, &bodies)?,
            (None, None) => self.take_presence(cx, from, &bodies, !expires.is_zero())?,
        };

        let tag = format!("{:016x}", self.random.random::<u64>());
        let success = Response::new(200)
            .with_header("Expires", expires.as_secs())
            .with_header("SIP-ETag", &tag);
        self.endpoint.respond(cx.now, incoming.id, success);
        let compositor = &mut self.presence.compositor;
        compositor.remove(&resource);
        if !expires.is_zero() {
            compositor.by_tag.insert(tag.clone(), resource.clone());
            if resource.1 == Topic::Settings {
                compositor.expiries.set(resource.clone(), cx.now + expires);
            }
            let publication =
                Publication { from: from.clone(), tag, until: cx.now + expires, state };
            compositor.publications.insert(resource.clone(), publication);
        }
        let p_id = bodies.presence.and_then(|pidf| pidf.p_id);
        self.notify_of(cx, &resource, p_id.filter(|id| id.len() <= MAX_ID_LENGTH));
        // TS 24.379 13.2.2: a client may take no configuration before its service authorisation.
        if let Some(user) = settings_of.filter(|_| is_initial && !expires.is_zero()) {
            self.configure_location(cx.now, user);
        }
        Ok(())
    }

    /// Removes the publications that were not refreshed in time, and notifies their subscribers.
    pub(in crate::node::iwf1) fn expire_publications(&mut self, cx: &Context<'_>) {
        while let Some(resource) = self.presence.compositor.expiries.pop_due(cx.now) {
            self.presence.compositor.remove(&resource);
            self.notify_of(cx, &resource, None);
        }
    }

    /// TS 24.379 7.3.3, 7.3.4. The digest has authenticated the user, so no access token is read.
    fn take_settings(
        &mut self,
        user: &McpttId,
        bodies: &Bodies,
    ) -> Result<(Resource, State), Refusal> {
        self.check_own(user, bodies)?;
        let mut settings = bodies.settings.clone().unwrap_or_default();
        self.presence
            .note_client_id(user, bodies.info.client_id.as_ref().or(settings.client_id.as_ref()));
        settings.client_id = Some(self.presence.client_id(user));
        Ok(((user.clone(), Topic::Settings), State { settings, ..State::default() }))
    }

    fn take_presence(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        bodies: &Bodies,
        lasting: bool,
    ) -> Result<(Resource, State), Refusal> {
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        let message = presence::read_publish(bodies, lasting, sender)?;
        let (user, topic) = Topic::of(&message).ok_or(Refusal::UnsupportedSession)?;
        let user = user.or(sender).ok_or(Refusal::ForeignDomain)?.clone();
        if let Message::Affiliations(_) | Message::Aliases(_) = message {
            self.check_own(&user, bodies)?;
            let tuple = bodies.presence.iter().flat_map(|pidf| &pidf.tuples).next();
            self.presence.note_client_id(&user, tuple.map(|tuple| &tuple.id));
        }
        cx.procedures.handle_message(cx.now, from, message)?;
        let entries = bodies.presence.iter().flat_map(|pidf| pidf.entries());
        let clients = entries.filter_map(|entry| entry.holder.clone());
        let clients = clients.filter(|id| id.len() <= MAX_ID_LENGTH).take(MAX_CLIENTS).collect();
        Ok(((user, topic), State { clients, ..State::default() }))
    }

    pub(super) fn check_own(&self, user: &McpttId, bodies: &Bodies) -> Result<(), Refusal> {
        presence::check_own(bodies, |name| {
            let by_sip_identity = || self.settings.client_named(&name.parse().ok()?);
            name.parse().ok().as_ref() == Some(user) || by_sip_identity().as_ref() == Some(user)
        })
    }
}
