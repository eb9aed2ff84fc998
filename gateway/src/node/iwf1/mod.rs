//! IWF-1: the SIP side of a node (TS 23.283, TS 24.379 clause 17).
//!
//! [`Iwf1`] turns SIP messages and floor control datagrams into the information flows of
//! `mcptt_core`, and flows back into SIP. It decides nothing about who is in a call: the
//! [`Procedures`] do. The same code serves peers and the node's own clients. What concerns clients
//! alone is in [`Clients`].
//!
//! A *leg* is one SIP dialog, known to the procedures by its [`LegId`]. The *host* of a call is
//! the system that has its controlling function. A *party* is a peer or a client.
//!
//! # The way of one INVITE
//!
//! A peer invites a radio:
//!
//! 1. [`Iwf1::handle_input`] gives the bytes to the [`Endpoint`], which parses them and runs the
//!    transaction. `dispatch.rs` takes its `Event::Invite` to `Iwf1::handle_invite` in `inbound.rs`.
//! 2. `Iwf1::admit` in `admission.rs` finds the [`Party`] that sent it.
//! 3. [`codec::Bodies`] parses the SDP and the XML, and `negotiation/` chooses a speech format.
//!    `codec/call.rs` makes a [`Flow::Invitation`] of them, or a [`Flow::CallRequest`] if this node
//!    is asked to host the call.
//! 4. `overload.rs` checks the limits. If any step so far fails, `refusal.rs` answers.
//! 5. The procedures give out a [`LegId`], and `media.rs` opens ports for it. The flow is delivered
//!    through the [`Context`], and a [`Leg`] is stored in `Phase::Ringing`.
//! 6. The node later brings the procedures' [`Flow::CallResponse`] to [`Iwf1::handle_flow`].
//!    `outbound.rs` writes the 200, and the leg is `Phase::Answered`. The 200 leaves by
//!    [`Iwf1::poll_output`], and [`Iwf1::rtp_leg`] tells the speech path where RTP flows.
//! 7. The ACK makes the leg `Phase::Established`. From then on `floor.rs` carries floor control,
//!    `in_dialog.rs` re-INVITE and INFO, and `checks.rs` finds out if the peer has lost the dialog.
//! 8. A BYE becomes a release or leave request, and the leg is `Phase::Closing`. The procedures'
//!    response is sent as the 200, which removes the leg and closes its ports.
//!
//! An INVITE of this node begins in `outbound.rs`, gets its target from `addressing.rs` and
//! `peers.rs`, and has its responses handled in `inbound.rs`.
//!
//! # Everything else
//!
//! | SIP | Files |
//! |---|---|
//! | MESSAGE | `message.rs` receives, `outbox.rs` sends, `alerts.rs` delays the response to an alert |
//! | PUBLISH and SUBSCRIBE for affiliations, aliases and service settings | `presence/` |
//! | SUBSCRIBE to a call's participants | `conference.rs` |
//! | REGISTER, and location configuration | `registration.rs`, `location.rs` |
//! | OPTIONS | `admission.rs` answers, `peers.rs` probes |

mod addressing;
mod admission;
mod alerts;
mod checks;
mod codec;
mod floor;

mod conference;
mod dispatch;
mod in_dialog;
mod inbound;
mod leg;
mod location;
mod media;
mod message;
mod meters;
mod negotiation;
mod outbound;
mod outbox;
mod overload;
mod peer_address;
mod peers;
mod presence;
mod procedures;
mod psi;
mod refusal;
mod registration;
mod session_identity;
mod settings;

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
use sip_ua::{Endpoint, Input, SessionId, Transmit};

use self::{
    alerts::HeldAlerts, checks::Checks, conference::Subscriptions, leg::Leg, meters::Meters,
    outbox::Outbox, overload::Load, peers::Peers, presence::Presence,
    session_identity::SessionIdentities,
};
pub(crate) use self::{
    negotiation::PeerMedia,
    overload::Limits,
    peer_address::{PeerAddress, Resolved},
    procedures::{Context, Procedures},
    psi::Psi,
    settings::{Peer, Settings},
};
use crate::node::{clients::Clients, intake::Intake};

/// What the owner of an [`Iwf1`] must send or do.
#[derive(Debug)]
pub(crate) enum Output {
    /// A SIP message to send.
    Sip(Transmit),
    /// A floor control datagram to send from the floor control port of `leg`.
    Floor { leg: LegId, to: SocketAddr, bytes: Bytes },
    /// [`Iwf1::rtp_leg`] now gives something else for this leg, so the speech path needs a new
    /// plan.
    MediaChanged(LegId),
}

