//! What the server tells the participants, and how often.

use std::time::Instant;

use bytes::Bytes;

use super::{Arbiter, ArbiterEvent, FloorRequest, Holder, Timer};
use crate::{
    LegId,
    floor::{Body, Granted, Message, Taken},
};

impl Arbiter {
    pub(super) fn repeat_revoke(&mut self, now: Instant) {
        if let Some(Holder { claim, revoked: Some(cause), .. }) = &self.holder {
            let (claim, cause) = (claim.clone(), *cause);
            self.reply(&claim, Body::Revoke(cause));
            self.timers.set(Timer::T8, now + self.settings.t8);
        }
    }

    pub(super) fn repeat_idle(&mut self, now: Instant) {
        self.announce(None);
        self.repeats_left = self.repeats_left.saturating_sub(1);
        self.timers.update(Timer::T7, (self.repeats_left > 0).then(|| now + self.settings.t7));
    }

    pub(super) fn send_grant_repeatedly(&mut self, now: Instant) {
        self.repeats_left = self.settings.c20;
        self.repeat_grant(now);
    }

    pub(super) fn repeat_grant(&mut self, now: Instant) {
        self.send_grant();
        self.repeats_left = self.repeats_left.saturating_sub(1);
        self.timers.update(Timer::T20, (self.repeats_left > 0).then(|| now + self.settings.t20));
    }

    pub(super) fn send_grant(&mut self) {
        let Some(Holder { claim, ssrc, .. }) = &self.holder else { return };
        let granted = Granted {
            duration: Some(self.settings.t2.as_secs().try_into().unwrap_or(u16::MAX)),
            priority: Some(claim.priority),
            ssrc: Some(*ssrc),
        };
        self.reply(&claim.clone(), Body::Granted(granted));
    }

    /// Tells the participants the state of the floor, under a new Message Sequence Number.
    pub(super) fn announce(&mut self, except: Option<LegId>) {
        self.sequence = self.sequence.wrapping_add(1);
        let legs: Vec<_> =
            self.members.keys().copied().filter(|&leg| Some(leg) != except).collect();
        for leg in legs {
            self.send_state(leg);
        }
    }

    /// Sends Floor Taken or Floor Idle, whichever is true.
    pub(super) fn send_state(&mut self, leg: LegId) {
        let sequence = Some(self.sequence);
        let body = self.holder.as_ref().map_or(Body::Idle(sequence), |holder| {
            let talker = holder.claim.talker.clone();
            Body::Taken(Taken {
                user: Some(talker.id),
                functional_alias: talker.functional_alias,
                may_request: self.members.get(&leg).map(|member| member.may_talk()),
                sequence,
                ssrc: Some(holder.ssrc),
            })
        });
        self.send(leg, body, None);
    }

    pub(super) fn send_position(&mut self, leg: LegId) {
        let found = self.queue.iter().zip(1..Body::NOT_QUEUED).find(|(claim, _)| claim.leg == leg);
        let (position, priority, track_info) = match found {
            Some((claim, position)) => (position, claim.priority, claim.track_info.clone()),
            None => (Body::NOT_QUEUED, 0, None),
        };
        self.send(leg, Body::QueuePositionInfo { position, priority }, track_info);
    }

    pub(super) fn has_queueing(&self, leg: LegId) -> bool {
        self.members
            .get(&leg)
            .and_then(|member| member.negotiated)
            .is_some_and(|floor| floor.queueing)
    }

    /// Sends a message about a request, which repeats that request's Track Info.
    pub(super) fn reply(&mut self, claim: &FloorRequest, body: Body) {
        self.send(claim.leg, body, claim.track_info.clone());
    }

    /// Sends a message, unless the leg has no floor control stream.
    pub(super) fn send(&mut self, leg: LegId, body: Body, track_info: Option<Bytes>) {
        if self.members.get(&leg).is_some_and(|member| member.negotiated.is_some()) {
            let indicator = self.indicator.with_queueing(self.has_queueing(leg));
            let message = Message { track_info, ..Message::new(body, indicator) };
            self.events.push_back(ArbiterEvent::Send(leg, message));
        }
    }
}
