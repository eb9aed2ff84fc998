//! Calls that radios start.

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
    channel::Way,
    patch::{Access, Rank},
    settings::Trigger,
    upgrade::Declaration,
    uplink::Outcome,
};

/// The time within which `trigger_limit` counts.
const RATE_WINDOW: Duration = Duration::from_secs(60);

/// Who starts a call, and what they addressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub subscriber: Subscriber,
    pub way: Way,
}

impl Origin {
    /// Whether both are the same radio. Without a radio ID, only the address tells two apart.
    pub(super) fn is_same_party(self, other: Self) -> bool {
        self == other || self.subscriber == other.subscriber && self.subscriber.radio.is_some()
    }
}

/// The call that a radio asks for.
#[derive(Debug)]
pub(super) struct Wish {
    pub participants: Participants,
    pub host: Option<Domain>,
    pub emergency: bool,
}

impl Wish {
    pub(super) fn of(trigger: &Trigger, emergency: bool) -> Self {
        Self { participants: trigger.invitees.clone(), host: trigger.host.clone(), emergency }
    }
}

impl Interworking {
    /// `stream` has the caller's first words, which wait until someone can hear them.
    pub(super) fn originate(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
        wish: Wish,
        stream: Option<RadioStream>,
    ) {
        let limited = !wish.emergency
            && !matches!(wish.participants, Participants::Prearranged(_))
            && self.is_over_limit(now, origin.subscriber);
        let outcome = match limited {
            true => Err(Refusal::TooOften),
            false => self.request_call(now, system, origin, wish, stream.is_some()),
        };
        match (outcome, stream) {
            (Ok(leg), Some(stream)) => self.start_uplink(now, system, stream, leg),
            (Ok(_), None) => {}
            (Err(refusal), _) => {
                if let Some(stream) = stream {
                    self.fall_back(now, stream, Outcome::Left, false);
                }
                self.report_failure(now, origin, &refusal, "none");
            }
        }
    }

    fn is_over_limit(&mut self, now: Instant, subscriber: Subscriber) -> bool {
        let limit =
            self.lmrs.get(&subscriber.lmr).map_or(0, |lmr| lmr.settings.trigger_limit as usize);
        let Some(radio) = self.radio_mut(subscriber) else { return true };
        radio.calls.retain(|&started| now - started < RATE_WINDOW);
        let over = radio.calls.len() >= limit;
        radio.calls.extend((!over).then_some(now));
        over
    }

    fn request_call(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
        wish: Wish,
        implicit_request: bool,
    ) -> Result<LegId, Refusal> {
        let standing = match &wish.participants {
            Participants::Prearranged(group) => Some(group.clone()),
            _ => None,
        };
        // An LMR system may declare an emergency on a talkgroup without naming a radio.
        let nameless = || self.proxy.clone().filter(|_| origin.subscriber.radio.is_none());
        let caller = self
            .identities
            .user(origin.subscriber)
            .or_else(nameless)
            .ok_or(Refusal::UnknownUser)?;
        let call_type = if wish.emergency { CallType::Emergency } else { CallType::Normal };
        let (user, subscriber, accesses) = match (&wish.participants, &self.proxy) {
            (Participants::Prearranged(id), Some(proxy)) => {
                let ways = self
                    .groups
                    .iter()
                    .filter(|group| group.id == *id)
                    .flat_map(|group| &group.talkgroups);
                (proxy.clone(), None, ways.copied().map(Access::Fixed).collect())
            }
            _ if self.is_anonymous(origin) => {
                (caller.clone(), None, vec![Access::Fixed(origin.way)])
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
        let access = if subscriber.is_some() { accesses[0] } else { Access::Fixed(origin.way) };
        // A radio may choose another call, but not walk out of a more urgent one.
        if let Some((&earlier, leg)) = subscriber
            .and_then(|subscriber| self.legs.get_key_value(self.engaged.get(&subscriber)?))
        {
            if self.urgency_of(leg.call) > call_type.urgency() {
                return Err(Refusal::Busy);
            }
            // Nor does it give its call up for one that would find no talkgroup.
            if !self.is_only_holder(earlier, access) {
                self.rival(access, None, rank)?;
            }
            // After its emergency, the radio is to be invited back.
            let reason = if wish.emergency {
                ReleaseReason::Displaced
            } else {
                ReleaseReason::UserRequested
            };
            self.leave(now, system, earlier, reason);
        }
        // Nobody is to be invited to a call that its initiator cannot be in.
        self.rival(access, None, rank)?;

        let offer = self.offer(origin.subscriber, self.can_queue(subscriber), implicit_request);
        let callee = if let Participants::Private(callee) = &wish.participants {
            Some(callee.clone())
        } else {
            None
        };
        let mut request =
            AdHocGroupCallRequest::new(caller.clone().into(), wish.participants, offer);
        request.host = wish.host;
        request.options.call_type = call_type;
        request.options.location = system.position(now, &caller);
        let id = system.open_leg(Party::User(user.clone()));
        system.handle_flow(now, id, Flow::CallRequest(request));
        let Some(call) = system.call_of(id) else {
            // The refusal is on its way.
            self.refused.insert(id, origin);
            return Ok(id);
        };
        let leg = RadioLeg {
            standing,
            is_call_for_help: wish.emergency,
            declarer: wish.emergency.then_some(caller),
            declaration: if wish.emergency { Declaration::Asked } else { Declaration::None },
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
        if let Some(patch) = self.patches.get_mut(&call) {
            patch.started_on = is_own_address.then_some(origin.way);
            callee.iter().for_each(|callee| patch.introduce(callee));
        }
        Ok(id)
    }

    fn offer(
        &self,
        subscriber: Subscriber,
        queueing: bool,
        implicit_request: bool,
    ) -> MediaParameters {
        let mut floor = FloorParameters::default();
        (floor.queueing, floor.priority) = (queueing, Some(u8::MAX));
        (floor.implicit_request, floor.granted) = (implicit_request, implicit_request);
        let codec = self
            .own_codec(subscriber.lmr)
            .unwrap_or(SpeechCodec::AmrWb(AmrWbParameters::default()));
        let mut offer = MediaParameters::default();
        (offer.speech, offer.floor) = (vec![SpeechFormat { payload_type: 96, codec }], Some(floor));
        offer
    }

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
                self.lmrs
                    .get(&origin.subscriber.lmr)
                    .into_iter()
                    .for_each(|lmr| lmr.metrics.call("answered"));
                self.upgrade_if_wanted(now, system, id);
                self.look_for_witnesses(now, system, call);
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
        // Talk on a standing talkgroup goes on among its radios, whether or not anyone else listens.
        if self.group_on(origin.way).is_none() && !self.is_trying_again(origin.subscriber) {
            self.play_failure_tone(now, origin);
        }
    }
}
