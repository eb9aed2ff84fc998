//! Making clients report where they are (TS 24.379 13.2).
//!
//! A client reports nothing until it has been sent a configuration. Once it has accepted that, it
//! is asked for a first report, and after that only when its periodic reports stay away. The
//! reports themselves go to the procedures.

use std::{collections::BTreeMap, time::Instant};

use iwf_common::Timers;
use mcptt_core::{McpttId, wire::LocationConfiguration};
use sip_ua::{Request, RequestId, Response};

/// The feature tag by which the Contact of a REGISTER shows an MCPTT client.
const MCPTT_TAG: &str = "+g.3gpp.mcptt";
/// A client that has not reported after this many messages cannot, or has been told not to. It is
/// then left alone.
const MAX_UNANSWERED: u8 = 4;
/// A report is overdue after this many reporting intervals, so that one lost report is tolerated.
const INTERVALS_UNTIL_OVERDUE: u32 = 2;

/// What a client is to be sent in a MESSAGE.
#[derive(Debug, Clone, Copy)]
pub(crate) enum LocationMessage {
    /// When to report.
    Configuration(LocationConfiguration),
    /// A request for one report now.
    Request,
}

#[derive(Debug, Default)]
struct Client {
    /// The Call-ID of its REGISTER, which changes when it restarts and loses its configuration.
    register_call_id: Option<String>,
    is_configured: bool,
    /// How many messages it has been sent since its last report.
    unanswered: u8,
}

#[derive(Debug, Default)]
pub(super) struct LocationReporting {
    /// With `None`, clients are still tracked, so that a reload can configure them.
    configuration: Option<LocationConfiguration>,
    clients: BTreeMap<McpttId, Client>,
    /// The configurations that await their response.
    sent: BTreeMap<RequestId, McpttId>,
    /// When each client is next sent a message.
    timers: Timers<McpttId>,
}

impl LocationReporting {
    pub(super) fn new(configuration: Option<LocationConfiguration>) -> Self {
        Self { configuration, ..Self::default() }
    }

    /// A REGISTER has succeeded. An MCPTT client is configured if it is new or has restarted.
    pub(super) fn handle_register(&mut self, now: Instant, user: &McpttId, register: &Request) {
        let has_tag = |contact| sip_ua::parameter(contact, MCPTT_TAG).is_some();
        if !register.list("Contact").any(has_tag) {
            return;
        }
        let client = self.clients.entry(user.clone()).or_default();
        let call_id = register.call_id();
        if client.register_call_id.replace(call_id.to_owned()).as_deref() != Some(call_id) {
            self.configure(now, user);
        }
    }

    /// Starts again with the configuration. It goes at the next timeout, so that it follows the
    /// response to the request at hand.
    pub(super) fn configure(&mut self, now: Instant, user: &McpttId) {
        let client = self.clients.entry(user.clone()).or_default();
        (client.is_configured, client.unanswered) = (false, 0);
        self.timers.set(user.clone(), now);
    }

    /// Configures every client again, if a reload has changed what they are to report.
    pub(super) fn reconfigure(
        &mut self,
        now: Instant,
        configuration: Option<LocationConfiguration>,
    ) {
        if std::mem::replace(&mut self.configuration, configuration) != configuration {
            for user in self.clients.keys().cloned().collect::<Vec<_>>() {
                self.configure(now, &user);
            }
        }
    }

    pub(super) fn handle_report(&mut self, now: Instant, user: &McpttId) {
        // A client that has yet to accept its configuration keeps the timer that repeats it.
        let client = self.clients.get_mut(user).filter(|client| client.is_configured);
        if let (Some(client), Some(configuration)) = (client, self.configuration) {
            client.unanswered = 0;
            self.timers.set(user.clone(), now + INTERVALS_UNTIL_OVERDUE * configuration.interval);
        }
    }

    pub(super) fn handle_configuration_sent(&mut self, user: McpttId, request: RequestId) {
        self.sent.insert(request, user);
    }

    pub(super) fn handle_response(
        &mut self,
        now: Instant,
        request: RequestId,
        response: &Response,
    ) {
        let Some(user) = self.sent.remove(&request) else { return };
        let Some(client) = self.clients.get_mut(&user) else { return };
        if response.is_success() {
            tracing::debug!(%user, "the client has taken its location configuration");
            client.is_configured = true;
            // Its first periodic report is a whole interval away, so it is asked for one now.
            self.timers.set(user, now);
        } else {
            let status = response.status();
            tracing::info!(%user, status, "the client has not taken its location configuration");
        }
    }

    pub(super) fn remove(&mut self, user: &McpttId) {
        self.clients.remove(user);
        self.timers.stop(user);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// The next message that is due to a user who `is_registered`.
    pub(super) fn poll_message(
        &mut self,
        now: Instant,
        is_registered: impl Fn(&McpttId) -> bool,
    ) -> Option<(McpttId, LocationMessage)> {
        while let Some(user) = self.timers.pop_due(now) {
            let client = self.clients.get_mut(&user).filter(|_| is_registered(&user));
            let (Some(client), Some(configuration)) = (client, self.configuration) else {
                continue;
            };
            client.unanswered += 1;
            if client.unanswered < MAX_UNANSWERED {
                let overdue = now + INTERVALS_UNTIL_OVERDUE * configuration.interval;
                self.timers.set(user.clone(), overdue);
            }
            let message = match client.is_configured {
                true => LocationMessage::Request,
                false => LocationMessage::Configuration(configuration),
            };
            tracing::debug!(%user, due = ?message, unanswered = client.unanswered, "location message");
            return Some((user, message));
        }
        None
    }
}
