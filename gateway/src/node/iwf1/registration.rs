//! REGISTER, in both directions.
//!
//! In a node, [`Clients`](crate::node::clients::Clients) is the registrar. This file hands it the
//! requests, and makes the procedures and the dialogs follow what it reports. In a client, the
//! endpoint registers with the one peer, and refreshes that registration by itself.

use std::time::Instant;

use mcptt_core::system::Party;
use sip_ua::{Incoming, Method, NameAddr, RegistrationId, Request, Response};

use super::{
    Context, Iwf1,
    codec::{presence::Topic, sip_uri},
    refusal::Denied,
};
use crate::node::clients;

impl Iwf1 {
    pub(super) fn handle_register(
        &mut self,
        cx: &mut Context<'_>,
        incoming: &Incoming,
    ) -> Result<Response, Denied> {
        // The rate is charged after the digest, so that nobody can use up another user's.
        let user = self.clients.authenticate_register(cx.now, incoming)?;
        self.check_follow_up_limits(cx.now, &Party::User(user.clone()))?;
        let response = self.clients.handle_register(cx.now, user, incoming);
        self.drain_clients(cx);
        response.map_err(Denied::Retry)
    }

    /// Acts on each output of [`Clients`](clients::Clients).
    pub(super) fn drain_clients(&mut self, cx: &mut Context<'_>) {
        // A client that has restarted registers like any other, and has lost its calls. So every
        // change of a registration has the user's dialogs checked.
        while let Some(output) = self.clients.poll_output() {
            match output {
                clients::Output::Registered(user) => {
                    cx.procedures.handle_registration(cx.now, &user, true);
                    self.check_party(cx.now, &Party::User(user));
                }
                clients::Output::Reregistered(user) => {
                    cx.procedures.handle_registration_refresh(cx.now, &user);
                    self.check_party(cx.now, &Party::User(user));
                }
                clients::Output::Deregistered(user) => {
                    cx.procedures.handle_registration(cx.now, &user, false);
                    self.end_presence_subscriptions(cx.now, &user);
                    self.check_party(cx.now, &Party::User(user));
                }
                clients::Output::ServiceSettingsExpired(user) => {
                    self.notify_of(cx, &(user, Topic::Settings), None);
                }
            }
        }
    }

    /// In a client: registers with its server. Gives `None` in a node, and if the server has no
    /// address.
    pub(crate) fn register(&mut self, now: Instant) -> Option<RegistrationId> {
        let (server, id) = (self.settings.peers.first()?, &self.settings.psi);
        let target = self.target_of(server).filter(|_| self.settings.client.is_some())?;
        let contact = self.endpoint.contact(target.hop().transport).with_user(id.user());
        // With the same instance ID, a new run replaces the contact of one that has crashed
        // (RFC 5626 4.1).
        let instance = format!("<{}>", self.clients.client_id(id));
        let contact = NameAddr::from(contact).with_parameter("+sip.instance", &instance);
        let request =
            Request::new(Method::Register, sip_uri(&format!("sip:{}", server.domain)).ok()?)
                .with_from(sip_uri(id.as_str()).ok()?)
                .with_header("Contact", contact);
        Some(self.endpoint.register(now, request, target))
    }

    /// In a client: removes its registration.
    pub(crate) fn unregister(&mut self, now: Instant, registration: RegistrationId) {
        self.endpoint.unregister(now, registration);
    }
}
