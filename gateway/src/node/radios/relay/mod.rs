//! Relays: speech from a radio to other radios, outside any call.
//!
//! The radios of a standing group must hear each other even when MCPTT cannot carry their speech. So
//! every transmission on a patched talkgroup has a relay, which stays silent while the group's call
//! does the work. It plays if the floor has been neither granted nor given to someone else in time,
//! and it takes over if the call is lost in mid-speech.
//!
//! A private call from one radio to another has a relay too, which plays at once.

mod priority;

use std::time::{Duration, Instant};

use iwf_speech::plan::{BridgeId, Feed, Plan, RadioStream, Route, Source};
use lmr_adapters::FloorVerdict;
use mcptt_core::{GroupId, Urgency};

use self::priority::Obstacle;
use super::{
    Interworking, Output, Timer,
    channel::{Address, HANDOVER},
    origination::Origin,
    radio_call::RadioCall,
    reasons,
    uplink::{Outcome, Uplink},
};

/// How long MCPTT has to set up the call and decide on the floor. It leaves the adapters 400 ms of
/// the second within which the radios are to hear each other.
const VERDICT_WAIT: Duration = Duration::from_millis(600);
/// How often a relay looks whether the talker before it has finished.
const POLL: Duration = Duration::from_millis(40);
/// How many transmissions for one audience may wait or play.
const MAX_RELAYS: usize = 8;

#[derive(Debug)]
pub(super) struct Relay {
    audience: Audience,
    /// The addresses whose channels it has claimed.
    addresses: Vec<Address>,
    state: State,
}

/// Whom a relay is for. They hear one talker at a time.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Audience {
    Group(GroupId),
    /// The radio that a private call is addressed to.
    Radio(Address),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// It is to play from this time on, as soon as nobody else talks.
    Due(Instant),
    /// The call plays the speech, or may still. The relay takes over only if that fails.
    Standby,
    Playing,
}

