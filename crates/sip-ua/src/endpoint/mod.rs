//! The base that every use of SIP shares: transactions, dialogs, and routing of what arrives.
//!
//! A received request is checked in [`receive`], gets a transaction in [`server`], and goes to the
//! session or subscription that owns its [`dialog`], or else to the application. A request of ours
//! is an [`Outgoing`], and each attempt to send it is a transaction in [`client`]. Its final
//! response comes back to [`outgoing`], which tries again, moves on to another hop ([`failover`]),
//! or hands the response to whoever is waiting for it.

mod client;
mod dialog;
mod failover;
mod machine;
mod outgoing;
mod receive;
mod server;

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::Instant,
};

pub(crate) use client::ClientId;
pub(crate) use dialog::{Dialog, Owner, Tag};
pub(crate) use machine::TimerKind;
pub(crate) use outgoing::{Outgoing, Usage};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    Event, IncomingId, Input, Method, RegistrationId, Response, SessionEnd, SessionId, Settings,
    SubscriptionId, Transmit, Transport, Uri,
    registration::Registration,
    session::{RELIABLE_PROVISIONALS, Session},
    subscription::Subscription,
    timers::{Timer, Timers},
};

/// A SIP user agent, as client and as server, without I/O.
///
/// Its methods are of four kinds:
///
/// 1. **Inputs** from the network and the clock: [`handle_input`](Self::handle_input) and
///    [`handle_timeout`](Self::handle_timeout).
/// 2. **Actions** of the application, such as [`invite`](Self::invite), [`answer`](Self::answer),
///    [`hang_up`](Self::hang_up), [`request`](Self::request), [`respond`](Self::respond),
///    [`subscribe`](Self::subscribe) and [`register`](Self::register). They only queue messages,
///    and their outcomes come later as events.
/// 3. **Outputs**: [`poll_event`](Self::poll_event), [`poll_transmit`](Self::poll_transmit) and
///    [`poll_timeout`](Self::poll_timeout).
/// 4. **Getters**, which change nothing: [`contact`](Self::contact),
///    [`capabilities`](Self::capabilities) and [`load`](Self::load).
///
/// After any input or action, poll the outputs in this order:
///
/// 1. `poll_event`, until it returns `None`. It comes first because the application reacts to
///    events with actions, which queue more output.
/// 2. `poll_transmit`, until it returns `None`. Send the messages in that order, and give back as
///    [`Input::Undelivered`] any that cannot be sent, so that its request fails over at once.
/// 3. `poll_timeout`. It comes last because each input and action may have moved it.
///
/// The two queues have no limit of their own, so they must be drained. `now` must never go
/// backwards. With the same seed, inputs and times, the outputs are the same.
///
/// The endpoint retransmits, sends ACK and PRACK, answers CANCEL and digest challenges, and
/// refreshes sessions, subscriptions and registrations by itself. The application answers each
/// [`Incoming`](crate::Incoming) request, and does the SDP negotiation.
///
/// Identifiers are never reused. A method that is given the identifier of something that has ended
/// does nothing, so the application need not guard against races with the peer.
#[derive(Debug)]
pub struct Endpoint {
    pub(crate) settings: Settings,
    /// Our host and port, as in Via.
    sent_by: String,
    /// The value of Allow.
    allow: String,
    pub(crate) random: StdRng,
    /// The same as `sent_by`, for TLS.
    tls_sent_by: String,
    last_id: u64,
    pub(crate) timers: Timers,
    /// The client transactions.
    pub(crate) clients: HashMap<ClientId, Box<client::Client>>,
    /// The server transactions.
    pub(crate) servers: HashMap<IncomingId, Box<server::Server>>,
    /// Finds the server transaction of a retransmission, ACK or CANCEL, by its [`server::key`].
    server_keys: HashMap<Arc<str>, IncomingId>,
    /// Hops that accepted no TCP connection, and until when large requests go to them by UDP.
    udp_only: HashMap<SocketAddr, Instant>,
    /// The owner of each dialog, by our tag in it.
    pub(crate) dialogs: HashMap<Tag, Owner>,
    pub(crate) sessions: HashMap<SessionId, Box<Session>>,
    pub(crate) subscriptions: HashMap<SubscriptionId, Box<Subscription>>,
    pub(crate) registrations: HashMap<RegistrationId, Registration>,
    pub(crate) transmits: VecDeque<Transmit>,
    pub(crate) events: VecDeque<Event>,
}

/// How much state an endpoint holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Load {
    /// Sessions, including those whose BYE is not yet answered.
    pub sessions: usize,
    /// Subscriptions in both roles.
    pub subscriptions: usize,
    /// Transactions, including those that only wait for retransmissions.
    pub transactions: usize,
}

