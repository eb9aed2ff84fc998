//! Answering for a radio that is invited (TS 23.283 10.17.3.5 step 4), or for a standing group.
//!
//! A radio cannot answer an invitation itself. The gateway checks that it can be reached, takes a
//! channel for it, and answers at once, or after the radio has acknowledged a call alert.

use std::time::Instant;

use iwf_speech::plan::LmrId;
use lmr_adapters::Command;
use mcptt_core::{
    LegId,
    flow::{AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest, Refusal, SessionType},
    media::{FloorParameters, MediaParameters},
    system::{System, UserChange},
};

use super::{
    Interworking, RadioLeg, State, Subscriber, Timer,
    radio_call::{Access, Rank},
    settings::{Confirm, StandingGroup},
};

/// Sends the response to an invitation.
pub(super) fn respond(
    now: Instant,
    system: &mut System,
    leg: LegId,
    request: &IwfAdHocGroupCallRequest,
    result: Result<MediaParameters, Refusal>,
) {
    tracing::debug!(%leg, refusal = result.as_ref().err().map(Refusal::label), "answering an invitation for a radio");
    system.handle_flow(now, leg, Flow::CallResponse(AdHocGroupCallResponse::to(request, result)));
}

impl Interworking {
    /// Takes an invitation. If it has been pending, `waits_until` is when that wait ends.
    pub(super) fn handle_invitation(
        &mut self,
        now: Instant,
        system: &mut System,
        leg: LegId,
        request: IwfAdHocGroupCallRequest,
        waits_until: Option<Instant>,
    ) {
        match self.admit(now, system, leg, &request) {
            Ok(Confirm::None) => self.accept(now, system, leg, &request),
            Ok(Confirm::CallAlert { attempts, .. }) => {
                let state = State::Alerting { request: request.into(), attempts_left: attempts };
                self.legs.entry(leg).and_modify(|leg| leg.state = state);
                self.alert(now, system, leg);
            }
            Err(refusal) => {
                self.refuse_unless_checking(now, system, leg, request, refusal, waits_until)
            }
        }
    }

    /// Checks an invitation, adds its leg, and returns how the answer is to be confirmed.
    fn admit(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        request: &IwfAdHocGroupCallRequest,
    ) -> Result<Confirm, Refusal> {
        let call = system.call_of(id).ok_or(Refusal::UnknownGroup)?;
        let user = request.invitee.clone().ok_or(Refusal::NoCalledParty)?;
        let rank =
            Rank::new(request.options.call_type.urgency(), request.options.requested_priority);
        let subscriber = self.identities.subscriber(&user);
        let (standing, confirm) = match subscriber {
            Some(subscriber) => {
                let settings =
                    &self.lmrs.get(&subscriber.lmr).ok_or(Refusal::UnknownUser)?.settings;
                system.handle_user(now, &user, UserChange::Lmr(settings.name.to_string()));
                self.check_speech(subscriber.lmr, &request.sdp_offer)?;
                self.check_link(subscriber.lmr)?;
                let other = self
                    .leg_of_radio
                    .get(&subscriber)
                    .and_then(|leg| self.legs.get(leg))
                    .map(|leg| leg.call);
                // A radio is in one call at a time, and leaves it only for one of higher rank.
                if other.is_some_and(|other| other != call && self.rank_of(other) >= rank) {
                    return Err(Refusal::Busy);
                }
                (None, settings.confirm)
            }
            None => {
                // The invitee is the gateway's own ID, which stands for the radios of a standing
                // group. Each of its systems must be able to take the speech, and one must be up.
                let group = self.invited_group(request).ok_or(Refusal::UnknownGroup)?;
                group
                    .talkgroups
                    .iter()
                    .try_for_each(|&(lmr, _)| self.check_speech(lmr, &request.sdp_offer))?;
                group
                    .talkgroups
                    .iter()
                    .find(|(lmr, _)| self.check_link(*lmr).is_ok())
                    .ok_or(Refusal::LinkDown)?;
                (Some(group.id.clone()), Confirm::None)
            }
        };
        let mut leg = RadioLeg::new(user, subscriber, call, State::Joined);
        leg.group = Some(request.group.clone());
        leg.standing = standing;
        leg.initiator = leg.user == request.caller.id;
        self.add_leg(now, system, id, leg, &self.accesses_for(request), rank)?;
        if let Some(radio_call) = self.radio_calls.get_mut(&call) {
            radio_call.add_talker(&request.caller.id);
            // A channel to one radio names its caller.
            self.channels.stale.extend(radio_call.addresses_of(id));
        }
        Ok(confirm)
    }

    /// The standing group whose radios are invited: the call's group, or a constituent of it.
    fn invited_group(&self, request: &IwfAdHocGroupCallRequest) -> Option<&StandingGroup> {
        let id = request.constituent.as_ref().unwrap_or(&request.group);
        let is_standing = request.session_type == SessionType::Prearranged;
        self.config.groups.iter().find(|group| is_standing && group.id == *id)
    }

