//! The radios of a standing group hear each other even when MCPTT cannot carry their speech.
//!
//! Every transmission on a patched talkgroup has a relay, which stays silent while the group's call
//! does the work. It plays if the floor has been neither granted nor given to someone else in time,
//! and it takes over if the call is lost in mid-speech.
//!
//! A private call from one radio to another has a relay too, which plays at once.

use std::time::{Duration, Instant};

use iwf_speech::plan::{BridgeId, Feed, Plan, RadioStream, Route, Source};
use lmr_adapters::FloorVerdict;
use mcptt_core::{CallId, GroupId, Urgency};

use super::{
    Interworking, Output, Timer,
    channel::{HANDOVER, Way},
    origination::Origin,
    reasons::{self, Dropped},
    uplink::{Outcome, Uplink},
};

/// How long MCPTT has to set up the call and decide on the floor. It leaves the adapters 400 ms of
/// the second within which the radios are to hear each other.
const VERDICT_WAIT: Duration = Duration::from_millis(600);
/// How often a relay looks whether the talker before it has finished.
const POLL: Duration = Duration::from_millis(40);
/// Transmissions for one audience that may wait or play.
const MAX_RELAYS: usize = 8;

#[derive(Debug)]
pub(super) struct Relay {
    audience: Audience,
    /// The ways whose channels it has claimed.
    ways: Vec<Way>,
    state: State,
}

/// Whom a relay is for. They hear one talker at a time.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Audience {
    Group(GroupId),
    /// The radio that a private call is addressed to.
    Radio(Way),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// It plays from then on, once nobody else talks.
    Due(Instant),
    /// It is left to the call.
    Standby,
    Playing,
}

/// What keeps a relay from playing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle {
    /// The end of a transmission that was over when this one began.
    Backlog,
    Talker,
}

impl Interworking {
    /// Gives a transmission its relay, if it is on a patched talkgroup or a private call to a radio.
    /// Returns false if its listeners are busy. `at_once` says that no verdict is to be expected.
    pub(super) fn start_relay(&mut self, now: Instant, stream: RadioStream, at_once: bool) -> bool {
        let Some(transmission) = self.transmissions.get(&stream) else { return true };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let at_once = at_once || transmission.is_relayed;
        let Some((audience, ways)) = self.audience_of(origin, emergency) else { return true };
        let is_private = matches!(audience, Audience::Radio(_));
        // The channel of an urgent call would lend the private call its priority.
        let urgency = self.patch_on(origin.way).map(|patch| patch.urgency);
        // Where private calls are sessions, the radio's one session belongs to its MCPTT call.
        let has_session = urgency.is_some() && self.sets_up_private_calls(stream.lmr);
        if is_private && !emergency && (has_session || urgency > Some(Urgency::Normal)) {
            return false;
        }
        if is_private && emergency {
            self.connect_emergency_call(origin);
        }
        let at_once = at_once || is_private;
        let others: Vec<_> = self.relays_of(&audience).filter(|&other| other != stream).collect();
        if emergency {
            for &other in &others {
                if !self.is_emergency(other) {
                    self.cut_relay(now, other, &reasons::GAVE_WAY);
                }
            }
        } else if others.iter().any(|&other| self.is_keyed(other)) || others.len() >= MAX_RELAYS {
            return false;
        }
        if !self.relays.contains_key(&stream) && self.relays_of(&audience).count() < MAX_RELAYS {
            let state = State::Due(if at_once { now } else { now + VERDICT_WAIT });
            for &way in &ways {
                if self.reaches(&audience, way) {
                    self.silence_tone_on(now, way);
                }
                self.claim_channel(way);
            }
            let relay = Relay { audience, ways: ways.clone(), state };
            self.relays.insert(stream, relay);
            self.timers.set(Timer::Relay(stream), if at_once { now } else { now + VERDICT_WAIT });
        }
        ways.into_iter().for_each(|way| self.update_channel(way));
        true
    }

    /// Whom a known radio addresses without need of a call, and the ways to them.
    fn audience_of(&self, origin: Origin, emergency: bool) -> Option<(Audience, Vec<Way>)> {
        if self.is_private_call(origin) {
            return Some((Audience::Radio(origin.way), vec![origin.way]));
        }
        self.talker_of(origin, emergency)?;
        let group = self.group_on(origin.way).filter(|it| self.is_left_to(&it.id, origin.way))?;
        Some((Audience::Group(group.id.clone()), group.talkgroups.clone()))
    }

    /// Whether `way` is still the audience's. Another call may have taken a group's talkgroup.
    fn reaches(&self, audience: &Audience, way: Way) -> bool {
        match audience {
            Audience::Group(id) => {
                self.group_on(way).is_some_and(|group| group.id == *id) && self.is_left_to(id, way)
            }
            Audience::Radio(own) => *own == way,
        }
    }

