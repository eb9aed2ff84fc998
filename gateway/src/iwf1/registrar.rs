//! Where the clients are. Each has one contact, and proves its password to set it.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use mcptt_core::{Domain, McpttId, flow::Refusal, system::Party, timers::Timers};
use sip_ua::{
    Binding, Hop, Incoming, Method, Request, Response, Target, Uri,
    digest::{Authenticator, Denial},
};

use super::{Context, Iwf1, admission::Denied, brake::Brake, codec::sip_uri};
use crate::secret::Secret;

const LIFETIMES: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_secs(3600);

#[derive(Debug)]
struct Registration {
    contact: Uri,
    /// Requests go where the REGISTER came from, which works through NAT and reaches no third party.
    source: Hop,
}

#[derive(Debug)]
pub(super) struct Registrar {
    authenticator: Authenticator,
    brake: Brake,
    registrations: BTreeMap<McpttId, Registration>,
    expiries: Timers<McpttId>,
}

impl Registrar {
    pub(super) fn new(realm: &Domain, secret: [u8; 32]) -> Self {
        let (brake, registrations, expiries) = Default::default();
        Self {
            authenticator: Authenticator::new(realm.as_str(), secret),
            brake,
            registrations,
            expiries,
        }
    }

    pub(super) fn is_at(&self, user: &McpttId, source: Hop) -> bool {
        self.registrations.get(user).is_some_and(|registration| registration.source == source)
    }

    pub(super) fn locate(&self, user: &McpttId) -> Option<(Uri, Hop)> {
        self.registrations
            .get(user)
            .map(|registration| (registration.contact.clone(), registration.source))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.next_deadline()
    }
}

impl Iwf1 {
    /// The digest user name is the MCPTT ID, with or without its scheme and domain.
    pub(super) fn authenticate(
        &mut self,
        now: Instant,
        user: &McpttId,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let ip = incoming.source.address.ip();
        let is_there = self.registrar.locate(user).is_some_and(|(_, hop)| hop.address.ip() == ip);
        let source = (ip, is_there.then_some(user));
        if self.registrar.brake.holds(now, source) {
            return Err(Refusal::TooManyGuesses.into());
        }
        let password_of = |name: &str| {
            let named = name == user.user()
                || name == user.as_str()
                || Some(name) == user.as_str().split_once(':').map(|(_, rest)| rest);
            self.settings.passwords.get(user).filter(|_| named).map(Secret::expose)
        };
        match self.registrar.authenticator.verify(now, &incoming.request, password_of) {
            Ok(_) => Ok(()),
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
        if self.settings.passwords.is_empty() {
            return Err(Refusal::UnknownSource.into());
        }
        let binding = Binding::read(&incoming.request, LIFETIMES).map_err(Denied::Retry)?;
        let user: McpttId = binding.user().as_str().parse().map_err(|_| Refusal::BadCredentials)?;
        // An unknown user is challenged too, so that the answer does not show who exists.
        self.authenticate(cx.now, &user, incoming)?;
        self.make_room_to_go_on(cx.now, &Party::User(user.clone()))?;
        let response = binding.response();
        match binding {
            Binding::Add { contact, expires, .. } => {
                self.registrar.expiries.set(user.clone(), cx.now + expires);
                let registration =
                    Registration { contact: contact.uri().clone(), source: incoming.source };
                if self.registrar.registrations.insert(user.clone(), registration).is_none() {
                    tracing::info!(%user, source = %incoming.source, "registered");
                    self.meters.registered.increment(1);
                    cx.procedures.handle_registration(cx.now, &user, true);
                } else {
                    cx.procedures.handle_registration_refresh(cx.now, &user);
                }
                // A client that has restarted registers like any other, and has lost its calls.
                self.check_party(cx.now, &Party::User(user));
            }
            Binding::Remove { contact, .. } => {
                let current = self.registrar.locate(&user).map(|(contact, _)| contact);
                if contact.is_none_or(|contact| Some(contact.uri()) == current.as_ref()) {
                    self.deregister(cx, &user);
                }
            }
            Binding::Query { .. } => {
                let current = self.registrar.locate(&user).into_iter();
                return Ok(current.fold(response, |response, (contact, _)| {
                    response.with_header("Contact", format!("<{contact}>"))
                }));
            }
        }
        Ok(response)
    }

    pub(super) fn expire_registrations(&mut self, cx: &mut Context<'_>) {
        while let Some(user) = self.registrar.expiries.pop_due(cx.now) {
            self.deregister(cx, &user);
        }
    }

    pub(super) fn deregister(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        self.registrar.expiries.stop(user);
        if self.registrar.registrations.remove(user).is_some() {
            tracing::info!(%user, "no longer registered");
            self.meters.registered.decrement(1);
            cx.procedures.handle_registration(cx.now, user, false);
            self.check_party(cx.now, &Party::User(user.clone()));
        }
    }

    /// In a client: registers with its server.
    pub(crate) fn register(&mut self, now: Instant) -> Option<sip_ua::RegistrationId> {
        let server = self.settings.peers.first()?;
        let request =
            Request::new(Method::Register, sip_uri(&format!("sip:{}", server.domain)).ok()?);
        let target =
            Target::from(self.peers.hop(server)?).with_credentials(self.settings.client.clone()?);
        Some(self.endpoint.register(
            now,
            request.with_from(sip_uri(self.settings.psi.as_str()).ok()?),
            target,
        ))
    }

    pub(crate) fn unregister(&mut self, now: Instant, registration: sip_ua::RegistrationId) {
        self.endpoint.unregister(now, registration);
    }
}
