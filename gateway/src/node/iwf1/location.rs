//! Making clients report where they are (TS 24.379 13.2). A client reports nothing until it has
//! been sent a configuration.

use std::{collections::BTreeMap, time::Instant};

use iwf_common::Timers;
use mcptt_core::{
    McpttId,
    system::Party,
    wire::{LocationInfo, LocationRequest},
};
use rand::Rng;
use sip_ua::{Method, Part, Request, RequestId, Response};

use super::{Iwf1, addressing::Function, codec};

/// A client that has not reported after this many messages cannot, or has been told not to.
const MAX_UNANSWERED: u8 = 4;

#[derive(Debug, Default)]
struct Client {
    /// The Call-ID of its REGISTER, which changes when it restarts and loses its configuration.
    registration: Option<String>,
    is_configured: bool,
    /// The messages that it has been sent since its last report.
    unanswered: u8,
}

#[derive(Debug, Default)]
pub(super) struct Locations {
    clients: BTreeMap<McpttId, Client>,
    /// The configurations that are on their way.
    sent: BTreeMap<RequestId, McpttId>,
    /// When each client's next report is overdue.
    timers: Timers<McpttId>,
}

impl Locations {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(super) fn forget(&mut self, user: &McpttId) {
        self.clients.remove(user);
        self.timers.stop(user);
    }
}

impl Iwf1 {
    /// A REGISTER has been answered. Only an MCPTT client, by its feature tags, is configured.
    pub(super) fn locate_registered(&mut self, now: Instant, user: &McpttId, register: &Request) {
        let has_tag = |contact| sip_ua::parameter(contact, codec::MCPTT_TAG).is_some();
        if register.list("Contact").any(has_tag) {
            let client = self.locations.clients.entry(user.clone()).or_default();
            let call_id = register.call_id();
            if client.registration.replace(call_id.to_owned()).as_deref() != Some(call_id) {
                self.configure_location(now, user);
            }
        }
    }

    /// The configuration goes at the next timeout, so that it follows the response at hand.
    pub(super) fn configure_location(&mut self, now: Instant, user: &McpttId) {
        let client = self.locations.clients.entry(user.clone()).or_default();
        (client.is_configured, client.unanswered) = (false, 0);
        self.locations.timers.set(user.clone(), now);
    }

    /// A reload has changed what the clients are to report.
    pub(super) fn configure_all_locations(&mut self, now: Instant) {
        for user in self.locations.clients.keys().cloned().collect::<Vec<_>>() {
            self.configure_location(now, &user);
        }
    }

    pub(super) fn note_location_report(&mut self, now: Instant, user: &McpttId) {
        let client = self.locations.clients.get_mut(user).filter(|client| client.is_configured);
        if let (Some(client), Some(configuration)) = (client, self.settings.location_reports) {
            client.unanswered = 0;
            self.locations.timers.set(user.clone(), now + 2 * configuration.interval);
        }
    }

    /// Sends each client whose report is overdue its configuration, or if it has that, a request.
    pub(super) fn ask_for_locations(&mut self, now: Instant) {
        while let Some(user) = self.locations.timers.pop_due(now) {
            let (Some(configuration), Ok((request, target)), Some(client)) = (
                self.settings.location_reports,
                self.request_for(
                    &Party::User(user.clone()),
                    Function::Participating,
                    Method::Message,
                ),
                self.locations.clients.get_mut(&user),
            ) else {
                continue;
            };
            client.unanswered += 1;
            if client.unanswered < MAX_UNANSWERED {
                self.locations.timers.set(user.clone(), now + 2 * configuration.interval);
            }
            let body = match client.is_configured {
                true => LocationRequest { id: self.random.random() }.to_xml(),
                false => configuration.to_xml(),
            };
            // MCOP knows this body only when it is the message's only one.
            let request = request.with_parts([Part::new(LocationInfo::CONTENT_TYPE, body)]);
            let sent = self.endpoint.request(now, request, target);
            if !client.is_configured {
                self.locations.sent.insert(sent, user);
            }
        }
    }

    /// A client that has taken its configuration is asked at once, and not only after an interval.
    pub(super) fn handle_location_response(
        &mut self,
        now: Instant,
        request: RequestId,
        response: &Response,
    ) {
        let Some(user) = self.locations.sent.remove(&request) else { return };
        match self.locations.clients.get_mut(&user) {
            Some(client) if response.is_success() => {
                client.is_configured = true;
                self.locations.timers.set(user, now);
            }
            Some(_) => {
                tracing::info!(%user, status = response.status(), "the client has not taken its location configuration")
            }
            None => {}
        }
    }
}