    /// What an invitation needs: one access for a radio, or each talkgroup of a standing group.
    pub(super) fn accesses_for(&self, request: &IwfAdHocGroupCallRequest) -> Vec<Access> {
        match request.invitee.as_ref().and_then(|user| self.identities.subscriber(user)) {
            Some(subscriber) => vec![self.access(subscriber, request.session_type)],
            None => {
                let addresses =
                    self.invited_group(request).into_iter().flat_map(StandingGroup::addresses);
                addresses.map(Access::Fixed).collect()
            }
        }
    }

    fn check_link(&self, lmr: LmrId) -> Result<(), Refusal> {
        self.is_link_up(lmr).then_some(()).ok_or(Refusal::LinkDown)
    }

    /// Refuses encrypted speech, and any codec but its own for a system without a vocoder.
    fn check_speech(&self, lmr: LmrId, offer: &MediaParameters) -> Result<(), Refusal> {
        let own = self.own_codec(lmr);
        match offer.speech.first().map(|format| format.codec) {
            _ if offer.encrypted => Err(Refusal::Encrypted),
            offered if own.is_some() && offered != own => Err(Refusal::NoCommonCodec),
            _ => Ok(()),
        }
    }

    /// Whether a leg may negotiate floor queueing. Only a radio that can be told to wait may. Any
    /// other would talk at once, and be heard long after it spoke.
    pub(super) fn can_queue(&self, subscriber: Option<Subscriber>) -> bool {
        subscriber
            .and_then(|subscriber| self.lmrs.get(&subscriber.lmr))
            .is_some_and(|lmr| lmr.settings.capabilities.floor_control)
    }

    /// Answers an invitation with the speech format that it offers.
    fn accept(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        request: &IwfAdHocGroupCallRequest,
    ) {
        let can_queue = self.can_queue(self.legs.get(&id).and_then(|leg| leg.subscriber));
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (call, mut answer) = (leg.call, request.sdp_offer.clone());
        answer.floor = answer.floor.map(|offer| {
            let mut floor = FloorParameters::default();
            (floor.queueing, floor.priority) = (offer.queueing && can_queue, offer.priority);
            floor
        });
        leg.join(system, answer.floor);
        respond(now, system, id, request, Ok(answer));
        // The radio may have declared an emergency while it was being alerted.
        self.send_pending_call_type(now, system, id);
        self.check_emergencies_reached(now, system, call);
    }

    /// Sends the next call alert, or gives up after the last.
    pub(super) fn alert(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(RadioLeg {
            state: State::Alerting { request, attempts_left },
            subscriber: Some(subscriber),
            ..
        }) = self.legs.get_mut(&id)
        else {
            return;
        };
        let confirm = self.lmrs.get(&subscriber.lmr).map(|lmr| lmr.settings.confirm);
        if let (Some(left), Some(to), Some(Confirm::CallAlert { interval, .. })) =
            (attempts_left.checked_sub(1), subscriber.radio, confirm)
        {
            *attempts_left = left;
            let (lmr, from) = (
                subscriber.lmr,
                self.identities.shown_as(subscriber.lmr, Some(&request.caller.id)),
            );
            tracing::debug!(leg = %id, radio = %to, attempts_left = left, "call alert for an invitation");
            self.timers.set(Timer::Alert(id), now + interval);
            return self.command(lmr, Command::Alert { to, from });
        }
        self.refuse_alerted(now, system, id, Refusal::NotAcknowledged);
    }

    /// Refuses the invitation on a leg whose radio is being alerted.
    pub(super) fn refuse_alerted(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        refusal: Refusal,
    ) {
        if let Some(State::Alerting { request, .. }) = self.legs.get(&id).map(|leg| &leg.state) {
            let request = request.clone();
            self.remove_leg(now, system, id);
            respond(now, system, id, &request, Err(refusal));
        }
    }

    /// The radio has acknowledged an alert, or has shown by talking that it heard it.
    pub(super) fn handle_acknowledgement(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        self.accept_alerted(now, system, subscriber);
        if let Some(leg) = self.leg_of_radio.get(&subscriber).and_then(|id| self.legs.get_mut(id)) {
            leg.confirmed_at = Some(now);
            let call = leg.call;
            self.check_emergencies_reached(now, system, call);
        }
    }

    /// Answers the invitation for which the radio is being alerted, if there is one.
    pub(super) fn accept_alerted(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        let Some(&id) = self.leg_of_radio.get(&subscriber) else { return };
        if let Some(State::Alerting { request, .. }) = self.legs.get(&id).map(|leg| &leg.state) {
            let request = request.clone();
            self.timers.stop(&Timer::Alert(id));
            self.accept(now, system, id, &request);
        }
    }
}
