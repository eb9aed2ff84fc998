//! Calls that radios start.
//!
//! The gateway sends the call request in the radio's name, as a client would. For a standing group,
//! the leg is in the gateway's own name and the radio is named as the caller. If the call fails, the
//! radio is played a tone.

use std::time::{Duration, Instant};

use iwf_speech::plan::RadioStream;
use mcptt_core::{
    Domain, LegId,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, LeaveRequest, Participants,
        Refusal, ReleaseReason,
    },
    media::{AmrWbParameters, FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
    system::{Party, Role, System},
};

use super::{
    Interworking, RadioLeg, State, Subscriber,
    channel::Address,
    radio_call::{Access, Rank},
    settings::Trigger,
    upgrade::Declaration,
    uplink::Outcome,
};

/// The time within which `trigger_limit` counts.
const RATE_WINDOW: Duration = Duration::from_secs(60);

/// Who has sent something, and to which address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub subscriber: Subscriber,
    pub address: Address,
}

impl Origin {
    /// Whether both are the same radio. Without a radio ID, only the address tells two apart.
    pub(super) fn is_same_party(self, other: Self) -> bool {
        self == other || self.subscriber == other.subscriber && self.subscriber.radio.is_some()
    }
}

/// The call that a radio asks for.
#[derive(Debug)]
pub(super) struct RequestedCall {
    pub participants: Participants,
    /// The peer that is to host it, if this node is not.
    pub host: Option<Domain>,
    pub emergency: bool,
}

impl RequestedCall {
    pub(super) fn of(trigger: &Trigger, emergency: bool) -> Self {
        Self { participants: trigger.invitees.clone(), host: trigger.host.clone(), emergency }
    }
}

impl Interworking {
    /// Starts a call. `stream` has the caller's first words, which wait until someone can hear
    /// them.
    pub(super) fn originate(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
        requested: RequestedCall,
        stream: Option<RadioStream>,
    ) {
        // Neither an emergency nor talk on a standing group counts towards `trigger_limit`.
        let limited = !requested.emergency
            && !matches!(requested.participants, Participants::Prearranged(_))
            && self.is_over_limit(now, origin.subscriber);
        let outcome = match limited {
            true => Err(Refusal::TooOften),
            false => self.request_call(now, system, origin, requested, stream.is_some()),
        };
        match (outcome, stream) {
            (Ok(leg), Some(stream)) => self.start_uplink(now, system, stream, leg),
            (Ok(_), None) => {}
            (Err(refusal), _) => {
                if let Some(stream) = stream {
                    self.hold_or_relay(now, stream, Outcome::Left, false);
                }
                self.report_failure(now, origin, &refusal, "none");
            }
        }
    }

    /// Counts one more call of a radio, unless it has reached `trigger_limit`.
    fn is_over_limit(&mut self, now: Instant, subscriber: Subscriber) -> bool {
        let limit =
            self.lmrs.get(&subscriber.lmr).map_or(0, |lmr| lmr.settings.trigger_limit as usize);
        let Some(radio) = self.radio_mut(subscriber) else { return true };
        radio.calls.retain(|&started| now - started < RATE_WINDOW);
        let over = radio.calls.len() >= limit;
        if !over {
            radio.calls.push(now);
        }
        over
    }

