//! The node's own SIP clients: who they are, where they are, and how they want to be called.
//!
//! Calls and messages of a client are encoded like those of a peer, and one SIP endpoint serves
//! both. That shared part is in `node/iwf1/`, which owns a [`Clients`] and passes it what concerns
//! clients alone. Nothing here uses `iwf1`, holds a dialog or sends anything itself.
//!
//! | File | Holds | For |
//! |---|---|---|
//! | `settings.rs`, `accounts.rs` | Passwords, and each user's names in SIP | Any SIP client |
//! | `authentication.rs`, `throttle.rs` | Digest, and the limit on wrong passwords | Any SIP client |
//! | `registrar.rs` | Each user's contacts | Any SIP client |
//! | `client_ids.rs` | MCPTT client IDs | MCPTT clients |
//! | `service_settings.rs` | The answer mode that a client has published | MCPTT clients |
//! | `location.rs` | When to configure location reports, and when to ask for one | MCPTT clients |
//!
//! A client that speaks no MCPTT needs only the first three rows. The others hold nothing for a
//! client until it shows MCPTT's feature tag or publishes.

mod accounts;
mod authentication;
mod client_ids;
mod location;
mod registrar;
mod service_settings;
mod settings;
mod throttle;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use iwf_telemetry::Metrics;
use mcptt_core::{
    Domain, McpttId,
    flow::{AnswerMode, Refusal},
    wire::PocSettings,
};
use sip_ua::{Contact, Hop, Incoming, Request, RequestId, Response, Uri};

pub(crate) use self::{
    accounts::PublicUserId, authentication::AuthenticationError, location::LocationMessage,
    settings::Settings,
};
use self::{
    authentication::Authentication,
    client_ids::ClientIds,
    location::LocationReporting,
    registrar::{Change, Registrar},
    service_settings::ServiceSettings,
};

/// A change that the procedures, or the dialogs of a client, must follow.
#[derive(Debug)]
pub(crate) enum Output {
    /// A user who had no contact now has one.
    Registered(McpttId),
    /// A registered user has registered again. Their client may have restarted.
    Reregistered(McpttId),
    /// A user's last contact was removed or has expired, or a reload has changed their login.
    Deregistered(McpttId),
    /// A user's service settings were not refreshed in time, so the defaults apply again.
    ServiceSettingsExpired(McpttId),
}

/// The state of all the node's SIP clients. It has no I/O and no clock.
///
/// Its methods are of four kinds:
///
/// 1. Queries, such as [`Self::locate`] and [`Self::answer_mode`]. They change nothing.
/// 2. [`Self::authenticate`] and [`Self::authenticate_register`], which check a password. The
///    `handle_*` methods trust the user that they are given, so these come first.
/// 3. Inputs: `handle_*` and [`Self::reconfigure`]. One that takes a request returns the response
///    for the caller to send.
/// 4. Outputs: `poll_*`.
///
/// Drain [`Self::poll_output`] after [`Self::handle_register`], [`Self::handle_timeout`] and
/// [`Self::reconfigure`]. Any input may change [`Self::poll_timeout`]. When that time comes, call
/// [`Self::handle_timeout`], and then drain [`Self::poll_location_message`] as well. In that order,
/// a client whose registration has just expired is sent nothing.
#[derive(Debug)]
pub(crate) struct Clients {
    settings: Settings,
    authentication: Authentication,
    registrar: Registrar,
    client_ids: ClientIds,
    service_settings: ServiceSettings,
    location: LocationReporting,
    outputs: VecDeque<Output>,
}

impl Clients {
    /// `realm` is that of the digest challenges, and their nonces are signed with `secret`.
    pub(crate) fn new(
        settings: Settings,
        realm: &Domain,
        secret: [u8; 32],
        metrics: &Metrics,
    ) -> Self {
        Self {
            authentication: Authentication::new(realm, secret, &settings.digest),
            registrar: Registrar::new(metrics),
            client_ids: ClientIds::default(),
            service_settings: ServiceSettings::default(),
            location: LocationReporting::new(settings.location_reports),
            outputs: VecDeque::new(),
            settings,
        }
    }

