//! The speech of one call, as a state machine with no socket and no clock.
//!
//! ```text
//! RTP -> Leg -> Selector -> Timeline -+-> relayed at once ----------------------> Leg -> RTP
//!                                     '-> JitterBuffer -+-> Transcoder -+-------> Leg -> RTP
//! radio frames, tone -> Backlog ------------------------'               '-> Channel -> adapter
//! ```

mod backlog;
mod channel;
mod coder;
mod context;
pub(super) mod fuzz;
mod jitter;
mod leg;
mod pause;
mod route;
mod selector;
#[cfg(test)]
pub(super) mod tests;
mod timeline;
mod transcoder;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use iwf_common::Timers;
use lmr_adapters::{ChannelId, Codec, Command, Frame};
use mcptt_core::LegId;

pub(super) use self::leg::rtcp::NtpClock;
use self::{
    context::Context,
    leg::{
        Leg, Packet,
        rtcp::{self, Feedback},
    },
    route::{Route, RouteKey},
    selector::Selector,
};
use super::{
    Settings,
    codec::{Coded, payload},
    meters::{DropCause, Meters},
    plan::{self, BridgeId, Feed, LmrId, LmrSpeech, MediaEvent, Plan, PortKind},
};

/// What all the bridges of a node share.
pub(super) struct Environment {
    pub settings: Settings,
    pub meters: Meters,
    pub chips: Box<dyn Chips>,
    pub ntp: NtpClock,
}

/// How the speech of each LMR system is converted.
pub(super) type Systems = Arc<BTreeMap<LmrId, LmrSpeech>>;

/// Vocoder hardware.
pub(super) trait Chips: Send + Sync {
    /// Asks for one of `servers`, for one talk burst.
    fn lease(&self, servers: &[SocketAddr], codec: Codec) -> Box<dyn Lease>;
}

/// A claim on a hardware channel, given up when it is dropped.
pub(super) trait Lease: Send {
    /// Has PCM encoded, or any other frame decoded. Returns whether the frame was taken.
    fn submit(&mut self, frame: Coded) -> bool;

    /// Each frame taken has one answer, in order and soon: [`Coded::Missing`] if it failed.
    fn poll_answer(&mut self) -> Option<Coded>;
}

/// What a [`Bridge`] asks its driver to send.
#[derive(Debug, PartialEq)]
pub(super) enum Output {
    Rtp {
        leg: LegId,
        to: SocketAddr,
        packet: Bytes,
    },
    /// An RTCP report or a keep-alive.
    Control {
        leg: LegId,
        port: PortKind,
        to: SocketAddr,
        packet: Bytes,
    },
    Radio(LmrId, Command),
    Event(MediaEvent),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// A route has a frame to play, or something else that is due.
    Route(RouteKey),
    /// Chips owe answers to transcoders whose talker has stopped.
    Finishing,
    /// A radio channel's next frame is due.
    Channel(ChannelId),
    /// A leg holds packets that no route has claimed.
    Unrouted(LegId),
}

/// The speech of one call. It has no socket and no clock: each input is given `now`.
///
/// Its methods are of four kinds:
///
/// - **Inputs** begin with `handle_`: a plan, a datagram, a radio's frame, or the passing of time.
/// - [`Self::poll_output`] gives the packets, adapter commands and events that the inputs caused.
/// - [`Self::poll_timeout`] says when [`Self::handle_timeout`] is next due.
/// - **Hints**: [`Self::wants_frame`] says when to take a frame from a radio's feed, and
///   [`Self::only_buffers`] when RTP need not be handed in at once.
///
/// The driver keeps to this order:
///
/// 1. Hand in the datagrams that arrived before a new plan, and then the plan. The other way round,
///    a talker who has just lost the floor would lose their last words.
/// 2. Drain `poll_output` before `handle_timeout`, so that relayed packets do not wait for
///    transcoding.
/// 3. Drain it again afterwards, and ask `poll_timeout` anew: any input can move the deadline.
///
/// To end a bridge, give it an empty plan, and go on until `poll_timeout` is `None`. Radios are
/// then sent what was still buffered, and the end of their transmission.
pub(super) struct Bridge {
    routes: BTreeMap<RouteKey, Route>,
    /// The packets that the last route of copies played, so that the next does not play them again.
    copies: Selector,
    /// When each leg's next RTCP report is due.
    reports: Timers<LegId>,
    cx: Context,
}