    /// Sends the call request, and adds the caller's leg. With `implicit_request`, the request also
    /// asks for the floor.
    fn request_call(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
        requested: RequestedCall,
        implicit_request: bool,
    ) -> Result<LegId, Refusal> {
        let standing = match &requested.participants {
            Participants::Prearranged(group) => Some(group.clone()),
            _ => None,
        };
        // Without a radio, the gateway calls in its own name. It does so to join a chat group, and
        // for an emergency that names no radio.
        let gateway = || self.config.proxy.clone().filter(|_| origin.subscriber.radio.is_none());
        let caller =
            self.identities.user(origin.subscriber).or_else(gateway).ok_or(Refusal::UnknownUser)?;
        let call_type = if requested.emergency { CallType::Emergency } else { CallType::Normal };
        let (user, subscriber, accesses) = match (&requested.participants, &self.config.proxy) {
            (Participants::Prearranged(id), Some(proxy)) => {
                let addresses = self
                    .config
                    .groups
                    .iter()
                    .filter(|group| group.id == *id)
                    .flat_map(|group| group.addresses());
                (proxy.clone(), None, addresses.map(Access::Fixed).collect())
            }
            _ if self.is_anonymous(origin) => {
                (caller.clone(), None, vec![Access::Fixed(origin.address)])
            }
            (participants, _) => (
                caller.clone(),
                Some(origin.subscriber),
                vec![self.access(origin.subscriber, participants.session_type())],
            ),
        };
        let rank = Rank::new(call_type.urgency(), None);
        if !self.intake.admits(call_type.urgency()) {
            return Err(Refusal::ShuttingDown);
        }
        let access = if subscriber.is_some() { accesses[0] } else { Access::Fixed(origin.address) };
        // A radio may leave its call to start another, unless the one that it is in is more urgent.
        if let Some((&earlier, leg)) = subscriber
            .and_then(|subscriber| self.legs.get_key_value(self.leg_of_radio.get(&subscriber)?))
        {
            if self.urgency_of(leg.call) > call_type.urgency() {
                return Err(Refusal::Busy);
            }
            // It stays in its call if the new one would find no talkgroup.
            if !self.is_only_holder(earlier, access) {
                self.call_to_displace(access, None, rank)?;
            }
            // A host invites a displaced member again, so the radio returns after its emergency.
            let reason = if requested.emergency {
                ReleaseReason::Displaced
            } else {
                ReleaseReason::UserRequested
            };
            self.leave(now, system, earlier, reason);
        }
        // This is checked before the request, so that nobody is invited to a call that has no
        // channel for its caller.
        self.call_to_displace(access, None, rank)?;

        let offer = self.offer(origin.subscriber, self.can_queue(subscriber), implicit_request);
        let callee = if let Participants::Private(callee) = &requested.participants {
            Some(callee.clone())
        } else {
            None
        };
        let mut request =
            AdHocGroupCallRequest::new(caller.clone().into(), requested.participants, offer);
        request.host = requested.host;
        request.options.call_type = call_type;
        request.options.location = system.position(now, &caller);
        let id = system.open_leg(Party::User(user.clone()));
        tracing::debug!(leg = %id, %caller, ?call_type, address = %origin.address, "a radio starts a call");
        system.handle_flow(now, id, Flow::CallRequest(request));
        let Some(call) = system.call_of(id) else {
            // The system has refused the request, and its response will say why.
            self.refused.insert(id, origin);
            return Ok(id);
        };
        let leg = RadioLeg {
            standing,
            started_as_emergency: requested.emergency,
            declarer: requested.emergency.then_some(caller),
            declaration: if requested.emergency { Declaration::Asked } else { Declaration::None },
            ..RadioLeg::new(user, subscriber, call, State::Calling { origin, implicit_request })
        };
        self.add_leg(now, system, id, leg, &accesses, rank).inspect_err(|_| {
            system.handle_flow(
                now,
                id,
                Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::Displaced)),
            );
        })?;
        // An emergency to another radio starts the emergency trigger's call too. That radio's ID
        // must not become an address of the call, or later speech would no longer reach it.
        let is_own_address = subscriber.is_some() && !self.addresses_radio(origin);
        let called_radio = self.called_radio(origin).filter(|_| !is_own_address);
        if let Some(radio_call) = self.radio_calls.get_mut(&call) {
            radio_call.started_on = is_own_address.then_some(origin.address);
            radio_call.called_radio = called_radio;
            if let Some(callee) = &callee {
                radio_call.add_talker(callee);
            }
        }
        Ok(id)
    }

    /// The media that a radio's call offers: AMR-WB, or the radio's own codec if there is no
    /// vocoder.
    fn offer(
        &self,
        subscriber: Subscriber,
        queueing: bool,
        implicit_request: bool,
    ) -> MediaParameters {
        let mut floor = FloorParameters::default();
        // The highest floor priority is offered, so that only the host and the user's profile limit
        // it.
        (floor.queueing, floor.priority) = (queueing, Some(u8::MAX));
        (floor.implicit_request, floor.granted) = (implicit_request, implicit_request);
        let codec = self
            .own_codec(subscriber.lmr)
            .unwrap_or(SpeechCodec::AmrWb(AmrWbParameters::default()));
        let mut offer = MediaParameters::default();
        (offer.speech, offer.floor) = (vec![SpeechFormat { payload_type: 96, codec }], Some(floor));
        offer
    }

    /// Takes the answer to a radio's call request.
    pub(super) fn handle_call_response(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        response: AdHocGroupCallResponse,
    ) {
        if let (Some(origin), Err(refusal)) = (self.refused.remove(&id), &response.result) {
            return self.report_failure(now, origin, refusal, "none");
        }
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (State::Calling { origin, implicit_request }, call) = (&leg.state, leg.call) else {
            return;
        };
        let (origin, implicit_request) = (*origin, *implicit_request);
        match response.result {
            Ok(answer) => {
                leg.group = response.group;
                leg.join(system, answer.floor);
                if leg.declaration == Declaration::Asked {
                    // A non-controlling function lets a member in before the host knows of their emergency.
                    let is_known = system.role(call) != Some(Role::NonControlling);
                    leg.declaration =
                        if is_known { Declaration::Accepted } else { Declaration::Wanted };
                }
                tracing::debug!(%call, leg = %id, "a radio's call is answered");
                if let Some(lmr) = self.lmrs.get(&origin.subscriber.lmr) {
                    lmr.metrics.call("answered");
                }
                self.send_pending_call_type(now, system, id);
                self.check_emergencies_reached(now, system, call);
                self.resume_uplinks(now, system, call, id, implicit_request);
            }
            Err(refusal) => {
                self.remove_leg(now, system, id);
                self.report_failure(now, origin, &refusal, &call.to_string());
            }
        }
    }

    fn report_failure(&mut self, now: Instant, origin: Origin, refusal: &Refusal, call: &str) {
        if let Some(lmr) = self.lmrs.get(&origin.subscriber.lmr) {
            let radio = origin.subscriber.radio.map(|radio| radio.0);
            tracing::warn!(%call, lmr = %lmr.settings.name, radio, cause = refusal.label(), %refusal, "a radio's call failed");
            lmr.metrics.call(refusal.label());
        }
        // There is no tone on a patched talkgroup, whose radios still hear each other, nor for each
        // further attempt at an emergency.
        if self.group_on(origin.address).is_none() && !self.is_trying_again(origin.subscriber) {
            self.play_failure_tone(now, origin);
        }
    }
}