    /// The user who may register under `uri`, which is their SIP identity or their MCPTT ID.
    pub(crate) fn user_named(&self, uri: &Uri) -> Option<McpttId> {
        self.settings.user_named(uri)
    }

    /// The address of record of `user`, and the contact to which a request for them goes.
    pub(crate) fn locate(&self, user: &McpttId) -> Result<(&Uri, &Contact), Refusal> {
        if !self.settings.passwords.contains_key(user) {
            return Err(Refusal::UnknownUser);
        }
        self.registrar.locate(user).ok_or(Refusal::NotRegistered)
    }

    /// Whether `user` has registered from `source`, or through a proxy there.
    pub(crate) fn is_registered_via(&self, user: &McpttId, source: Hop) -> bool {
        self.registrar.is_registered_via(user, source)
    }

    /// The MCPTT client ID of a local user, whether or not they have a client.
    pub(crate) fn client_id(&self, user: &McpttId) -> String {
        self.client_ids.get(user)
    }

    /// The service settings that `user` has published, or else the defaults.
    pub(crate) fn service_settings(&self, now: Instant, user: &McpttId) -> PocSettings {
        self.service_settings.get(now, user)
    }

    /// How a client is to answer an invitation. It rings if either its user or the caller wants
    /// that (TS 24.379 11.1.1.3.2).
    pub(crate) fn answer_mode(
        &self,
        now: Instant,
        user: &McpttId,
        requested: Option<AnswerMode>,
    ) -> Option<AnswerMode> {
        // Manual is ordered after automatic, and either after no preference.
        self.service_settings(now, user).answer_mode.max(requested)
    }

    /// Whether the SIP-If-Match of a PUBLISH, if it has one, names the current service settings of
    /// `user`. If not, the PUBLISH gets 412 (RFC 3903 6, step 3).
    pub(crate) fn matches_service_settings(
        &self,
        now: Instant,
        user: &McpttId,
        publish: &Request,
    ) -> bool {
        self.service_settings.matches(now, user, publish)
    }

    /// Checks that a request other than REGISTER is from `user`. It needs no digest if it comes
    /// straight from an address and port at which only that user is registered.
    pub(crate) fn authenticate(
        &mut self,
        now: Instant,
        user: McpttId,
        incoming: &Incoming,
    ) -> Result<McpttId, AuthenticationError> {
        if self.registrar.is_only_sender(&user, incoming) {
            return Ok(user);
        }
        self.verify_digest(now, Some(user), incoming)
    }

    /// Gives the user in the To field of a REGISTER. Every REGISTER must prove the password.
    pub(crate) fn authenticate_register(
        &mut self,
        now: Instant,
        incoming: &Incoming,
    ) -> Result<McpttId, AuthenticationError> {
        // A node without clients is no registrar, so it does not even challenge.
        if self.settings.passwords.is_empty() {
            return Err(AuthenticationError::Refused(Refusal::UnknownSource));
        }
        let Some(public_id) = registrar::address_of_record(&incoming.request) else {
            return Err(AuthenticationError::Refused(Refusal::UnknownSource));
        };
        self.verify_digest(now, self.user_named(&public_id), incoming)
    }

    fn verify_digest(
        &mut self,
        now: Instant,
        user: Option<McpttId>,
        incoming: &Incoming,
    ) -> Result<McpttId, AuthenticationError> {
        let is_registered_there =
            user.as_ref().is_some_and(|user| self.registrar.has_contact_at_sender(user, incoming));
        self.authentication.verify(now, &self.settings, user, is_registered_there, incoming)
    }

