//! IWF-1: SIP on one side, information flows on the other. Clients are served the same way.

mod addressing;
mod admission;
mod alerts;
mod checks;
mod codec;
mod floor;

mod in_dialog;
mod inbound;
mod leg;
mod location;
mod meters;
mod negotiation;
mod outbound;
mod overload;
mod peer_address;
mod peers;
mod presence;
mod procedures;
mod psi;
mod refusal;
mod registration;
mod sessions;
mod settings;
mod standalone;
mod subscription;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Instant,
};

use bytes::Bytes;
use iwf_speech::plan::RtpLeg;
use iwf_telemetry::Metrics;
use mcptt_core::{LegId, flow::Flow, system::Party};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Endpoint, Event, Incoming, Input, Method, SessionId, Transmit};

use self::{
    alerts::HeldAlerts, checks::Checks, leg::Leg, meters::Meters, overload::Load, peers::Peers,
    presence::Presence, sessions::SessionIdentities, standalone::Outbox,
    subscription::Subscriptions,
};
pub(crate) use self::{
    negotiation::PeerMedia,
    overload::Limits,
    peer_address::{PeerAddress, PeerAddress as Host, Resolved},
    procedures::{Context, Procedures},
    psi::Psi,
    settings::{Peer, Settings},
};
pub(crate) use crate::node::clients::PublicUserId;
use crate::node::{clients::Clients, intake::Intake};

#[derive(Debug)]
pub(crate) enum Output {
    Sip(Transmit),
    Floor {
        leg: LegId,
        to: SocketAddr,
        bytes: Bytes,
    },
    /// [`Iwf1::rtp_leg`] has a new answer for this leg.
    MediaChanged(LegId),
}

#[derive(Debug)]
pub(crate) struct Iwf1 {
    settings: Settings,
    endpoint: Endpoint,
    clients: Clients,
    peers: Peers,
    legs: BTreeMap<LegId, Leg>,
    by_session: BTreeMap<SessionId, LegId>,
    subscriptions: Subscriptions,
    session_identities: SessionIdentities,
    presence: Presence,
    outbox: Outbox,
    checks: Checks,
    held_alerts: HeldAlerts,
    intake: Intake,
    load: Load,
    random: StdRng,
    meters: Meters,
    outputs: VecDeque<Output>,
}

impl Iwf1 {
    /// `bound` is the address of the SIP sockets. Nonces and tags derive from `seed`. No peer has
    /// an address before [`Self::locate_peers`].
    pub(crate) fn new(
        settings: Settings,
        bound: SocketAddr,
        seed: [u8; 32],
        metrics: &Metrics,
    ) -> Self {
        let mut random = StdRng::from_seed(seed);
        Self {
            endpoint: Endpoint::new(settings.endpoint(bound), random.random()),
            clients: Clients::new(
                settings.clients.clone(),
                &settings.psi.domain(),
                random.random(),
                metrics,
            ),
            peers: Peers::default(),
            legs: BTreeMap::new(),
            by_session: BTreeMap::new(),
            subscriptions: Subscriptions::default(),
            session_identities: SessionIdentities::default(),
            presence: Presence::default(),
            outbox: Outbox::default(),
            checks: Checks::default(),
            held_alerts: HeldAlerts::default(),
            intake: Intake::Open,
            load: Load::default(),
            meters: Meters::new(metrics),
            outputs: VecDeque::new(),
            random,
            settings,
        }
    }

    pub(crate) fn handle_input(&mut self, cx: &mut Context<'_>, input: Input) {
        self.endpoint.handle_input(cx.now, input);
        self.drain_events(cx);
    }

