//! What shows that a radio's emergency has reached someone.
//!
//! There are four signs: the receipt of an alert, a peer that hosts the call and accepts the
//! emergency, a client or a peer that answers in a call hosted here, and another radio that is known
//! to be in that call.

use std::time::Instant;

use mcptt_core::{
    CallId, LegId, McpttId,
    system::{Role, System},
};

use super::Emergency;
use crate::node::radios::{
    Interworking, Lmr, RadioLeg, Subscriber, origination::Origin, upgrade::Declaration,
};

/// Whether the radio on `leg` counts as informed of an emergency that began at `since`. The gateway
/// answers invitations for radios that may be switched off, so a radio must have acknowledged or
/// talked since then. An LMR system without acknowledgements answers for its radios, as a peer
/// does.
fn is_informed(leg: &RadioLeg, lmr: &Lmr, since: Option<Instant>) -> bool {
    let capabilities = &lmr.settings.capabilities;
    capabilities.emergency && (leg.confirmed_at >= since || !capabilities.acknowledgement)
}

impl Interworking {
    /// An alert of `user` has reached someone.
    pub(in crate::node::radios) fn handle_receipt(
        &mut self,
        now: Instant,
        system: &mut System,
        user: &McpttId,
    ) {
        let subscriber = self.identities.subscriber(user);
        let found = self
            .emergencies
            .iter()
            .find(|(origin, it)| Some(origin.subscriber) == subscriber && it.alarm.is_some());
        let Some((&origin, &Emergency { rounds, .. })) = found else { return };
        // Earlier calls have failed, but whoever got the alert can now answer a call too.
        if rounds > 0 && self.leg_in_emergency(origin).is_none() {
            self.attempt_emergency_call(now, system, origin);
        }
        self.mark_reached(now, system, origin);
    }

    /// Checks whether the emergencies in `call` have now reached someone. Call it when a radio has
    /// joined or shown that it is there, or when the host has accepted an emergency.
    pub(in crate::node::radios) fn check_emergencies_reached(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
    ) {
        // A peer that hosts the call answers for its users.
        let is_served = system.role(call) != Some(Role::Host);
        for (origin, leg) in self.emergencies_in(call) {
            if is_served || self.has_other_informed_radio(origin, call, leg) {
                self.mark_reached(now, system, origin);
            }
        }
    }

    /// A client or a peer has answered an emergency invitation or upgrade on `leg`.
    pub(crate) fn handle_emergency_shown(&mut self, now: Instant, system: &mut System, leg: LegId) {
        let hosted = system.call_of(leg).filter(|&call| system.role(call) == Some(Role::Host));
        for (origin, _) in hosted.map(|call| self.emergencies_in(call)).unwrap_or_default() {
            self.mark_reached(now, system, origin);
        }
    }

    /// The emergencies that the host of `call` has accepted, each with its leg.
    fn emergencies_in(&self, call: CallId) -> Vec<(Origin, LegId)> {
        let with_leg = |&origin: &Origin| {
            let (&id, leg) = self.legs.get_key_value(&self.leg_in_emergency(origin)?)?;
            (leg.call == call && leg.declaration == Declaration::Accepted).then_some((origin, id))
        };
        self.emergencies.keys().filter_map(with_leg).collect()
    }

    /// The radios and channels that could hear an emergency on the leg `own`, each with its LMR
    /// system. That leaves out those whose link is down, and those in an emergency of their own.
    fn other_radios(&self, call: CallId, own: LegId) -> impl Iterator<Item = (&RadioLeg, &Lmr)> {
        let legs =
            self.radio_calls.get(&call).into_iter().flat_map(|it| it.addresses.values()).flatten();
        let others = legs.filter(move |&&leg| leg != own).filter_map(|leg| self.legs.get(leg));
        others.filter_map(|leg| {
            let radio = leg
                .subscriber
                .filter(|&it| !self.is_unreached(it) && leg.declaration == Declaration::None)?;
            Some((leg, self.lmrs.get(&radio.lmr).filter(|lmr| lmr.state.link_up)?))
        })
    }

    /// Whether another radio in `call` counts as informed of the emergency of `origin`.
    fn has_other_informed_radio(&self, origin: Origin, call: CallId, own: LegId) -> bool {
        let since = self.emergencies.get(&origin).map(|emergency| emergency.since);
        self.other_radios(call, own).any(|(leg, lmr)| is_informed(leg, lmr, since))
    }

    /// The legs of `call` whose LMR system can be reached, each with that system.
    fn linked_legs(&self, call: CallId) -> impl Iterator<Item = (&RadioLeg, &Lmr)> {
        let addresses =
            self.radio_calls.get(&call).into_iter().flat_map(|radio_call| &radio_call.addresses);
        addresses
            .filter_map(|(address, legs)| Some((self.lmrs.get(&address.lmr)?, legs)))
            .filter(|(lmr, _)| lmr.state.link_up)
            .flat_map(move |(lmr, legs)| {
                legs.iter().filter_map(move |leg| Some((self.legs.get(leg)?, lmr)))
            })
    }

    /// Whether the speech of `call` is sent to any radios.
    pub(crate) fn is_on_the_air(&self, call: CallId) -> bool {
        self.linked_legs(call).next().is_some()
    }

    /// Whether a radio counts as informed of an emergency that a client or a peer declared in
    /// `call` at `since`.
    pub(crate) fn has_informed_radio(&self, call: CallId, since: Instant) -> bool {
        self.linked_legs(call).any(|(leg, lmr)| is_informed(leg, lmr, Some(since)))
    }

    /// A radio's emergency speech is being played on `leg`. It has reached someone if other radios
    /// get it. That is not enough for an alarm, whose acknowledgement promises that somebody knows.
    pub(in crate::node::radios) fn handle_emergency_heard(
        &mut self,
        now: Instant,
        system: &mut System,
        talker: Origin,
        leg: LegId,
    ) {
        let is_its = |(origin, it): &(&Origin, &Emergency)| {
            origin.is_same_party(talker) && it.alarm.is_none()
        };
        if let (Some((&origin, _)), Some(own)) =
            (self.emergencies.iter().find(is_its), self.legs.get(&leg))
            && self.other_radios(own.call, leg).next().is_some()
        {
            self.mark_reached(now, system, origin);
        }
    }

    /// Closes an emergency that has reached someone, and acknowledges its alarm.
    fn mark_reached(&mut self, now: Instant, system: &mut System, origin: Origin) {
        let Some(emergency) = self.forget_emergency(origin) else { return };
        let Subscriber { lmr, radio } = origin.subscriber;
        if let (Some(radio), Some(talkgroup)) = (radio, emergency.alarm) {
            self.acknowledge_alarm(now, lmr, radio, talkgroup);
            self.expect_repeats(now, system, origin.subscriber, talkgroup);
        }
        self.drop_played(origin);
        if let Some(user) = self.identities.user(origin.subscriber) {
            tracing::info!(%user, "a radio's emergency has reached someone");
            system.handle_emergency_answered(now, &user);
        }
    }
}
