//! What shows that a radio's emergency has reached someone, and the acknowledgement that follows.

use std::time::Instant;

use mcptt_core::{
    CallId, LegId, McpttId,
    system::{Role, System},
};

use super::Emergency;
use crate::node::radios::{
    Interworking, Lmr, RadioLeg, Subscriber, origination::Origin, upgrade::Declaration,
};

/// A radio for which this node has merely answered may be switched off. A system that cannot be
/// asked about single radios answers for them, as a peer does.
fn is_witness(leg: &RadioLeg, lmr: &Lmr, since: Option<Instant>) -> bool {
    let can = &lmr.settings.capabilities;
    can.emergency && (leg.confirmed_at >= since || !can.acknowledgement)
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
        // Whoever could not be reached a moment ago can now answer the call too.
        if rounds > 0 && self.leg_in_emergency(origin).is_none() {
            self.call_for_help(now, system, origin);
        }
        self.reach(now, system, origin);
    }

    /// A radio has joined `call` or shown that it is there, or the host has accepted an emergency.
    pub(in crate::node::radios) fn look_for_witnesses(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
    ) {
        // A peer that hosts the call answers for its users.
        let is_served = system.role(call) != Some(Role::Host);
        for (origin, leg) in self.emergencies_in(call) {
            if is_served || self.has_radio_witness(origin, call, leg) {
                self.reach(now, system, origin);
            }
        }
    }

    /// A client or a peer has answered an emergency invitation or upgrade on `leg`.
    pub(crate) fn handle_emergency_shown(&mut self, now: Instant, system: &mut System, leg: LegId) {
        let hosted = system.call_of(leg).filter(|&call| system.role(call) == Some(Role::Host));
        for (origin, _) in hosted.map(|call| self.emergencies_in(call)).unwrap_or_default() {
            self.reach(now, system, origin);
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

    /// The radios and channels in `call` on other legs than `own`, but for those in an emergency of
    /// their own, each with its system if that can be reached.
    fn other_radios(&self, call: CallId, own: LegId) -> impl Iterator<Item = (&RadioLeg, &Lmr)> {
        let legs = self.patches.get(&call).into_iter().flat_map(|it| it.ways.values()).flatten();
        let others = legs.filter(move |&&leg| leg != own).filter_map(|leg| self.legs.get(leg));
        others.filter_map(|leg| {
            let radio = leg
                .subscriber
                .filter(|&it| !self.is_unreached(it) && leg.declaration == Declaration::None)?;
            Some((leg, self.lmrs.get(&radio.lmr).filter(|lmr| lmr.link_up)?))
        })
    }

    /// Whether another radio is known to be shown the emergency of a call.
    fn has_radio_witness(&self, origin: Origin, call: CallId, own: LegId) -> bool {
        let since = self.emergencies.get(&origin).map(|emergency| emergency.since);
        self.other_radios(call, own).any(|(leg, lmr)| is_witness(leg, lmr, since))
    }

    /// The legs of `call` whose LMR system can be reached, each with that system.
    fn linked_legs(&self, call: CallId) -> impl Iterator<Item = (&RadioLeg, &Lmr)> {
        let ways = self.patches.get(&call).into_iter().flat_map(|patch| &patch.ways);
        ways.filter_map(|((lmr, _), legs)| Some((self.lmrs.get(lmr)?, legs)))
            .filter(|(lmr, _)| lmr.link_up)
            .flat_map(move |(lmr, legs)| {
                legs.iter().filter_map(move |leg| Some((self.legs.get(leg)?, lmr)))
            })
    }

    /// Whether the speech of `call` is sent to any radios.
    pub(crate) fn is_on_the_air(&self, call: CallId) -> bool {
        self.linked_legs(call).next().is_some()
    }

    /// Whether a radio is known to be shown an emergency that a client or a peer declared in `call`
    /// at `since`.
    pub(crate) fn has_witness(&self, call: CallId, since: Instant) -> bool {
        self.linked_legs(call).any(|(leg, lmr)| is_witness(leg, lmr, Some(since)))
    }

    /// A radio's emergency speech is being played on `leg`. That other radios get it is enough, unless
    /// an alarm waits, whose acknowledgement promises that somebody knows.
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
            self.reach(now, system, origin);
        }
    }

    fn reach(&mut self, now: Instant, system: &mut System, origin: Origin) {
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