    fn relays_of<'a>(&'a self, audience: &'a Audience) -> impl Iterator<Item = RadioStream> + 'a {
        self.relays
            .iter()
            .filter(move |(_, relay)| relay.audience == *audience)
            .map(|(&stream, _)| stream)
    }

    fn ways_of_relay<'a>(&'a self, relay: &'a Relay) -> impl Iterator<Item = Way> + 'a {
        relay.ways.iter().copied().filter(|&way| self.reaches(&relay.audience, way))
    }

    fn relays_on(&self, way: Way) -> impl Iterator<Item = (RadioStream, &Relay)> {
        let relays = self.relays.iter().map(|(&stream, relay)| (stream, relay));
        relays.filter(move |(_, relay)| self.ways_of_relay(relay).any(|own| own == way))
    }

    pub(super) fn has_relay_on(&self, way: Way) -> bool {
        self.relays_on(way).next().is_some()
    }

    pub(super) fn is_relayed(&self, way: Way) -> bool {
        self.relays_on(way).any(|(_, relay)| relay.state == State::Playing)
    }

    pub(super) fn has_emergency_relay(&self, way: Way) -> bool {
        self.relays_on(way).any(|(stream, _)| self.is_emergency(stream))
    }

    pub(super) fn advance_relay(&mut self, now: Instant, stream: RadioStream) {
        let (Some(relay), Some(transmission)) =
            (self.relays.get(&stream), self.transmissions.get(&stream))
        else {
            return;
        };
        let State::Due(due) = relay.state else { return };
        let uplink = self.uplinks.get(&stream);
        if uplink.and_then(Uplink::feed) == Some(Feed::Main(stream)) {
            return self.set_relay_state(stream, State::Standby);
        }
        if now < due {
            return self.timers.set(Timer::Relay(stream), due);
        }
        let may_wait = transmission.may_be_held(now) || now < transmission.since + VERDICT_WAIT;
        match self.obstacle(now, stream, relay) {
            None => self.play_relay(now, stream),
            Some(obstacle) if may_wait || obstacle == Obstacle::Backlog => {
                self.timers.set(Timer::Relay(stream), now + POLL)
            }
            Some(_) if uplink.is_some() && !transmission.is_relayed => {
                self.set_relay_state(stream, State::Standby)
            }
            Some(_) => self.cut_relay(now, stream, &reasons::CALLEE_BUSY),
        }
    }

    fn obstacle(&self, now: Instant, stream: RadioStream, relay: &Relay) -> Option<Obstacle> {
        let since = |stream| self.transmissions.get(&stream).map(|it| (it.since, stream));
        let is_ahead = |(&other, its): (&RadioStream, &Relay)| {
            let is_earlier = matches!(its.state, State::Due(_)) && since(other) < since(stream);
            (its.audience == relay.audience && (its.state == State::Playing || is_earlier))
                .then_some(other)
        };
        let call = self.ways_of_relay(relay).find_map(|way| self.carrying.get(&way).copied());
        let in_call = call.and_then(|call| self.find_uplink(call, Uplink::is_heard_by_radios));
        let radios = self.relays.iter().filter_map(is_ahead).chain(in_call);
        let radios =
            radios.map(|it| if self.is_keyed(it) { Obstacle::Talker } else { Obstacle::Backlog });
        let patch = call.and_then(|call| self.patches.get(&call));
        let mcptt = patch.filter(|patch| patch.downlink.is_heard(now)).map(|_| Obstacle::Talker);
        let handover = self.ways_of_relay(relay).any(|way| self.is_in_handover(way));
        radios.chain(mcptt).chain(handover.then_some(Obstacle::Backlog)).max()
    }

    fn set_relay_state(&mut self, stream: RadioStream, state: State) {
        self.relays.entry(stream).and_modify(|relay| relay.state = state);
    }

    fn play_relay(&mut self, now: Instant, stream: RadioStream) {
        self.set_relay_state(stream, State::Playing);
        self.transmissions.entry(stream).and_modify(|it| it.is_relayed = true);
        self.tell(stream, FloorVerdict::Granted);
        self.limit_wait_for_call(now, stream);
        if let (Some(relay), Some(lmr)) = (self.relays.get(&stream), self.lmrs.get(&stream.lmr)) {
            match &relay.audience {
                Audience::Group(group) => {
                    tracing::info!(%group, lmr = %lmr.settings.name, "relaying a radio to the other radios of its group");
                    lmr.metrics.relayed.increment(1);
                }
                Audience::Radio((_, destination)) => {
                    tracing::info!(%destination, lmr = %lmr.settings.name, "relaying a private call between radios");
                    lmr.metrics.between_radios("speech");
                }
            }
            relay.ways.clone().into_iter().for_each(|way| self.reroute(way));
        }
        self.plan_relay(stream);
    }