    /// Updates the contacts of `user`, and gives the 200. An error is the failure response, after
    /// which nothing has changed.
    pub(crate) fn handle_register(
        &mut self,
        now: Instant,
        user: McpttId,
        incoming: &Incoming,
    ) -> Result<Response, Response> {
        let (response, change) = self.registrar.handle_register(now, &user, incoming)?;
        if let Some(Change::Added | Change::Refreshed) = change {
            self.location.handle_register(now, &user, &incoming.request);
        }
        match change {
            Some(Change::Added) => self.outputs.push_back(Output::Registered(user)),
            Some(Change::Refreshed) => self.outputs.push_back(Output::Reregistered(user)),
            Some(Change::Removed) => self.forget(user),
            None => {}
        }
        Ok(response)
    }

    /// Notes the MCPTT client ID that a request from `user` has given, if any.
    pub(crate) fn handle_client_id(&mut self, user: &McpttId, id: Option<&String>) {
        self.client_ids.note(user, id);
    }

    /// Takes a PUBLISH that has passed [`Self::matches_service_settings`], and gives the time for
    /// which it is granted. Without a `document`, the PUBLISH refreshes or removes the earlier one.
    /// `tag` is the SIP-ETag that the response will have.
    pub(crate) fn handle_service_settings(
        &mut self,
        now: Instant,
        user: &McpttId,
        publish: &Request,
        mut document: Option<PocSettings>,
        tag: String,
    ) -> Duration {
        if let Some(document) = &mut document {
            document.client_id = Some(self.client_id(user));
        }
        let granted = self.service_settings.handle_publish(now, user, publish, document, tag);
        // The first publication is the client's service authorisation. A client may have ignored
        // a location configuration that came before it (TS 24.379 13.2.2).
        if publish.header("SIP-If-Match").is_none() && !granted.is_zero() {
            self.location.configure(now, user);
        }
        granted
    }

    /// The client of `user` has sent a location report.
    pub(crate) fn handle_location_report(&mut self, now: Instant, user: &McpttId) {
        self.location.handle_report(now, user);
    }

    /// A [`LocationMessage::Configuration`] has been sent to `user` as `request`.
    pub(crate) fn handle_configuration_sent(&mut self, user: McpttId, request: RequestId) {
        self.location.handle_configuration_sent(user, request);
    }

    /// Takes the response to any request outside a dialog, and ignores it unless that was ours.
    pub(crate) fn handle_response(
        &mut self,
        now: Instant,
        request: RequestId,
        response: &Response,
    ) {
        self.location.handle_response(now, request, response);
    }

    /// Ends the registrations and the service settings that have expired.
    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(user) = self.registrar.poll_expired(now) {
            self.forget(user);
        }
        while let Some(user) = self.service_settings.poll_expired(now) {
            self.outputs.push_back(Output::ServiceSettingsExpired(user));
        }
    }

    /// Takes new settings. A client whose password or names are gone or changed must register again.
    pub(crate) fn reconfigure(&mut self, now: Instant, settings: Settings) {
        let earlier = std::mem::replace(&mut self.settings, settings);
        self.authentication.set_algorithms(&self.settings.digest);
        for user in earlier.passwords.keys() {
            if !self.settings.has_same_login(&earlier, user) && self.registrar.deregister(user) {
                self.forget(user.clone());
            }
        }
        self.location.reconfigure(now, self.settings.location_reports);
    }

    /// When [`Self::handle_timeout`] and [`Self::poll_location_message`] are next due.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        [
            self.registrar.poll_timeout(),
            self.service_settings.poll_timeout(),
            self.location.poll_timeout(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// The next change, in the order in which they happened.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The next MESSAGE about location reporting that is due, and the registered user to send it to.
    pub(crate) fn poll_location_message(
        &mut self,
        now: Instant,
    ) -> Option<(McpttId, LocationMessage)> {
        self.location.poll_message(now, |user| self.registrar.locate(user).is_some())
    }

    /// Drops what lasts only as long as a registration. The client ID stays, because the user's
    /// affiliations are known to their owners by it.
    fn forget(&mut self, user: McpttId) {
        self.service_settings.remove(&user);
        self.location.remove(&user);
        self.outputs.push_back(Output::Deregistered(user));
    }
}
