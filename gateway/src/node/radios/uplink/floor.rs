//! The floor request of a radio, and the answer to it.
//!
//! Each leg has the floor participant of an MCPTT client, which builds and repeats the messages. This
//! file decides when a transmission may ask, and what the answer means for its speech.

use std::time::Instant;

use iwf_speech::plan::RadioStream;
use lmr_adapters::FloorVerdict;
use mcptt_core::{
    CallId, LegId,
    floor::{self, ParticipantEvent},
    system::System,
};

use super::{Outcome, State, Uplink};
use crate::node::radios::{Interworking, RadioLeg, Timer};

impl Interworking {
    /// Requests the floor for each transmission of `call` whose turn it is.
    ///
    /// One that began after another had ended waits until that one's buffered speech has been
    /// played. Otherwise it would be denied, although the two radios never talked at once.
    pub(in crate::node::radios) fn request_floor(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
    ) {
        for stream in self
            .radio_calls
            .get(&call)
            .map(|radio_call| radio_call.uplinks.clone())
            .unwrap_or_default()
        {
            let Some(&Uplink { leg, emergency, state: State::Next, .. }) =
                self.uplinks.get(&stream)
            else {
                continue;
            };
            // A request needs a leg that has joined, and must not overtake that leg's upgrade.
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
            let talks_at_once = rival.is_some_and(|rival| self.is_keyed(rival));
            match same_leg {
                // The earlier talker has unkeyed, so this one waits for its speech to be played.
                _ if rival.is_some() && !talks_at_once && !outranks => {}
                // The host cannot decide between two radios that share a leg.
                Some(rival) if outranks => self.end_uplink(now, system, rival, Outcome::PRE_EMPTED),
                // The other radios have already heard this transmission by a relay. It waits for its
                // turn and is not denied, so that MCPTT hears it too.
                Some(_) if self.transmissions.get(&stream).is_some_and(|it| it.is_relayed) => {}
                Some(_) => self.end_uplink(now, system, stream, Outcome::TAKEN),
                None => self.send_floor_request(now, system, stream, false),
            }
        }
    }

    /// Sends the Floor Request, or with `implicitly` only waits for the answer to the one in the
    /// INVITE. In a call without floor control, the first radio to talk has the floor.
    pub(super) fn send_floor_request(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        implicitly: bool,
    ) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get_mut(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        uplink.state = State::Requested;
        self.timers.set(Timer::FloorWait(stream), now + lmr.settings.floor_wait);
        let (request, leg, call) = (uplink.request(), uplink.leg, uplink.call);
        tracing::debug!(%call, %leg, ?stream, implicitly, "floor requested for a radio");
        let urgency = self.urgency_of(call);
        if self.legs.get(&leg).is_some_and(|leg| leg.floor_controlled) {
            self.with_floor(now, system, leg, |floor| match implicitly {
                true => floor.request_implicitly(now, request, urgency),
                false => floor.request(now, request, urgency),
            });
        } else if self.find_uplink(call, Uplink::is_on_air).is_some() {
            self.end_uplink(now, system, stream, Outcome::TAKEN);
        } else {
            self.grant(now, system, stream, None);
        }
    }

    /// Takes the host's answer to the floor request on `leg`, or its revocation.
    fn handle_verdict(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        verdict: &ParticipantEvent,
    ) {
        let asked = |uplink: &Uplink| uplink.leg == leg && uplink.state != State::Next;
        let Some(stream) = self.find_uplink(call, asked) else { return };
        tracing::debug!(%call, %leg, ?stream, ?verdict, "floor answer for a radio");
        match verdict {
            ParticipantEvent::Granted(granted) => self.grant(now, system, stream, granted.ssrc),
            ParticipantEvent::Queued(_) => self.send_verdict(stream, FloorVerdict::Wait),
            ParticipantEvent::Denied(cause) => {
                self.end_uplink(now, system, stream, Outcome::Denied(*cause))
            }
            ParticipantEvent::Revoked(cause) => {
                self.end_uplink(now, system, stream, Outcome::Revoked(*cause))
            }
            ParticipantEvent::Unanswered => {
                self.end_uplink(now, system, stream, Outcome::Unanswered)
            }
            // These are about other talkers, and `with_floor` has given them to the downlink.
            ParticipantEvent::Taken(..) | ParticipantEvent::Idle => {}
            _ => tracing::debug!(%call, %leg, "an unknown floor event is ignored"),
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
        self.send_verdict(stream, FloorVerdict::Granted);
        self.start_playout(now, system, stream);
    }

    /// Lets a leg's floor participant act, then sends its messages and handles its events. Every
    /// use of a participant goes through here, so that its timer stays up to date.
    pub(in crate::node::radios) fn with_floor(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        act: impl FnOnce(&mut floor::Participant),
    ) {
        let Some(RadioLeg { floor: Some(floor), call, .. }) = self.legs.get_mut(&id) else {
            return;
        };
        act(floor);
        self.timers.update(Timer::Floor(id), floor.poll_timeout());
        while let Some(message) = floor.poll_transmit() {
            system.handle_floor(now, id, message);
        }
        let call = *call;
        // The events are collected first, because handling one may use this participant again.
        for event in std::iter::from_fn(|| floor.poll_event()).collect::<Vec<_>>() {
            match event {
                ParticipantEvent::Taken(taken, _) => self.handle_taken(now, call, id, taken),
                ParticipantEvent::Idle => self.handle_idle(call, id),
                verdict => self.handle_verdict(now, system, call, id, &verdict),
            }
        }
    }
}
