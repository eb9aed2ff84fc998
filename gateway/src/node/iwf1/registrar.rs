//! Where the clients are (RFC 3261 10.3). Each proves its password to change its contacts.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use iwf_common::{Secret, Timers};
use mcptt_core::{McpttId, flow::Refusal, system::Party};
use sip_ua::{
    Bindings, Contact, Hop, Incoming, Method, NameAddr, Request, Response, Uri,
    digest::{Authenticator, Denial},
};

use super::{Context, Iwf1, Settings, admission::Denied, brake::Brake, codec::sip_uri};

const LIFETIMES: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(3600);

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

#[derive(Debug)]
pub(super) struct Registrar {
    authenticator: Authenticator,
    brake: Brake,
    registrations: BTreeMap<McpttId, Registration>,
    /// How many contacts, of all users, have come from each neighbour.
    contacts_from: BTreeMap<Hop, usize>,
    expiries: Timers<McpttId>,
}

impl Registrar {
    pub(super) fn new(settings: &Settings, secret: [u8; 32]) -> Self {
        let (brake, registrations, contacts_from, expiries) = Default::default();
        let authenticator = Authenticator::new(settings.psi.domain().as_str(), secret)
            .with_algorithms(&settings.digest);
        Self { authenticator, brake, registrations, contacts_from, expiries }
    }

    fn contacts(&self, user: &McpttId) -> impl Iterator<Item = &Contact> + use<'_> {
        self.registrations.get(user).into_iter().flat_map(|known| known.bindings.contacts())
    }

    /// Whether the user has registered from `source`, or through it.
    pub(super) fn is_behind(&self, user: &McpttId, source: Hop) -> bool {
        self.contacts(user).any(|contact| contact.source() == source)
    }

    /// Whether a request comes from where only this user can be. A proxy sends for anybody. So may
    /// an SBC, which hides the Via of its senders, but shows itself by having several users.
    pub(super) fn is_sender(&self, user: &McpttId, incoming: &Incoming) -> bool {
        let is_own = |contact: &&Contact| {
            contact.source() == incoming.source
                && contact.is_direct()
                && contact.is_origin_of(&incoming.request)
        };
        self.contacts_from.get(&incoming.source)
            == Some(&self.contacts(user).filter(is_own).count())
    }

    /// The user's address of record, and the contact to call.
    pub(super) fn locate(&self, user: &McpttId) -> Option<(&Uri, &Contact)> {
        let registration = self.registrations.get(user)?;
        Some((&registration.public_id, registration.bindings.preferred()?))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.next_deadline()
    }

    fn remove(&mut self, user: &McpttId) -> Option<Registration> {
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
    fn insert(&mut self, user: &McpttId, registration: Registration) -> bool {
        let Some(expiry) = registration.bindings.next_expiry() else { return false };
        self.expiries.set(user.clone(), expiry);
        for source in registration.sources() {
            *self.contacts_from.entry(source).or_default() += 1;
        }
        self.registrations.insert(user.clone(), registration);
        true
    }
}

impl Iwf1 {
    /// Gives `user` back if the request proves their password. An unknown user is challenged like
    /// any other, so that the answer does not show who exists.
    pub(super) fn authenticate(
        &mut self,
        now: Instant,
        user: Option<McpttId>,
        incoming: &Incoming,
    ) -> Result<McpttId, Denied> {
        let ip = incoming.source.address.ip();
        let is_there = |user: &&McpttId| {
            self.registrar.contacts(user).any(|contact| {
                contact.source().address.ip() == ip && contact.is_origin_of(&incoming.request)
            })
        };
        let source = (ip, user.as_ref().filter(is_there));
        if self.registrar.brake.holds(now, source) {
            return Err(Refusal::TooManyGuesses.into());
        }
        let password_of = |name: &str| {
            let user =
                user.as_ref().filter(|user| self.settings.accounts.is_digest_user(user, name))?;
            self.settings.passwords.get(user).map(Secret::expose)
        };
        match self.registrar.authenticator.verify(now, &incoming.request, password_of) {
            Ok(_) => Ok(user.ok_or(Refusal::BadCredentials)?),
            Err(Denial::Wrong) => {
                self.registrar.brake.note_wrong_guess(now, source);
                Err(Refusal::BadCredentials.into())
            }
            Err(denial) => Err(Denied::Retry(self.registrar.authenticator.challenge(now, denial))),
        }
    }