    fn plan_relay(&mut self, stream: RadioStream) {
        let (Some(relay), Some(transmission)) =
            (self.relays.get(&stream), self.transmissions.get(&stream))
        else {
            return;
        };
        let talker = self.identities.user(transmission.origin(stream).subscriber);
        let ways = self.ways_of_relay(relay).filter(|way| self.is_link_up(way.0));
        let radios = self.sinks(ways, talker.as_ref(), Some(stream));
        let source = Source::Radio(Feed::Main(stream));
        let routes = vec![Route { source, ssrc: None, legs: Vec::new(), radios }];
        self.outputs
            .push_back(Output::Plan(BridgeId::Relay(stream), Plan { legs: Vec::new(), routes }));
    }

    /// Call it when a way has changed hands, a group its talkgroups, or a link its state.
    pub(super) fn replan_relays(&mut self) {
        let playing = self.relays.iter().filter(|(_, relay)| relay.state == State::Playing);
        for stream in playing.map(|(&stream, _)| stream).collect::<Vec<_>>() {
            self.plan_relay(stream);
        }
    }

    /// The call will not play (any more of) this transmission.
    pub(super) fn take_over(
        &mut self,
        now: Instant,
        stream: RadioStream,
        outcome: Outcome,
        played_main: bool,
    ) {
        let Some(state) = self.relays.get(&stream).map(|relay| relay.state) else { return };
        let has_missed_its_turn = state == State::Standby && !played_main;
        match outcome {
            Outcome::Played if played_main => self.end_relay(now, stream),
            _ if !self.is_emergency(stream)
                && (outcome.is_for_another_talker() || has_missed_its_turn) =>
            {
                self.end_relay(now, stream)
            }
            _ if state == State::Playing => {}
            _ => {
                self.set_relay_state(
                    stream,
                    State::Due(if played_main { now + HANDOVER } else { now }),
                );
                self.timers.set(Timer::Relay(stream), now);
            }
        }
    }

    /// Someone talks in `call` from the MCPTT side. Only an emergency is relayed over them.
    pub(super) fn yield_to_mcptt(&mut self, now: Instant, call: CallId) {
        let Some(patch) = self.patches.get(&call) else { return };
        for way in patch.ways.keys().copied().collect::<Vec<_>>() {
            self.silence_tone_on(now, way);
            let is_in_the_way = |(stream, relay): &(_, &Relay)| {
                relay.state == State::Playing && !self.is_emergency(*stream)
            };
            let in_the_way = self.relays_on(way).find(is_in_the_way).map(|(stream, _)| stream);
            if let Some(stream) = in_the_way {
                self.cut_relay(now, stream, &reasons::GAVE_WAY);
            }
        }
    }

    /// `stream` is about to be played in `call`. Private calls to its members give way, unless they
    /// alone are emergencies. So does the stream's own, since the call reaches that radio too.
    pub(super) fn yield_private_calls(&mut self, now: Instant, call: CallId, stream: RadioStream) {
        let is_in_the_way = |(other, relay): &(&RadioStream, &Relay)| {
            matches!(&relay.audience, Audience::Radio(way) if self.carrying.get(way) == Some(&call))
                && (self.is_emergency(stream) || !self.is_emergency(**other))
        };
        let in_the_way = self.relays.iter().filter(is_in_the_way);
        for other in in_the_way.map(|(&other, _)| other).collect::<Vec<_>>() {
            match other == stream {
                true => self.end_relay(now, other),
                false => self.cut_relay(now, other, &reasons::GAVE_WAY),
            }
        }
    }

    /// Ends a relay for another talker. A private call is logged and counted here, because it has
    /// no floor request whose outcome would be.
    fn cut_relay(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        if let Some(Relay { audience: Audience::Radio(_), .. }) = self.relays.get(&stream)
            && let Some(transmission) = self.transmissions.get(&stream)
        {
            self.report_dropped(now, transmission.origin(stream), why);
        }
        self.end_relay(now, stream);
    }

    pub(super) fn handle_relay_played(&mut self, now: Instant, stream: RadioStream) {
        if self.relays.get(&stream).is_some_and(|relay| relay.state == State::Playing) {
            self.end_relay(now, stream);
        }
    }

    pub(super) fn end_relay(&mut self, now: Instant, stream: RadioStream) {
        let Some(relay) = self.relays.remove(&stream) else { return };
        self.timers.stop(&Timer::Relay(stream));
        if relay.state == State::Playing {
            self.outputs.push_back(Output::Plan(BridgeId::Relay(stream), Plan::default()));
            for way in self.ways_of_relay(&relay).collect::<Vec<_>>() {
                self.begin_handover(now, way);
            }
        }
        relay.ways.into_iter().for_each(|way| self.release_channel_later(now, way));
        self.discard_unused(stream);
    }
}