impl Endpoint {
    /// An idle endpoint. Tags, branches and Call-IDs follow from `seed`, so outside tests it must
    /// be unpredictable.
    pub fn new(mut settings: Settings, seed: u64) -> Self {
        if settings.reliable_provisionals {
            settings.methods.retain(|method| *method != Method::Prack);
            settings.methods.push(Method::Prack);
            settings.extensions.push(RELIABLE_PROVISIONALS.to_owned());
        }
        // A host name that would not make a valid URI is ignored.
        let named = settings
            .host_name
            .as_deref()
            .filter(|name| format!("sip:{name}").parse::<Uri>().is_ok());
        // This leaves out the scope ID of an IPv6 address, which a URI cannot hold.
        let address = SocketAddr::new(settings.address.ip(), settings.address.port());
        Self {
            sent_by: named.map_or_else(|| address.to_string(), str::to_owned),
            tls_sent_by: named.map_or_else(
                || SocketAddr::new(address.ip(), settings.tls_port).to_string(),
                |name| {
                    format!("{}:{}", Uri::trusted(&format!("sip:{name}")).host(), settings.tls_port)
                },
            ),
            allow: settings
                .methods
                .iter()
                .map(|method| method.as_str())
                .collect::<Vec<_>>()
                .join(", "),
            settings,
            random: StdRng::seed_from_u64(seed),
            last_id: 0,
            timers: Timers::default(),
            clients: HashMap::new(),
            servers: HashMap::new(),
            server_keys: HashMap::new(),
            udp_only: HashMap::new(),
            dialogs: HashMap::new(),
            sessions: HashMap::new(),
            subscriptions: HashMap::new(),
            registrations: HashMap::new(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    /// The URI at which this endpoint is reached over `transport`, to build a Contact from.
    pub fn contact(&self, transport: Transport) -> Uri {
        let uri = Uri::trusted(&format!("sip:{}", self.sent_by(transport)));
        match transport {
            Transport::Udp => uri,
            other => uri.with_parameter("transport", &other.name().to_ascii_lowercase()),
        }
    }

    fn sent_by(&self, transport: Transport) -> &str {
        if transport == Transport::Tls { &self.tls_sent_by } else { &self.sent_by }
    }

    /// Takes what the network reports.
    pub fn handle_input(&mut self, now: Instant, input: Input) {
        match input {
            Input::Message { source, bytes } => self.receive(now, source, bytes),
            Input::Undelivered(transmit) => {
                if let Some(id) = transmit.transaction {
                    self.handle_undelivered(now, id);
                }
            }
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Client(id, kind) => self.handle_client_timer(now, id, kind),
                Timer::Server(id, kind) => self.handle_server_timer(now, id, kind),
                Timer::Glare(id) => self.send_next_modification(now, id),
                Timer::Provisional(id) => self.repeat_provisional(now, id),
                Timer::SessionRefresh(id) => self.refresh_session(now, id),
                Timer::SessionExpiry(id) => self.abort_session(now, id, SessionEnd::Expired),
                Timer::CheckRepeat(id) => self.send_check(now, id),
                Timer::CheckExpiry(id) => self.expire_check(now, id),
                Timer::SubscriptionRefresh(id) => self.refresh_subscription(now, id),
                Timer::SubscriptionExpiry(id) => self.expire_subscription(now, id),
                Timer::Registration(id) => self.send_register(now, id),
            }
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// How much state it holds.
    pub fn load(&self) -> Load {
        Load {
            sessions: self.sessions.len(),
            subscriptions: self.subscriptions.len(),
            transactions: self.clients.len() + self.servers.len(),
        }
    }

    pub(crate) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn new_tag(&mut self) -> Tag {
        Tag(self.random.random())
    }

    /// The 200 to OPTIONS, which lists what this endpoint serves (RFC 3261 11.2).
    pub fn capabilities(&self) -> Response {
        let mut response = Response::new(200);
        self.add_capabilities(&mut response);
        for extension in &self.settings.extensions {
            response.add_header("Supported", extension);
        }
        if !self.settings.body_types.is_empty() {
            response.add_header("Accept", self.settings.body_types.join(", "));
        }
        response
    }

    /// Tells the peer which methods and extensions it may use.
    pub(crate) fn add_capabilities(&self, message: &mut crate::Content) {
        message.default_header("Allow", &self.allow);
        if !message.lists("Supported", "timer") {
            message.add_header("Supported", "timer");
        }
    }
}
