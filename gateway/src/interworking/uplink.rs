//! Radios talk first and ask later: from key-up, through the floor request, to its release.

use std::time::{Duration, Instant};

use lmr_adapters::{Command, FloorVerdict, Priority};
use mcptt_core::{
    CallId, LegId, McpttId,
    floor::{ParticipantEvent, Request},
    system::System,
};

use super::{Interworking, Output, Subscriber, Timer};
use crate::media::plan::RadioStream;

/// Transmissions of one call that may wait for the floor or play.
const MAX_UPLINKS: usize = 8;
/// After the first invitee has answered, a caller's first words wait this long for the others.
const STRAGGLER_WAIT: Duration = Duration::from_millis(1500);
const STRAGGLER_POLL: Duration = Duration::from_millis(20);

/// One transmission by a member. Its speech waits in the media path until it is on air.
#[derive(Debug)]
pub(super) struct Uplink {
    pub leg: LegId,
    pub call: CallId,
    pub talker: McpttId,
    state: State,
    emergency: bool,
    floor_priority: Option<u8>,
    keyed_at: Instant,
    /// Until then, it is not played while invitations are open.
    held_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// It waits for its call to be answered or upgraded, or for an earlier backlog to be played.
    Next,
    Requested,
    Granted {
        ssrc: Option<u32>,
    },
    OnAir {
        ssrc: Option<u32>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Played,
    Denied,
    Revoked,
    Unanswered,
    Left,
}

impl Outcome {
    fn label(self) -> &'static str {
        match self {
            Self::Played => "played",
            Self::Denied => "denied",
            Self::Revoked => "revoked",
            Self::Unanswered => "unanswered",
            Self::Left => "left",
        }
    }
}

impl Uplink {
    fn request(&self) -> Request {
        let mut request = Request::default();
        (request.user, request.priority) = (Some(self.talker.clone()), self.floor_priority);
        request
    }

    pub(super) fn is_on_air(&self) -> bool {
        matches!(self.state, State::OnAir { .. })
    }

    pub(super) fn ssrc(&self) -> Option<u32> {
        if let State::OnAir { ssrc } = self.state { ssrc } else { None }
    }
}

impl Interworking {
    pub(super) fn find_uplink(
        &self,
        call: CallId,
        wanted: impl Fn(&Uplink) -> bool,
    ) -> Option<RadioStream> {
        let streams = &self.patches.get(&call)?.uplinks;
        streams.iter().copied().find(|stream| self.uplinks.get(stream).is_some_and(&wanted))
    }

    pub(super) fn start_uplink(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        leg: LegId,
    ) {
        let Some((key_up, _)) = self.keyed.get(&stream) else { return };
        let talker = self.identities.user(Subscriber { lmr: stream.lmr, radio: key_up.radio });
        let call = self.legs.get(&leg).map(|leg| leg.call);
        let patch = call.and_then(|call| self.patches.get_mut(&call));
        let (Some(talker), Some(call), Some(patch)) = (talker, call, patch) else {
            return self.reject(stream, "no_call");
        };
        if patch.uplinks.len() >= MAX_UPLINKS {
            return self.reject(stream, "overload");
        }
        patch.uplinks.push(stream);
        patch.introduce(&talker);
        let (emergency, floor_priority) =
            (key_up.priority == Priority::Emergency, key_up.floor_priority);
        let uplink = Uplink {
            leg,
            call,
            talker,
            state: State::Next,
            emergency,
            floor_priority,
            keyed_at: now,
            held_until: None,
        };
        self.uplinks.insert(stream, uplink);
        if self.legs.get(&leg).is_some_and(|leg| leg.floor.is_none()) {
            return self.command(stream.lmr, Command::Floor(stream.id, FloorVerdict::Wait));
        }
        if emergency {
            self.upgrade(now, system, leg);
        }
        self.request_floor(now, system, call);
    }

    /// The call that a leg started has been answered.
    pub(super) fn resume_uplinks(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        implicit_request: bool,
    ) {
        if let Some(stream) = self.find_uplink(call, |uplink| uplink.leg == leg) {
            self.uplinks
                .entry(stream)
                .and_modify(|first| first.held_until = Some(now + STRAGGLER_WAIT));
            if implicit_request {
                self.ask(now, system, stream, true);
            }
        }
        self.request_floor(now, system, call);
    }

    /// Asks for each transmission whose turn it is. One that began after another had ended waits
    /// for that one's backlog, or it would be denied for a clash that never happened on air.
    pub(super) fn request_floor(&mut self, now: Instant, system: &mut System, call: CallId) {
        for stream in self.patches.get(&call).map(|patch| patch.uplinks.clone()).unwrap_or_default()
        {
            let Some(&Uplink { leg, emergency, state: State::Next, .. }) =
                self.uplinks.get(&stream)
            else {
                continue;
            };
            if self.legs.get(&leg).is_none_or(|leg| leg.floor.is_none())
                || self.timers.is_running(&Timer::Upgrade(leg))
            {
                continue;
            }
            let same_leg =
                self.find_uplink(call, |other| other.leg == leg && other.state != State::Next);
            let rival = same_leg.or(self.find_uplink(call, |other| other.state != State::Next));
            let outranks = emergency
                && rival
                    .and_then(|rival| self.uplinks.get(&rival))
                    .is_some_and(|rival| !rival.emergency);
            let clashes = rival.is_some_and(|rival| self.keyed.contains_key(&rival));
            match same_leg {
                _ if rival.is_some() && !clashes && !outranks => {}
                // Two radios of a standing group share one leg, so the host cannot decide between them.
                Some(rival) if outranks => self.end_uplink(now, system, rival, Outcome::Revoked),
                Some(_) => self.end_uplink(now, system, stream, Outcome::Denied),
                None => self.ask(now, system, stream, false),
            }
        }
    }