impl Bridge {
    /// `seed` chooses SSRCs, and where sequence numbers and timestamps start.
    pub(super) fn new(now: Instant, id: BridgeId, env: Arc<Environment>, seed: u64) -> Self {
        let cx = Context::new(now, id, env, seed);
        Self {
            routes: BTreeMap::new(),
            copies: Selector::default(),
            reports: Timers::default(),
            cx,
        }
    }

    /// Follows a new plan. Legs and routes that it still names keep their state.
    pub(super) fn handle_plan(&mut self, now: Instant, plan: Plan, systems: Systems) {
        tracing::debug!(legs = plan.legs.len(), routes = plan.routes.len(), "a new plan");
        let cx = &mut self.cx;
        cx.systems = systems;
        let mut old_legs = std::mem::take(&mut cx.legs);
        for terms in plan.legs {
            let id = terms.leg;
            let leg = match old_legs.remove(&id) {
                Some(mut leg) => {
                    leg.renegotiate(terms);
                    leg
                }
                None => {
                    tracing::debug!(
                        leg = %id,
                        remote = ?terms.remote,
                        format = ?terms.send,
                        "a leg joins"
                    );
                    self.reports.set(id, now + rtcp::interval(true, &mut cx.rng));
                    Box::new(Leg::new(terms, &mut cx.rng))
                }
            };
            cx.legs.insert(id, leg);
        }
        for id in old_legs.keys() {
            tracing::debug!(leg = %id, "a leg leaves");
            self.reports.stop(id);
        }

        let wanted: BTreeMap<RouteKey, plan::Route> =
            plan.routes.into_iter().map(|route| (RouteKey::of(&route.source), route)).collect();
        // Old routes end first, so that their last frames are queued before the first of the new
        // ones.
        let gone: Vec<_> =
            self.routes.keys().filter(|key| !wanted.contains_key(key)).copied().collect();
        for key in gone {
            // A host's Floor Idle can overtake its last packets. So a route of copies stays a
            // little longer, unless a new route needs its legs or its listeners.
            match self.routes.get_mut(&key) {
                Some(route)
                    if wanted.values().all(|spec| route.may_linger_beside(spec))
                        && matches!(key, RouteKey::Copies(_)) =>
                {
                    route.linger(now, &mut self.cx);
                }
                _ => self.retire(now, key),
            }
        }
        for (key, spec) in wanted {
            match self.routes.get_mut(&key) {
                Some(route) => route.update(now, spec, &mut self.cx),
                None => {
                    self.routes.insert(key, Route::new(now, spec, &self.copies, &mut self.cx));
                }
            }
        }
    }

    /// A datagram that reached the speech port of `leg` at `now`.
    pub(super) fn handle_rtp(&mut self, now: Instant, id: LegId, from: SocketAddr, bytes: Bytes) {
        let cx = &mut self.cx;

        let Some(leg) = cx.legs.get_mut(&id) else { return };
        if leg.is_rtcp(&bytes) {
            return self.handle_rtcp(now, id, from, &bytes);
        }
        let modes = leg.modes();
        let received = match leg.receive(now, from, bytes, cx.env.settings.nat_learning) {
            Ok(received) => received,
            Err(cause) => return cx.dropped(cause, 1),
        };
        // A mode request can move the leg between being relayed to and being transcoded for.
        if leg.modes() != modes {
            tracing::debug!(leg = %id, modes = leg.modes(), "the leg requests other AMR-WB modes");
            for route in self.routes.values_mut() {
                route.assign(cx);
            }
        }
        cx.env.meters.received.increment(1);
        cx.dropped(DropCause::Stray, received.stray.into());
        for packet in received.packets.into_iter().flatten() {
            self.handle_packet(now, packet);
        }
    }

    /// A datagram that reached the RTCP port of `leg` at `now`.
    pub(super) fn handle_rtcp(&mut self, now: Instant, id: LegId, from: SocketAddr, bytes: &[u8]) {
        let Some(leg) = self.cx.legs.get_mut(&id) else { return };
        let meters = &self.cx.env.meters;
        match leg.receive_rtcp(now, from, bytes, &self.cx.env) {
            Ok(feedback) => {
                meters.rtcp_received.increment(1);
                for Feedback { lost, round_trip } in feedback {
                    meters.reported_lost.increment(lost.into());
                    if let Some(time) = round_trip {
                        meters.round_trip.record(time);
                    }
                    tracing::debug!(leg = %id, lost, ?round_trip, "RTCP report");
                }
            }
            Err(cause) => {
                meters.rtcp_dropped.increment(1);
                tracing::debug!(leg = %id, %from, cause = cause.label(), "RTCP dropped");
            }
        }
    }

