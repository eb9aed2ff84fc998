//! The registrar (RFC 3261 10.3): the contacts at which each client can be reached.
//!
//! It also knows which address and port each contact was registered from. That lets a client which
//! is alone at its address and port send requests without a digest challenge for each.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use iwf_telemetry::{Metric, Metrics};
use mcptt_core::McpttId;
use metrics::Gauge;
use sip_ua::{Bindings, Contact, Hop, Incoming, Request, Response, Uri};

/// A REGISTER that asks for less gets 423, and one that asks for more is granted the most.
const LIFETIMES: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(3600);
const REGISTERED: Metric =
    Metric { name: "iwf_clients_registered", help: "SIP clients that are registered." };

/// What a REGISTER has done to a user's registration as a whole.
#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    Added,
    Refreshed,
    Removed,
}

#[derive(Debug)]
struct Registration {
    /// The address of record that the user last registered.
    public_id: Uri,
    bindings: Bindings,
}

impl Registration {
    fn sources(&self) -> impl Iterator<Item = Hop> {
        self.bindings.contacts().iter().map(Contact::source)
    }
}

/// A registration is changed by taking it out and putting it back, so that `contacts_from` and
/// `expiries` always agree with `registrations`.
#[derive(Debug)]
pub(super) struct Registrar {
    registrations: BTreeMap<McpttId, Registration>,
    /// How many contacts, of all users, were registered from each address and port.
    contacts_from: BTreeMap<Hop, usize>,
    /// When the first of each user's contacts expires.
    expiries: Timers<McpttId>,
    registered: Gauge,
}

/// The address of record that a REGISTER is for.
pub(super) fn address_of_record(register: &Request) -> Option<Uri> {
    Some(register.address("To")?.uri().address_of_record())
}

impl Registrar {
    pub(super) fn new(metrics: &Metrics) -> Self {
        Self {
            registrations: BTreeMap::new(),
            contacts_from: BTreeMap::new(),
            expiries: Timers::default(),
            registered: metrics.gauge(REGISTERED, &[]),
        }
    }

    /// The user's address of record, and the contact to call.
    pub(super) fn locate(&self, user: &McpttId) -> Option<(&Uri, &Contact)> {
        let registration = self.registrations.get(user)?;
        Some((&registration.public_id, registration.bindings.preferred()?))
    }

    /// Whether the user has registered from `source`, or through a proxy there.
    pub(super) fn is_registered_via(&self, user: &McpttId, source: Hop) -> bool {
        self.contacts(user).any(|contact| contact.source() == source)
    }

    /// Whether a request comes from the device of one of the user's contacts, and by way of the
    /// same IP address as its REGISTER.
    pub(super) fn has_contact_at_sender(&self, user: &McpttId, incoming: &Incoming) -> bool {
        self.contacts(user).any(|contact| {
            contact.source().address.ip() == incoming.source.address.ip()
                && contact.is_origin_of(&incoming.request)
        })
    }

    /// Whether nobody but this user can have sent a request from its address and port.
    ///
    /// A proxy sends for anybody, so the user's contact must be direct. An SBC hides the Via fields
    /// of its senders and so looks direct, but it is recognised by having several users.
    pub(super) fn is_only_sender(&self, user: &McpttId, incoming: &Incoming) -> bool {
        let is_own = |contact: &&Contact| {
            contact.source() == incoming.source
                && contact.is_direct()
                && contact.is_origin_of(&incoming.request)
        };
        self.contacts_from.get(&incoming.source)
            == Some(&self.contacts(user).filter(is_own).count())
    }

    /// Applies a REGISTER that has proved the password of `user`. An error is the failure response.
    pub(super) fn handle_register(
        &mut self,
        now: Instant,
        user: &McpttId,
        incoming: &Incoming,
    ) -> Result<(Response, Option<Change>), Response> {
        let public_id = address_of_record(&incoming.request).ok_or_else(|| Response::new(400))?;
        let earlier = self.registrations.get(user);
        let mut bindings = earlier.map(|earlier| earlier.bindings.clone()).unwrap_or_default();
        let response = bindings.update(now, incoming, LIFETIMES)?;
        // A REGISTER without a Contact only asks for the list of contacts.
        if incoming.request.header("Contact").is_none() {
            return Ok((response, None));
        }
        let was_registered = self.take(user).is_some();
        let is_registered = self.put(user, Registration { public_id, bindings });
        let change = match (was_registered, is_registered) {
            (false, true) => {
                tracing::info!(%user, source = %incoming.source, "registered");
                self.registered.increment(1);
                Some(Change::Added)
            }
            (true, true) => {
                tracing::debug!(%user, source = %incoming.source, "registered again");
                Some(Change::Refreshed)
            }
            (true, false) => {
                self.note_removed(user);
                Some(Change::Removed)
            }
            (false, false) => None,
        };
        Ok((response, change))
    }

    /// Removes all the contacts of `user`. Returns false if there were none.
    pub(super) fn deregister(&mut self, user: &McpttId) -> bool {
        let was_registered = self.take(user).is_some();
        if was_registered {
            self.note_removed(user);
        }
        was_registered
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.next_deadline()
    }

    /// Removes contacts that have expired, and gives the next user who is left with none.
    pub(super) fn poll_expired(&mut self, now: Instant) -> Option<McpttId> {
        while let Some(user) = self.expiries.pop_due(now) {
            let Some(mut registration) = self.take(&user) else { continue };
            tracing::debug!(%user, "a contact has expired");
            registration.bindings.expire(now);
            if !self.put(&user, registration) {
                self.note_removed(&user);
                return Some(user);
            }
        }
        None
    }

    fn contacts(&self, user: &McpttId) -> impl Iterator<Item = &Contact> + use<'_> {
        self.registrations.get(user).into_iter().flat_map(|known| known.bindings.contacts())
    }

    fn take(&mut self, user: &McpttId) -> Option<Registration> {
        let registration = self.registrations.remove(user)?;
        self.expiries.stop(user);
        for source in registration.sources() {
            if let Some(count) = self.contacts_from.remove(&source).filter(|&count| count > 1) {
                self.contacts_from.insert(source, count - 1);
            }
        }
        Some(registration)
    }

    /// Returns false, and keeps nothing, if the registration has no contact left.
    fn put(&mut self, user: &McpttId, registration: Registration) -> bool {
        let Some(expiry) = registration.bindings.next_expiry() else { return false };
        self.expiries.set(user.clone(), expiry);
        for source in registration.sources() {
            *self.contacts_from.entry(source).or_default() += 1;
        }
        self.registrations.insert(user.clone(), registration);
        true
    }

    fn note_removed(&self, user: &McpttId) {
        tracing::info!(%user, "no longer registered");
        self.registered.decrement(1);
    }
}