    pub(super) fn handle_register(
        &mut self,
        cx: &mut Context<'_>,
        incoming: &Incoming,
    ) -> Result<Response, Denied> {
        let to = incoming.request.address("To").filter(|_| !self.settings.passwords.is_empty());
        let public_id = to.ok_or(Refusal::UnknownSource)?.uri().address_of_record();
        let user = self.authenticate(cx.now, self.settings.client_named(&public_id), incoming)?;
        self.make_room_to_go_on(cx.now, &Party::User(user.clone()))?;

        let earlier = self.registrar.registrations.get(&user);
        let mut bindings = earlier.map(|known| known.bindings.clone()).unwrap_or_default();
        let response = bindings.update(cx.now, incoming, LIFETIMES).map_err(Denied::Retry)?;
        // Without a Contact it only asks.
        if incoming.request.header("Contact").is_none() {
            return Ok(response);
        }
        let was_registered = self.registrar.remove(&user).is_some();
        match (was_registered, self.registrar.insert(&user, Registration { public_id, bindings })) {
            (false, true) => {
                tracing::info!(%user, source = %incoming.source, "registered");
                self.meters.registered.increment(1);
                cx.procedures.handle_registration(cx.now, &user, true);
            }
            (true, true) => cx.procedures.handle_registration_refresh(cx.now, &user),
            (true, false) => self.note_deregistered(cx, &user),
            (false, false) => {}
        }
        // A client that has restarted registers like any other, and has lost its calls.
        if self.registrar.registrations.contains_key(&user) {
            self.locate_registered(cx.now, &user, &incoming.request);
            self.check_party(cx.now, &Party::User(user));
        }
        Ok(response)
    }

    pub(super) fn expire_registrations(&mut self, cx: &mut Context<'_>) {
        while let Some(user) = self.registrar.expiries.pop_due(cx.now) {
            let Some(mut registration) = self.registrar.remove(&user) else { continue };
            registration.bindings.expire(cx.now);
            if !self.registrar.insert(&user, registration) {
                self.note_deregistered(cx, &user);
            }
        }
    }

    /// A client whose password or names are gone or changed must register again.
    pub(super) fn reconfigure_registrar(&mut self, cx: &mut Context<'_>, earlier: &Settings) {
        self.registrar.authenticator.set_algorithms(&self.settings.digest);
        for user in earlier.passwords.keys() {
            if !self.settings.has_same_login(earlier, user) && self.registrar.remove(user).is_some()
            {
                self.note_deregistered(cx, user);
            }
        }
    }

    fn note_deregistered(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        tracing::info!(%user, "no longer registered");
        self.meters.registered.decrement(1);
        cx.procedures.handle_registration(cx.now, user, false);
        self.forget_client(cx.now, user);
        self.check_party(cx.now, &Party::User(user.clone()));
    }

    /// In a client: registers with its server.
    pub(crate) fn register(&mut self, now: Instant) -> Option<sip_ua::RegistrationId> {
        let (server, id) = (self.settings.peers.first()?, &self.settings.psi);
        let target = self.target_of(server).filter(|_| self.settings.client.is_some())?;
        let contact = self.endpoint.contact(target.hop().transport).with_user(id.user());
        // RFC 5626 4.1: with the same instance, a new run replaces the contact of one that has crashed.
        let instance = format!("<{}>", self.presence.client_id(id));
        let contact = NameAddr::from(contact).with_parameter("+sip.instance", &instance);
        let request =
            Request::new(Method::Register, sip_uri(&format!("sip:{}", server.domain)).ok()?)
                .with_from(sip_uri(id.as_str()).ok()?)
                .with_header("Contact", contact);
        Some(self.endpoint.register(now, request, target))
    }

    pub(crate) fn unregister(&mut self, now: Instant, registration: sip_ua::RegistrationId) {
        self.endpoint.unregister(now, registration);
    }
}