    /// Gives a packet of the negotiated party to the route that has its leg as a talker.
    fn handle_packet(&mut self, now: Instant, packet: Packet) {
        let (cx, id) = (&mut self.cx, packet.leg);
        let Some(leg) = cx.legs.get_mut(&id) else { return };
        tracing::trace!(leg = %id, ssrc = packet.ssrc, sequence = packet.sequence, "RTP received");
        // A listener that only sends its mode request is not talking.
        let is_empty = packet.codec.is_some_and(|codec| payload::is_empty(codec, &packet.bytes));
        if !is_empty && leg.speech_reports.is_due(now) {
            cx.outputs.push_back(Output::Event(MediaEvent::Speech(id)));
        }
        if let Some(route) = self.routes.get_mut(&RouteKey::Leg(id)) {
            return route.handle_packet(now, packet, cx);
        }
        let mut copies = self.routes.range_mut(RouteKey::Copies(0)..=RouteKey::Copies(u64::MAX));
        if let Some((_, route)) = copies.find(|(_, route)| route.takes_copies_from(id)) {
            return route.handle_packet(now, packet, cx);
        }
        // The plan that gives this leg the floor may be on its way, so the packet is kept for a
        // moment.
        if let Some(leg) = cx.legs.get_mut(&id).filter(|_| !is_empty) {
            leg.unrouted.push(packet);
        }
        self.expire_unrouted(now, id);
    }

    /// Whether it is time to take another frame from `feed`.
    pub(super) fn wants_frame(&self, feed: Feed) -> bool {
        self.routes.get(&RouteKey::Radio(feed)).is_some_and(Route::wants_frame)
    }

    /// The next frame of a radio that the plan names, or `None` after its last.
    pub(super) fn handle_radio(&mut self, now: Instant, feed: Feed, frame: Option<Frame>) {
        if let Some(route) = self.routes.get_mut(&RouteKey::Radio(feed)) {
            route.handle_radio(now, frame, &mut self.cx);
        }
    }

    /// Plays the frames and sends the reports that are due. All transcoding starts here or at the
    /// end of a route.
    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.cx.timers.pop_due(now) {
            match timer {
                Timer::Route(key) => match self.routes.get_mut(&key) {
                    Some(route) if route.has_lingered(now) => self.retire(now, key),
                    Some(route) => route.handle_timeout(now, &mut self.cx),
                    None => {}
                },
                Timer::Finishing => self.cx.poll_finishing(now),
                Timer::Channel(id) => self.cx.run_channel(now, id),
                Timer::Unrouted(id) => self.expire_unrouted(now, id),
            }
        }
        while let Some(id) = self.reports.pop_due(now) {
            let Context { legs, env, outputs, rng, .. } = &mut self.cx;
            let Some(leg) = legs.get_mut(&id) else { continue };
            leg.report(now, env, outputs);
            self.reports.set(id, now + rtcp::interval(false, rng));
        }
    }

    /// `None` once there is no leg, and nothing left to play.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.cx.timers.next_deadline().into_iter().chain(self.reports.next_deadline()).min()
    }

    /// Whether RTP would only go into a jitter buffer, and so may as well be handed in just before
    /// the next timeout, with the time of its arrival.
    pub(super) fn only_buffers(&self) -> bool {
        !self.routes.is_empty() && self.routes.values().all(Route::only_buffers)
    }

    /// The next thing to send, in order.
    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    fn retire(&mut self, now: Instant, key: RouteKey) {
        tracing::debug!(route = ?key, "a route ends");
        if let Some(copies) = self.routes.remove(&key).and_then(|r| r.retire(now, &mut self.cx)) {
            self.copies = copies;
        }
    }

    fn expire_unrouted(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.cx.legs.get_mut(&id) else { return };
        let expired = leg.unrouted.expire(now);
        self.cx.timers.update(Timer::Unrouted(id), leg.unrouted.poll_timeout());
        self.cx.dropped(DropCause::NoFloor, expired);
    }
}