    fn ask(&mut self, now: Instant, system: &mut System, stream: RadioStream, implicitly: bool) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get_mut(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        uplink.state = State::Requested;
        self.timers.set(Timer::FloorWait(stream), now + lmr.settings.floor_wait);
        let (request, leg, call) = (uplink.request(), uplink.leg, uplink.call);
        let urgency = self.urgency_of(call);
        if self.legs.get(&leg).is_some_and(|leg| leg.floor_controlled) {
            self.with_floor(now, system, leg, |floor| match implicitly {
                true => floor.request_implicitly(now, request, urgency),
                false => floor.request(now, request, urgency),
            });
        } else if self.find_uplink(call, Uplink::is_on_air).is_some() {
            self.end_uplink(now, system, stream, Outcome::Denied);
        } else {
            self.grant(now, system, stream, None);
        }
    }

    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        verdict: &ParticipantEvent,
    ) {
        let asked = |uplink: &Uplink| uplink.leg == leg && uplink.state != State::Next;
        let Some(stream) = self.find_uplink(call, asked) else { return };
        match verdict {
            ParticipantEvent::Granted(granted) => self.grant(now, system, stream, granted.ssrc),
            ParticipantEvent::Queued(_) => {
                self.command(stream.lmr, Command::Floor(stream.id, FloorVerdict::Wait))
            }
            ParticipantEvent::Denied(_) => self.end_uplink(now, system, stream, Outcome::Denied),
            ParticipantEvent::Revoked(_) => self.end_uplink(now, system, stream, Outcome::Revoked),
            ParticipantEvent::Unanswered => {
                self.end_uplink(now, system, stream, Outcome::Unanswered)
            }
            _ => {}
        }
    }

    fn grant(&mut self, now: Instant, system: &mut System, stream: RadioStream, ssrc: Option<u32>) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get_mut(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        uplink.state = State::Granted { ssrc };
        lmr.metrics.floor_access.record(now - uplink.keyed_at);
        self.timers.stop(&Timer::FloorWait(stream));
        self.command(stream.lmr, Command::Floor(stream.id, FloorVerdict::Granted));
        self.play_when_heard(now, system, stream);
    }

    pub(super) fn play_when_heard(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let Some(uplink) = self.uplinks.get_mut(&stream) else { return };
        let (State::Granted { ssrc }, call, leg) = (uplink.state, uplink.call, uplink.leg) else {
            return;
        };
        if uplink.held_until.is_some_and(|until| now < until) && system.is_inviting(call) {
            return self.timers.set(Timer::FirstWords(stream), now + STRAGGLER_POLL);
        }
        uplink.state = State::OnAir { ssrc };
        self.patches.entry(call).and_modify(|patch| patch.downlink.yield_to_radio(ssrc));
        self.outputs.push_back(Output::RoutesChanged(call));
        // The grant may overtake the news that another radio has lost the floor.
        if let Some(other) = self.find_uplink(call, |other| other.is_on_air() && other.leg != leg) {
            self.end_uplink(now, system, other, Outcome::Revoked);
        }
    }

    /// The stream is being played.
    pub(crate) fn handle_radio_speech(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        if let Some(leg) = self.uplinks.get(&stream).map(|uplink| uplink.leg) {
            system.handle_speech(now, leg);
            self.with_floor(now, system, leg, |floor| floor.handle_speech_sent());
        }
    }

    /// The last frame of the stream has been played.
    pub(crate) fn handle_drained(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        self.end_uplink(now, system, stream, Outcome::Played);
    }

    pub(super) fn end_uplink(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        outcome: Outcome,
    ) {
        let Some(uplink) = self.uplinks.remove(&stream) else { return };
        let call = uplink.call;
        self.timers.stop(&Timer::FloorWait(stream));
        self.timers.stop(&Timer::FirstWords(stream));
        self.patches.entry(call).and_modify(|patch| patch.uplinks.retain(|&other| other != stream));
        self.outputs.extend([Output::Discard(stream), Output::RoutesChanged(call)]);
        if let Some(lmr) = self.lmrs.get(&stream.lmr) {
            tracing::info!(%call, lmr = %lmr.settings.name, user = %uplink.talker, outcome = outcome.label(), "transmission over");
            lmr.metrics.transmission(outcome.label());
        }
        if self.keyed.contains_key(&stream) {
            let verdict =
                if uplink.is_on_air() { FloorVerdict::Revoked } else { FloorVerdict::Denied };
            self.command(stream.lmr, Command::Floor(stream.id, verdict));
        }
        if uplink.is_on_air() {
            self.await_stragglers(now, call);
        }
        if uplink.state != State::Next {
            self.with_floor(now, system, uplink.leg, |floor| floor.release(now));
        }
        self.request_floor(now, system, call);
    }
}
