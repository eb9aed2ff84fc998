//! The floor control server (TS 24.380 6.3.4 and 6.3.5).
//!
//! The floor is idle, taken, or taken with a revoke pending. `Arbiter::holder` is that state.
//! `request` decides on requests, `send` tells the participants, and `uncontrolled` stands in for
//! participants without a floor control stream.

mod request;
mod send;
mod uncontrolled;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Instant,
};

use bytes::Bytes;
use iwf_common::Timers;

use super::{Body, DenyCause, Indicator, Message, RevokeCause, SOURCE_CONTROLLING, Settings};
use crate::{CallId, LegId, McpttId, Urgency, flow::User, media::FloorParameters, random::Random};

/// A participant, as the arbiter knows it.
#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub user: User,
    /// `None` on a leg with no floor control stream, which takes an idle floor by talking.
    pub negotiated: Option<FloorParameters>,
    /// The highest floor priority that the user's profile allows.
    pub max_priority: u8,
    /// The urgency of this user's requests. In an emergency call, only its initiator's are urgent.
    pub urgency: Urgency,
    /// A listener of a broadcast. They may still talk in an emergency of their own.
    pub receive_only: bool,
    /// The leg stands for several users, and each request names the one who talks.
    pub proxy: bool,
}

impl Member {
    fn may_talk(&self) -> bool {
        !self.receive_only || self.urgency == Urgency::Emergency
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum ArbiterEvent {
    Send(LegId, Message),
    /// [`Arbiter::holder`] has changed.
    HolderChanged,
    /// T4 expired at this time.
    Inactive(Instant),
}

/// A request that is queued or granted.
#[derive(Debug, Clone)]
struct FloorRequest {
    leg: LegId,
    talker: User,
    urgency: Urgency,
    priority: u8,
    track_info: Option<Bytes>,
}

impl FloorRequest {
    fn new(leg: LegId, member: &Member, priority: u8) -> Self {
        Self {
            leg,
            talker: member.user.clone(),
            urgency: member.urgency,
            priority,
            track_info: None,
        }
    }

    /// Urgency outranks any floor priority.
    fn rank(&self) -> (Urgency, u8) {
        (self.urgency, self.priority)
    }
}

#[derive(Debug)]
struct Holder {
    claim: FloorRequest,
    ssrc: u32,
    /// Set in the state 'G: pending Floor Revoke'.
    revoked: Option<RevokeCause>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// End of RTP media: the holder has been silent for too long.
    T1,
    /// Stop talking: the burst is too long.
    T2,
    /// Stop talking grace: a revoked holder's time is up.
    T3,
    /// Inactivity: the floor has been idle for the hang time.
    T4,
    /// Time to repeat Floor Idle.
    T7,
    /// Time to repeat Floor Revoke.
    T8,
    /// Time to repeat Floor Granted.
    T20,
    /// While this runs, speech on a leg that does not have the floor draws no Floor Revoke.
    RevokeHoldOff(LegId),
    /// The speech on a leg without floor control has paused.
    Pause(LegId),
    /// While this runs, speech on a leg without floor control does not take the floor.
    RetryAfter(LegId),
}

/// The floor control server of one call.
///
/// The call adds and removes participants (`join`, `answer`, `leave`), and passes on their
/// messages, the reports of their speech and the time (`handle_*`). After each of these it drains
/// `poll_event`, and then asks `poll_timeout`. The arbiter never ends the call: it only reports
/// that T4 has expired.
#[derive(Debug)]
pub(crate) struct Arbiter {
    /// For the log.
    call: CallId,
    settings: Settings,
    indicator: Indicator,
    members: BTreeMap<LegId, Member>,
    holder: Option<Holder>,
    /// Highest rank first, then first come.
    queue: VecDeque<FloorRequest>,
    /// The legs without floor control that have outlasted T2, and have not paused since.
    past_t2: BTreeSet<LegId>,
    /// The Message Sequence Number of the latest Floor Idle or Floor Taken.
    sequence: u16,
    /// What is left of C7 while the floor is idle, or of C20 while it is taken.
    repeats_left: u32,
    timers: Timers<Timer>,
    random: Random,
    events: VecDeque<ArbiterEvent>,
}

impl Arbiter {
    pub(crate) fn new(
        call: CallId,
        settings: Settings,
        indicator: Indicator,
        random: Random,
    ) -> Self {
        Self {
            call,
            settings,
            indicator,
            members: BTreeMap::new(),
            holder: None,
            queue: VecDeque::new(),
            past_t2: BTreeSet::new(),
            sequence: 0,
            repeats_left: 0,
            timers: Timers::default(),
            random,
            events: VecDeque::new(),
        }
    }

    /// Who has the floor, and the SSRC that was announced for them.
    pub(crate) fn holder(&self) -> Option<(LegId, u32)> {
        self.holder.as_ref().map(|holder| (holder.claim.leg, holder.ssrc))
    }

    /// Who talks on the holder's leg, which may stand for several users.
    pub(crate) fn talker(&self) -> Option<&McpttId> {
        self.holder.as_ref().map(|holder| &holder.claim.talker.id)
    }

    /// Adds a participant whose SDP exchange is complete, and tells it the state of the floor.
    pub(crate) fn join(&mut self, now: Instant, leg: LegId, member: Member) {
        // The hang time starts with the first participant.
        if self.members.is_empty() {
            self.timers.set(Timer::T4, now + self.settings.t4);
        }
        self.members.insert(leg, member);
        self.send_state(leg);
    }

    /// Adds a participant whose offer is in `member.negotiated`, and gives the parameters of the
    /// answer (14.3). An implicit request, by `talker`, counts only from the first participant.
    pub(crate) fn answer(
        &mut self,
        now: Instant,
        leg: LegId,
        mut member: Member,
        talker: User,
    ) -> Option<FloorParameters> {
        let Some(offer) = member.negotiated else {
            self.join(now, leg, member);
            return None;
        };
        let implicit_request = offer.implicit_request && self.members.is_empty();
        let mut answer = FloorParameters {
            queueing: offer.queueing,
            priority: offer.priority.map(|priority| priority.min(member.max_priority)),
            implicit_request,
            granted: implicit_request && offer.granted,
            ..FloorParameters::default()
        };
        member.negotiated = Some(answer);
        if implicit_request {
            let priority = answer.priority.unwrap_or_default();
            let claim = FloorRequest { talker, ..FloorRequest::new(leg, &member, priority) };
            self.members.insert(leg, member);
            self.take(now, claim);
            if !answer.granted {
                // The message can overtake the answer, and so be lost.
                self.send_grant_repeatedly(now);
            }
            answer.ssrc = self.holder().map(|(_, ssrc)| ssrc);
        } else {
            self.join(now, leg, member);
        }
        Some(answer)
    }

    /// A participant's floor control stream has come or gone. Without one, it takes an idle floor
    /// by talking, and cannot be told that its turn in the queue has come.
    pub(crate) fn renegotiate(&mut self, leg: LegId, negotiated: Option<FloorParameters>) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.negotiated = negotiated;
        if negotiated.is_some() {
            self.forget_uncontrolled_burst(leg);
        }
        self.queue.retain(|claim| claim.leg != leg);
        self.send_state(leg);
    }

    /// The call has become more or less urgent. Only `urgent` legs ask for the floor at that urgency.
    pub(crate) fn set_urgency(&mut self, indicator: Indicator, urgent: impl Fn(&Member) -> bool) {
        self.indicator = indicator;
        for member in self.members.values_mut() {
            member.urgency = if urgent(member) { indicator.urgency() } else { Urgency::Normal };
        }
        for claim in self.holder.iter_mut().map(|holder| &mut holder.claim).chain(&mut self.queue) {
            claim.urgency =
                self.members.get(&claim.leg).map_or(Urgency::Normal, |member| member.urgency);
        }
    }

    /// A broadcast has begun among the participants, so only `initiator` may go on talking.
    pub(crate) fn begin_broadcast(
        &mut self,
        now: Instant,
        indicator: Indicator,
        initiator: &McpttId,
    ) {
        self.indicator = indicator;
        for member in self.members.values_mut() {
            member.receive_only = member.user.id != *initiator;
        }
        // The initiator's own leg is added after this, so every request is a listener's.
        for claim in std::mem::take(&mut self.queue) {
            self.reply(&claim, Body::Deny(DenyCause::RECEIVE_ONLY));
        }
        self.revoke(now, RevokeCause::PRE_EMPTED);
    }

    /// Starts the hang time afresh, if the floor is idle.
    pub(crate) fn restart_hang_time(&mut self, now: Instant) {
        if self.holder.is_none() {
            self.timers.set(Timer::T4, now + self.settings.t4);
        }
    }

    pub(crate) fn leave(&mut self, now: Instant, leg: LegId) {
        self.members.remove(&leg);
        self.timers.stop(&Timer::RevokeHoldOff(leg));
        self.forget_uncontrolled_burst(leg);
        self.queue.retain(|claim| claim.leg != leg);
        if self.is_holder(leg) {
            self.free(now);
        } else if self.has_one_user() {
            self.revoke(now, RevokeCause::ONLY_ONE_CLIENT);
        }
    }

    pub(crate) fn handle_message(&mut self, now: Instant, leg: LegId, message: Message) {
        let Some(member) = self.members.get(&leg) else { return };
        let ack = message.acknowledgement(SOURCE_CONTROLLING);
        self.events.extend(ack.map(|ack| ArbiterEvent::Send(leg, ack)));
        match message.body {
            Body::Request(request) => {
                // A request gets no more than was negotiated, nor than the user's profile allows.
                let allowed =
                    member.negotiated.and_then(|floor| floor.priority).unwrap_or_default();
                let priority =
                    request.priority.unwrap_or_default().min(allowed).min(member.max_priority);
                let mut claim = FloorRequest {
                    track_info: message.track_info,
                    ..FloorRequest::new(leg, member, priority)
                };
                // Only a proxy may name another talker, and only one of its own system.
                let domain = member.user.id.domain();
                if let Some(id) = request.user.filter(|id| member.proxy && id.is_in(&domain)) {
                    claim.talker = User { id, functional_alias: request.functional_alias };
                }
                if let Err(cause) = self.request(now, &claim) {
                    tracing::debug!(call = %self.call, %leg, ?cause, "floor denied");
                    self.reply(&claim, Body::Deny(cause));
                }
            }
            Body::Release(_) if self.is_holder(leg) => self.free(now),
            // It withdraws a queued request, or repeats a release whose Floor Idle was lost.
            Body::Release(_) => {
                self.queue.retain(|claim| claim.leg != leg);
                self.send_state(leg);
            }
            Body::QueuePositionRequest(_) => self.send_position(leg),
            // No acknowledgement is ever asked for, and the others are for a server to send.
            Body::Ack { .. }
            | Body::Granted(_)
            | Body::Taken(_)
            | Body::Deny(_)
            | Body::Idle(_)
            | Body::Revoke(_)
            | Body::QueuePositionInfo { .. } => {}
        }
    }

    pub(crate) fn handle_speech(&mut self, now: Instant, leg: LegId) {
        let Some(member) = self.members.get(&leg) else { return };
        if member.negotiated.is_none() {
            self.handle_uncontrolled_speech(now, leg);
        }
        if let Some(holder) = self.holder.as_ref().filter(|holder| holder.claim.leg == leg) {
            self.timers.set(Timer::T1, now + self.settings.t1);
            // Speech shows that the Floor Granted has arrived. T2 counts from the first of it.
            self.timers.stop(&Timer::T20);
            if holder.revoked.is_none() && !self.timers.is_running(&Timer::T2) {
                self.timers.set(Timer::T2, now + self.settings.t2);
            }
        } else if !self.timers.is_running(&Timer::RevokeHoldOff(leg)) {
            self.timers.set(Timer::RevokeHoldOff(leg), now + self.settings.t8);
            tracing::debug!(call = %self.call, %leg, "speech without the floor");
            self.send(leg, Body::Revoke(RevokeCause::NO_PERMISSION), None);
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            tracing::trace!(call = %self.call, ?timer, "floor timer expired");
            match timer {
                Timer::T1 | Timer::T3 => self.free(now),
                Timer::T2 => self.revoke(now, RevokeCause::TOO_LONG),
                Timer::T4 => self.events.push_back(ArbiterEvent::Inactive(now)),
                Timer::T7 => self.repeat_idle(now),
                Timer::T8 => self.repeat_revoke(now),
                Timer::T20 => self.repeat_grant(now),
                Timer::Pause(leg) => {
                    self.forget_uncontrolled_burst(leg);
                    if self.is_holder(leg) {
                        self.free(now);
                    }
                }
                Timer::RevokeHoldOff(_) | Timer::RetryAfter(_) => {}
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(crate) fn poll_event(&mut self) -> Option<ArbiterEvent> {
        self.events.pop_front()
    }

    fn is_holder(&self, leg: LegId) -> bool {
        self.holder().is_some_and(|(holder, _)| holder == leg)
    }

    /// The users behind a proxy can talk to each other.
    fn has_one_user(&self) -> bool {
        self.members.len() == 1 && self.members.values().all(|member| !member.proxy)
    }

    /// Enters 'G: Floor Taken', and tells everyone but the winner.
    fn take(&mut self, now: Instant, claim: FloorRequest) {
        let winner = claim.leg;
        tracing::debug!(call = %self.call, leg = %winner, talker = %claim.talker.id, urgency = ?claim.urgency, priority = claim.priority, "floor granted");
        self.end_retry_after();
        self.holder = Some(Holder { claim, ssrc: self.random.next() as u32, revoked: None });
        self.timers.stop(&Timer::T4);
        self.timers.stop(&Timer::T7);
        self.timers.set(Timer::T1, now + self.settings.t1);
        self.events.push_back(ArbiterEvent::HolderChanged);
        self.announce(Some(winner));
    }

    /// Ends the burst, and grants the head of the queue or enters 'G: Floor Idle'.
    fn free(&mut self, now: Instant) {
        let Some(holder) = self.holder.take() else { return };
        tracing::debug!(call = %self.call, leg = %holder.claim.leg, queued = self.queue.len(), "talk burst over");
        for timer in [Timer::T1, Timer::T2, Timer::T3, Timer::T8, Timer::T20] {
            self.timers.stop(&timer);
        }
        // The last packets of the burst may still be on their way.
        self.timers.set(Timer::RevokeHoldOff(holder.claim.leg), now + self.settings.t8);
        if let Some(claim) = self.queue.pop_front() {
            self.take(now, claim);
            // A queued participant does not repeat its request, so the grant is repeated instead.
            self.send_grant_repeatedly(now);
        } else {
            self.events.push_back(ArbiterEvent::HolderChanged);
            self.timers.set(Timer::T4, now + self.settings.t4);
            self.repeats_left = self.settings.c7;
            self.repeat_idle(now);
        }
    }

    /// Enters 'G: pending Floor Revoke'. The holder is still heard until it releases, or T3
    /// expires.
    fn revoke(&mut self, now: Instant, cause: RevokeCause) {
        // The grace of T3 is for a talker who has been told to stop.
        if self.is_held_without_control() {
            if cause == RevokeCause::TOO_LONG {
                self.note_uncontrolled_t2(now);
            }
            return self.free(now);
        }
        let Some(holder) = self.holder.as_mut().filter(|holder| holder.revoked.is_none()) else {
            return;
        };
        tracing::debug!(call = %self.call, leg = %holder.claim.leg, ?cause, "floor revoked");
        holder.revoked = Some(cause);
        self.timers.stop(&Timer::T2);
        self.timers.stop(&Timer::T20);
        self.timers.set(Timer::T3, now + self.settings.t3);
        self.repeat_revoke(now);
    }
}