impl Interworking {
    /// Gives a transmission its relay, if it is on a patched talkgroup or a private call to a radio.
    /// Returns false if its listeners are busy. `at_once` says that no verdict is to be expected.
    pub(super) fn start_relay(&mut self, now: Instant, stream: RadioStream, at_once: bool) -> bool {
        let Some(transmission) = self.transmissions.get(&stream) else { return true };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let at_once = at_once || transmission.is_relayed;
        let Some((audience, addresses)) = self.audience_of(origin, emergency) else { return true };
        let is_private = matches!(audience, Audience::Radio(_));
        // A private call would share the channel of the called radio's MCPTT call. If that call is
        // urgent, the private call would be sent with its priority, so it is refused. That does
        // not hold for the answer of the very radio that an emergency call has addressed.
        let is_answer = |radio_call: &RadioCall| radio_call.called_radio == origin.subscriber.radio;
        let radio_call =
            self.radio_call_on(origin.address).filter(|radio_call| !is_answer(radio_call));
        let urgency = radio_call.map(|radio_call| radio_call.urgency);
        // Where private calls are sessions, the radio's one session belongs to its MCPTT call.
        let has_session = urgency.is_some() && self.sets_up_private_calls(stream.lmr);
        if is_private && !emergency && (has_session || urgency > Some(Urgency::Normal)) {
            return false;
        }
        if is_private && emergency {
            self.connect_emergency_call(origin);
        }
        let at_once = at_once || is_private;
        // An audience hears one talker. An emergency displaces normal speech, and normal speech is
        // refused while another radio is keyed.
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
            for &address in &addresses {
                if self.reaches(&audience, address) {
                    self.silence_tone_on(now, address);
                }
                self.claim_channel(address);
            }
            tracing::debug!(?stream, ?audience, at_once, "relay prepared");
            let relay = Relay { audience, addresses: addresses.clone(), state };
            self.relays.insert(stream, relay);
            self.timers.set(Timer::Relay(stream), if at_once { now } else { now + VERDICT_WAIT });
        }
        for address in addresses {
            self.update_channel(address);
        }
        true
    }

    /// The radios that `origin` reaches without a call, and their addresses.
    fn audience_of(&self, origin: Origin, emergency: bool) -> Option<(Audience, Vec<Address>)> {
        if self.is_private_call(origin) {
            return Some((Audience::Radio(origin.address), vec![origin.address]));
        }
        self.talker_of(origin, emergency)?;
        let group = self
            .group_on(origin.address)
            .filter(|it| self.is_available_to(&it.id, origin.address))?;
        Some((Audience::Group(group.id.clone()), group.addresses().collect()))
    }

    /// Whether `address` still leads to the audience. Another call may have taken a group's talkgroup.
    fn reaches(&self, audience: &Audience, address: Address) -> bool {
        match audience {
            Audience::Group(id) => {
                self.group_on(address).is_some_and(|group| group.id == *id)
                    && self.is_available_to(id, address)
            }
            Audience::Radio(own) => *own == address,
        }
    }

    fn relays_of<'a>(&'a self, audience: &'a Audience) -> impl Iterator<Item = RadioStream> + 'a {
        self.relays
            .iter()
            .filter(move |(_, relay)| relay.audience == *audience)
            .map(|(&stream, _)| stream)
    }

    fn addresses_of_relay<'a>(&'a self, relay: &'a Relay) -> impl Iterator<Item = Address> + 'a {
        relay.addresses.iter().copied().filter(|&address| self.reaches(&relay.audience, address))
    }

    fn relays_on(&self, address: Address) -> impl Iterator<Item = (RadioStream, &Relay)> {
        let relays = self.relays.iter().map(|(&stream, relay)| (stream, relay));
        relays.filter(move |(_, relay)| self.addresses_of_relay(relay).any(|own| own == address))
    }

    /// Whether any relay is for `address`, playing or not.
    pub(super) fn has_relay_on(&self, address: Address) -> bool {
        self.relays_on(address).next().is_some()
    }

    /// Whether a relay is playing on `address`.
    pub(super) fn is_relayed(&self, address: Address) -> bool {
        self.relays_on(address).any(|(_, relay)| relay.state == State::Playing)
    }

    pub(super) fn has_emergency_relay(&self, address: Address) -> bool {
        self.relays_on(address).any(|(stream, _)| self.is_emergency(stream))
    }

    /// Decides whether a relay that is due plays, waits, stands by or ends.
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
        // Normal speech waits for a talker only briefly, or it would be heard long after it was
        // said.
        let may_wait = transmission.may_be_held(now) || now < transmission.since + VERDICT_WAIT;
        match self.obstacle(now, stream, relay) {
            None => self.play_relay(now, stream),
            Some(obstacle) if may_wait || obstacle == Obstacle::Backlog => {
                self.timers.set(Timer::Relay(stream), now + POLL)
            }
            // The call may still grant it the floor, and then plays it to the radios too.
            Some(_) if uplink.is_some() && !transmission.is_relayed => {
                self.set_relay_state(stream, State::Standby)
            }
            Some(_) => self.cut_relay(now, stream, &reasons::CALLEE_BUSY),
        }
    }

    fn set_relay_state(&mut self, stream: RadioStream, state: State) {
        self.relays.entry(stream).and_modify(|relay| relay.state = state);
    }

    fn play_relay(&mut self, now: Instant, stream: RadioStream) {
        self.set_relay_state(stream, State::Playing);
        self.transmissions.entry(stream).and_modify(|it| it.is_relayed = true);
        self.send_verdict(stream, FloorVerdict::Granted);
        self.limit_wait_for_call(now, stream);
        if let (Some(relay), Some(lmr)) = (self.relays.get(&stream), self.lmrs.get(&stream.lmr)) {
            match &relay.audience {
                Audience::Group(group) => {
                    tracing::info!(%group, lmr = %lmr.settings.name, "relaying a radio to the other radios of its group");
                    lmr.metrics.relayed.increment(1);
                }
                Audience::Radio(Address { destination, .. }) => {
                    tracing::info!(%destination, lmr = %lmr.settings.name, "relaying a private call between radios");
                    lmr.metrics.between_radios("speech");
                }
            }
            for address in relay.addresses.clone() {
                self.reroute(address);
            }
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
        let addresses =
            self.addresses_of_relay(relay).filter(|address| self.is_link_up(address.lmr));
        let radios = self.sinks(addresses, talker.as_ref(), Some(stream));
        let source = Source::Radio(Feed::Main(stream));
        let routes = vec![Route { source, ssrc: None, legs: Vec::new(), radios }];
        self.outputs
            .push_back(Output::Plan(BridgeId::Relay(stream), Plan { legs: Vec::new(), routes }));
    }

    /// Plans the playing relays again. Call it when an address has passed to another call, a
    /// group's talkgroups have changed, or a link has gone up or down.
    pub(super) fn replan_relays(&mut self) {
        let playing = self.relays.iter().filter(|(_, relay)| relay.state == State::Playing);
        for stream in playing.map(|(&stream, _)| stream).collect::<Vec<_>>() {
            self.plan_relay(stream);
        }
    }

    /// The call is done with a transmission. Its relay ends, or plays what the call has not.
    pub(super) fn relay_after_call(
        &mut self,
        now: Instant,
        stream: RadioStream,
        outcome: Outcome,
        played_main: bool,
    ) {
        let Some(state) = self.relays.get(&stream).map(|relay| relay.state) else { return };
        // It stood by behind another talker, so by now its speech is too old to relay.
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

    pub(super) fn handle_relay_played(&mut self, now: Instant, stream: RadioStream) {
        if self.relays.get(&stream).is_some_and(|relay| relay.state == State::Playing) {
            self.end_relay(now, stream);
        }
    }

    /// Ends a relay in any state. Its channels stay open for the hang time.
    pub(super) fn end_relay(&mut self, now: Instant, stream: RadioStream) {
        let Some(relay) = self.relays.remove(&stream) else { return };
        self.timers.stop(&Timer::Relay(stream));
        tracing::debug!(?stream, state = ?relay.state, "relay ended");
        if relay.state == State::Playing {
            self.outputs.push_back(Output::Plan(BridgeId::Relay(stream), Plan::default()));
            for address in self.addresses_of_relay(&relay).collect::<Vec<_>>() {
                self.begin_handover(now, address);
            }
        }
        for address in relay.addresses {
            self.release_channel_later(now, address);
        }
        self.discard_unused(stream);
    }
}
