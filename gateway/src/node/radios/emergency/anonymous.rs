//! Emergencies on a talkgroup for which the LMR system names no radio.
//!
//! A P25 system can make a group call an emergency while nobody talks, and can send speech without
//! a unit ID. Such an emergency is declared in the call that the talkgroup carries. If there is
//! none, a call is started in the gateway's own name, with one leg that stands for the talkgroup.

use std::time::{Duration, Instant};

use iwf_speech::plan::LmrId;
use lmr_adapters::{Destination, Priority, Talkgroup};
use mcptt_core::{LegId, McpttId, Urgency, system::System};

use crate::node::radios::{
    Interworking, Subscriber, Timer, channel::Address, leg::RadioLeg, origination::Origin,
};

/// A talker usually follows the set-up of an emergency call at once. A trigger's call waits this
/// long for one, so that it can be made in that radio's name.
const TALKER_WAIT: Duration = Duration::from_millis(500);

fn anonymous(address: Address) -> Origin {
    Origin { subscriber: Subscriber { lmr: address.lmr, radio: None }, address }
}

impl Interworking {
    /// Whether `origin` is a talkgroup on which the LMR system has named no radio.
    pub(in crate::node::radios) fn is_anonymous(&self, origin: Origin) -> bool {
        origin.subscriber.radio.is_none()
            && matches!(origin.address.destination, Destination::Talkgroup(_))
            && self.identities.user(origin.subscriber).is_none()
    }

    /// The MCPTT ID under which `origin` may talk and call. Only an emergency needs no radio ID.
    pub(in crate::node::radios) fn talker_of(
        &self,
        origin: Origin,
        emergency: bool,
    ) -> Option<McpttId> {
        match emergency && self.is_anonymous(origin) {
            true => self.config.proxy.clone(),
            false => self.identities.user(origin.subscriber),
        }
    }

    /// The leg that stands for a whole talkgroup, or else that of its first member.
    pub(in crate::node::radios) fn leg_of_talkgroup(&self, address: Address) -> Option<LegId> {
        let first = || self.radio_call_on(address)?.addresses.get(&address)?.first().copied();
        self.standing_leg(address).or_else(first)
    }

    /// An LMR system has made its call on a talkgroup an emergency, or has cancelled that.
    pub(in crate::node::radios) fn handle_call_priority(
        &mut self,
        now: Instant,
        system: &mut System,
        lmr: LmrId,
        talkgroup: Talkgroup,
        priority: Priority,
    ) {
        let address = Address::new(lmr, Destination::Talkgroup(talkgroup));
        if priority != Priority::Emergency {
            return self.cancel_emergencies_on(now, system, address);
        }
        // A talker declares the emergency in their own name.
        if self.keyed().any(|(stream, it)| it.origin(stream).address == address) {
            return;
        }
        // Or one has done so already, and their call is carried on a pool talkgroup.
        let mut started_here =
            self.radio_calls.values().filter(|it| it.started_on == Some(address));
        if !self.call_on.contains_key(&address)
            && self.group_on(address).is_none()
            && started_here.any(|it| it.urgency == Urgency::Emergency)
        {
            return;
        }
        let origin = anonymous(address);
        if self.call_on.contains_key(&address) || self.group_on(address).is_some() {
            self.declare_and_call(now, system, origin);
        } else if self.requested_call(origin.subscriber, address, true).is_none() {
            self.report_unrouted(origin.subscriber, "emergency_unrouted");
        } else if !self.emergencies.contains_key(&origin) && self.declare(now, origin).is_some() {
            self.emergencies.entry(origin).and_modify(|it| it.awaits_talker = true);
            self.timers.set(Timer::Emergency(origin), now + TALKER_WAIT);
        }
    }

    fn cancel_emergencies_on(&mut self, now: Instant, system: &mut System, address: Address) {
        let on_it = self.emergencies.keys().copied().filter(|other| other.address == address);
        for other in on_it.collect::<Vec<_>>() {
            self.forget_emergency(other);
            // Held speech would declare the emergency again when it is next offered.
            self.drop_held(|it| it.is_same_party(other));
        }
        let legs =
            self.radio_call_on(address).and_then(|radio_call| radio_call.addresses.get(&address));
        let mut legs = legs.cloned().unwrap_or_default();
        // A radio that has declared its emergency here may have been given another pool talkgroup.
        let started_here = |leg: &RadioLeg| {
            let radio_call = self.radio_calls.get(&leg.call);
            leg.initiator
                && radio_call.is_some_and(|radio_call| radio_call.started_on == Some(address))
        };
        legs.extend(self.legs.iter().filter(|(_, leg)| started_here(leg)).map(|(&id, _)| id));
        for leg in legs {
            self.downgrade(now, system, leg);
        }
    }

    /// A known radio talks in an emergency on `address`, so the emergency of a talkgroup that is not
    /// patched has a name now. `calls` says that the radio is about to start a call. That replaces
    /// the call in the gateway's name, which may be holding the last pool talkgroup.
    pub(in crate::node::radios) fn supersede_anonymous_emergency(
        &mut self,
        now: Instant,
        system: &mut System,
        address: Address,
        calls: bool,
    ) {
        let origin = anonymous(address);
        if self.group_on(address).is_some() {
            return;
        }
        if calls || self.emergencies.get(&origin).is_some_and(|it| it.awaits_talker) {
            self.forget_emergency(origin);
        }
        let is_anonymous =
            |id: &LegId| self.legs.get(id).is_some_and(|leg| leg.subscriber.is_none());
        if let Some(leg) = self.leg_of_talkgroup(address).filter(is_anonymous).filter(|_| calls) {
            self.release_call(now, system, leg);
        }
    }
}