    /// Sends a flow of the procedures.
    pub(crate) fn handle_flow(&mut self, cx: &mut Context<'_>, leg: LegId, to: Party, flow: Flow) {
        match flow {
            Flow::CallRequest(_) | Flow::Invitation(_) => self.open_call(cx, leg, to, &flow),
            Flow::Subscribe(request) => self.subscribe(cx, leg, &to, request),
            flow if self.legs.contains_key(&leg) => self.send_on_call(cx, leg, flow),
            flow => self.send_on_subscription(cx, leg, flow),
        }
        self.drain_events(cx);
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.endpoint.handle_timeout(cx.now);
        self.clients.handle_timeout(cx.now);
        self.drain_clients(cx);
        self.probe_peers(cx);
        self.run_checks(cx.now);
        self.expire_held_alerts(cx.now);
        self.send_location_messages(cx.now);
        self.drain_events(cx);
    }

    /// Dialogs go on. A client whose password is gone or changed must register again.
    pub(crate) fn reconfigure(&mut self, cx: &mut Context<'_>, settings: Settings) {
        self.clients.reconfigure(cx.now, settings.clients.clone());
        self.settings = settings;
        self.drain_clients(cx);
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.intake != Intake::Open
    }

    /// Unless it is open, OPTIONS gets 503.
    pub(crate) fn set_intake(&mut self, intake: Intake) {
        self.intake = intake;
    }

    /// Whether any BYE is still unanswered.
    pub(crate) fn has_sessions(&self) -> bool {
        self.endpoint.load().sessions > 0
    }

    pub(crate) fn rtp_leg(&self, leg: LegId) -> Option<RtpLeg> {
        self.legs.get(&leg)?.negotiation.rtp_leg(leg)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        [
            self.endpoint.poll_timeout(),
            self.clients.poll_timeout(),
            self.peers.poll_timeout(),
            self.checks.poll_timeout(),
            self.held_alerts.poll_timeout(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// SIP comes first, so that a floor message does not overtake the answer that announces its port.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.endpoint.poll_transmit().map(Output::Sip).or_else(|| self.outputs.pop_front())
    }

    fn drain_events(&mut self, cx: &mut Context<'_>) {
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Request(incoming) => self.handle_request(cx, &incoming),
                Event::Invite { session, incoming } => self.handle_invite(cx, session, &incoming),
                Event::Response { request, session: None, response } => {
                    self.handle_probe_response(cx, request, &response);
                    self.clients.handle_response(cx.now, request, &response);
                    self.handle_delivery(cx, request, &response)
                }
                Event::Notify { subscription, request } => {
                    self.handle_presence_notify(cx, subscription, &request);
                    self.handle_notify(cx, subscription, &request)
                }
                Event::Resubscribed { subscription } => {
                    self.notify_presence_again(cx, subscription);
                    self.notify_again(cx.now, subscription)
                }
                Event::SubscriptionEnded { subscription, cause } => {
                    self.handle_presence_end(cx, subscription, &cause);
                    self.handle_subscription_end(cx, subscription, cause)
                }
                Event::Registration { response, .. } => {
                    cx.procedures.handle_registration(
                        cx.now,
                        &self.settings.psi,
                        response.is_success(),
                    );
                }
                Event::Refused { source, status, cause } => {
                    self.meters.refused_by_sip(source, status, cause)
                }
                event => self.handle_session_event(cx, event),
            }
        }
    }

    fn handle_request(&mut self, cx: &mut Context<'_>, incoming: &Incoming) {
        let outcome = match incoming.request.method() {
            Method::Register => self.handle_register(cx, incoming),
            Method::Options => self.handle_options(incoming),
            _ => match self.admit(cx.now, incoming) {
                Ok(from) if incoming.request.method() == Method::Subscribe => {
                    match self.handle_subscribe(cx, from, incoming) {
                        Ok(()) => return,
                        Err(denied) => Err(denied),
                    }
                }
                Ok(from) => match self.handle_standalone(cx, &from, incoming).transpose() {
                    Some(outcome) => outcome,
                    None => return,
                },
                Err(denied) => Err(denied),
            },
        };
        match outcome {
            Ok(response) if incoming.request.method() == Method::Options => {
                self.endpoint.respond_and_forget(incoming.id, &response)
            }
            Ok(response) => self.endpoint.respond(cx.now, incoming.id, response),
            Err(denied) => self.deny(cx.now, denied, incoming),
        }
    }
}