/// The SIP side of one node, or of one client. It has no sockets and no clock.
///
/// Its methods are of five kinds:
///
/// 1. Inputs from the network and the clock: [`Self::handle_input`],
///    [`Self::handle_floor_datagram`] and [`Self::handle_timeout`].
/// 2. Inputs from the procedures: [`Self::handle_flow`], [`Self::send_message`],
///    [`Self::send_floor_and_watch`], [`Self::answer_alert`], [`Self::notify_presence`] and
///    [`Self::check_leg`]. None of them returns an error. A request that cannot be sent is answered
///    to the procedures with a failure, as if the other party had refused it.
/// 3. Inputs from the operator and the runtime: [`Self::reconfigure`], [`Self::locate_peers`],
///    [`Self::set_intake`] and [`Self::set_busy`].
/// 4. Queries, which change nothing: [`Self::rtp_leg`], [`Self::peers`], [`Self::has_sessions`]
///    and [`Self::is_closing`].
/// 5. Outputs: the `poll_*` methods.
///
/// Most inputs take a [`Context`]. Through it they call the procedures at once, because a SIP
/// response often depends on what those say. The procedures never call back. They queue their
/// outputs, and the owner passes those on after the input has returned. So `Iwf1` is never entered
/// twice, and a flow finds the leg that the input has stored.
///
/// After any input, the owner does this, in this order:
///
/// 1. It passes on what the procedures have queued, and gives them or the radios the results of
///    [`Self::poll_confirmed`] and [`Self::poll_emergency_shown`], until all three are empty. Each
///    can cause more of the others.
/// 2. It drains [`Self::poll_output`]. Doing that last sends everything that step 1 has caused.
/// 3. It reads [`Self::poll_timeout`], which any input may have moved, and calls
///    [`Self::handle_timeout`] at that time. An early call does no harm.
#[derive(Debug)]
pub(crate) struct Iwf1 {
    settings: Settings,
    /// Transactions, dialogs and session timers, for peers and clients alike.
    endpoint: Endpoint,
    clients: Clients,
    peers: Peers,
    /// The legs of calls. A leg that is a conference subscription is in `subscriptions` instead.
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

    /// Takes a SIP message, or news of a connection, from the sockets.
    pub(crate) fn handle_input(&mut self, cx: &mut Context<'_>, input: Input) {
        self.endpoint.handle_input(cx.now, input);
        self.drain_events(cx);
    }

    /// Sends a flow of the procedures on `leg`. A request, an invitation or a subscription opens
    /// that leg towards `to`. A flow for a leg that has ended is dropped.
    pub(crate) fn handle_flow(&mut self, cx: &mut Context<'_>, leg: LegId, to: Party, flow: Flow) {
        tracing::debug!(%leg, ?to, flow = flow.name(), "flow from the procedures");
        match flow {
            Flow::CallRequest(_) | Flow::Invitation(_) => self.open_call(cx, leg, to, &flow),
            Flow::Subscribe(request) => self.subscribe(cx, leg, &to, request),
            flow if self.legs.contains_key(&leg) => self.send_on_call(cx, leg, flow),
            flow => self.send_on_subscription(cx, leg, flow),
        }
        self.drain_events(cx);
    }

    /// Runs every timer that is due.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.endpoint.handle_timeout(cx.now);
        // Registrations expire before anything is sent, so that nothing goes to an expired contact.
        self.clients.handle_timeout(cx.now);
        self.drain_clients(cx);
        self.probe_peers(cx);
        self.run_checks(cx.now);
        self.expire_held_alerts(cx.now);
        self.send_location_messages(cx.now);
        self.drain_events(cx);
    }

    /// Takes new settings. Dialogs go on, but a client whose password is gone or changed must
    /// register again. The peers keep their old addresses until [`Self::locate_peers`].
    pub(crate) fn reconfigure(&mut self, cx: &mut Context<'_>, settings: Settings) {
        self.clients.reconfigure(cx.now, settings.clients.clone());
        self.settings = settings;
        self.drain_clients(cx);
    }

    /// Whether the node is draining or shutting down.
    pub(crate) fn is_closing(&self) -> bool {
        self.intake != Intake::Open
    }

    /// Sets which new calls are taken. Unless all are, OPTIONS gets 503, so that a proxy or a peer
    /// turns to another node.
    pub(crate) fn set_intake(&mut self, intake: Intake) {
        self.intake = intake;
    }

    /// Whether the endpoint still has a session. It keeps one until our BYE has been answered.
    pub(crate) fn has_sessions(&self) -> bool {
        self.endpoint.load().sessions > 0
    }

    /// The addresses and formats of the speech on `leg`, once they have been negotiated.
    pub(crate) fn rtp_leg(&self, leg: LegId) -> Option<RtpLeg> {
        self.legs.get(&leg)?.negotiation.rtp_leg(leg)
    }

    /// When [`Self::handle_timeout`] is next due.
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

    /// The next thing to send or do. SIP comes first, so that a floor control message does not
    /// overtake the SDP answer that announces its port.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.endpoint.poll_transmit().map(Output::Sip).or_else(|| self.outputs.pop_front())
    }
}
