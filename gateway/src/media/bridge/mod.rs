//! The speech of one call, as a state machine with no socket and no clock.
//!
//! ```text
//! RTP -> Leg -> Selector -> Timeline -+-> relayed at once ----------------------> Leg -> RTP
//!                                     '-> JitterBuffer -+-> Transcoder -+-------> Leg -> RTP
//! radio frames, tone -> Backlog ------------------------'               '-> Channel -> adapter
//! ```

mod backlog;
mod channel;
mod context;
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
use lmr_adapters::{ChannelId, Codec, Command, Frame};
use mcptt_core::LegId;

use self::{
    context::Context,
    leg::Leg,
    route::{Route, RouteKey},
    selector::Selector,
};
use super::{
    Settings,
    codec::Coded,
    meters::{DropCause, Meters},
    plan::{self, BridgeId, Feed, LmrId, LmrSpeech, MediaEvent, Plan},
};

/// What all the bridges of a node share.
pub(super) struct Environment {
    pub settings: Settings,
    pub meters: Meters,
    pub chips: Box<dyn Chips>,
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

#[derive(Debug, PartialEq)]
pub(super) enum Output {
    Rtp { leg: LegId, to: SocketAddr, packet: Bytes },
    Radio(LmrId, Command),
    Event(MediaEvent),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Route(RouteKey),
    /// Hardware owes answers to transcoders whose talker has gone.
    Finishing,
    Channel(ChannelId),
    /// A leg holds packets that no route has claimed.
    Unrouted(LegId),
}

pub(super) struct Bridge {
    routes: BTreeMap<RouteKey, Route>,
    /// What the last route of copies played, so that the next does not play it again.
    copies: Selector,
    cx: Context,
}

impl Bridge {
    /// `seed` chooses SSRCs, and where sequence numbers and timestamps start.
    pub(super) fn new(now: Instant, id: BridgeId, env: Arc<Environment>, seed: u64) -> Self {
        let cx = Context::new(now, id, env, seed);
        Self { routes: BTreeMap::new(), copies: Selector::default(), cx }
    }

    pub(super) fn handle_plan(&mut self, now: Instant, plan: Plan, systems: Systems) {
        let cx = &mut self.cx;
        cx.systems = systems;
        let mut old_legs = std::mem::take(&mut cx.legs);
        for terms in plan.legs {
            let id = terms.leg;
            let leg = match old_legs.remove(&id) {
                Some(leg) => leg.renegotiated(terms),
                None => Leg::new(terms, &mut cx.rng),
            };
            cx.legs.insert(id, leg);
        }

        let wanted: BTreeMap<RouteKey, plan::Route> =
            plan.routes.into_iter().map(|route| (RouteKey::of(&route.source), route)).collect();
        // Old routes go first, so that their last words come before the first of the new ones.
        let gone: Vec<_> =
            self.routes.keys().filter(|key| !wanted.contains_key(key)).copied().collect();
        for key in gone {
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
        let mode = leg.mode(cx.env.settings.amr_wb_mode);
        let packet = match leg.receive(now, from, bytes, cx.env.settings.nat_learning) {
            Ok(packet) => packet,
            Err(cause) => return cx.dropped(cause, 1),
        };
        cx.env.meters.received.increment(1);
        if leg.speech_reports.is_due(now) {
            cx.outputs.push_back(Output::Event(MediaEvent::Speech(id)));
        }
        if leg.mode(cx.env.settings.amr_wb_mode) != mode {
            self.routes.values_mut().for_each(|route| route.assign(cx));
        }

        if let Some(route) = self.routes.get_mut(&RouteKey::Leg(id)) {
            return route.handle_packet(now, packet, cx);
        }
        let mut copies = self.routes.range_mut(RouteKey::Copies(0)..=RouteKey::Copies(u64::MAX));
        if let Some((_, route)) = copies.find(|(_, route)| route.takes_copies_from(id)) {
            return route.handle_packet(now, packet, cx);
        }
        if let Some(leg) = cx.legs.get_mut(&id) {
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
    }

    /// `None` once there is nothing left to play.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.cx.timers.next_deadline()
    }

    /// Whether RTP would only go into a jitter buffer, and so may as well be handed in just before
    /// the next timeout, with the time of its arrival.
    pub(super) fn only_buffers(&self) -> bool {
        !self.routes.is_empty() && self.routes.values().all(Route::only_buffers)
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    fn retire(&mut self, now: Instant, key: RouteKey) {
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
