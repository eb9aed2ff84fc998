//! Standing groups: pre-arranged MCPTT groups that are patched to fixed talkgroups.
//!
//! The gateway does not know which radios listen to a talkgroup. So one leg, in the gateway's own
//! name, stands for all of them, and each radio talks on it under its own ID.

use std::time::{Duration, Instant};

use mcptt_core::{GroupId, LegId, Urgency, flow::Participants, system::System};

use super::{
    Interworking, Subscriber, Timer,
    channel::Address,
    origination::{Origin, RequestedCall},
    settings::StandingGroup,
};

/// The least time between two attempts to join chat groups.
const JOIN_PAUSE: Duration = Duration::from_secs(3);

impl StandingGroup {
    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> + '_ {
        self.talkgroups.iter().map(|&(lmr, destination)| Address::new(lmr, destination))
    }

    pub(super) fn is_on(&self, address: Address) -> bool {
        self.addresses().any(|own| own == address)
    }
}

impl Interworking {
    /// The group that `address` is patched to.
    pub(super) fn group_on(&self, address: Address) -> Option<&StandingGroup> {
        self.config.groups.iter().find(|group| group.is_on(address))
    }

    /// Whether `address` carries no call, or that of `group`.
    pub(super) fn is_available_to(&self, group: &GroupId, address: Address) -> bool {
        self.radio_call_on(address)
            .is_none_or(|radio_call| radio_call.standing.as_ref() == Some(group))
    }

    /// The leg on which the radios of a patched talkgroup talk. A host that has restarted invites
    /// the group again while its lost leg is still here, so the newest that has joined is taken.
    pub(super) fn standing_leg(&self, address: Address) -> Option<LegId> {
        let legs = self.radio_call_on(address)?.addresses.get(&address)?;
        let standing = legs.iter().filter_map(|id| self.legs.get_key_value(id));
        let standing = standing.filter(|(_, leg)| leg.standing.is_some());
        standing.max_by_key(|(id, leg)| (leg.has_joined(), **id)).map(|(&id, _)| id)
    }

    /// Has the standing groups looked at once the present input is handled. Call it when a patched
    /// talkgroup may have become free, or the groups have changed.
    pub(super) fn review_standing_groups(&mut self, now: Instant) {
        self.timers.set(Timer::StandingGroups, now);
    }

    /// Gives the call of each standing group the talkgroups that it lacks and could have: those that
    /// another call had, whose adapter had failed, or that have been added to the group.
    pub(super) fn restore_talkgroups(&mut self, now: Instant) {
        let mut lacking = Vec::new();
        for (&call, radio_call) in &self.radio_calls {
            let group = self
                .config
                .groups
                .iter()
                .find(|group| radio_call.standing.as_ref() == Some(&group.id));
            let addresses = group.into_iter().flat_map(StandingGroup::addresses);
            let free = addresses.filter(|address| {
                !self.call_on.contains_key(address) && self.is_link_up(address.lmr)
            });
            lacking.extend(free.map(|address| (call, address)));
        }
        for (call, address) in lacking {
            let legs =
                self.legs.iter().filter(|(_, leg)| leg.call == call && leg.subscriber.is_none());
            let legs: Vec<_> = legs.map(|(&id, _)| id).collect();
            if !self.call_on.contains_key(&address) {
                tracing::debug!(%call, %address, "a standing group gets a talkgroup back");
                for leg in legs {
                    self.attach(now, call, leg, address);
                }
            }
        }
        self.replan_relays();
    }

    /// The host of a chat group invites nobody (TS 24.379 10.1.2), so the radios hear a peer's chat
    /// group only while this node has joined it for them.
    pub(super) fn join_chat_groups(&mut self, now: Instant, system: &mut System) {
        if self.timers.is_running(&Timer::ChatGroups) || !self.intake.admits(Urgency::Normal) {
            return;
        }
        let settings = system.settings();
        let is_missing = |group: &&StandingGroup| {
            settings.chat_groups.contains(&group.id)
                && !group.id.is_in(&settings.domain)
                && self.legs.values().all(|leg| leg.standing.as_ref() != Some(&group.id))
        };
        let joins = self.config.groups.iter().filter(is_missing).map(|group| {
            let mut addresses = group.addresses();
            let free = addresses.find(|address| {
                self.is_link_up(address.lmr) && !self.call_on.contains_key(address)
            });
            (group.id.clone(), free)
        });
        for (group, address) in joins.collect::<Vec<_>>() {
            // The timer also repeats the attempt, if this one fails or no talkgroup is free.
            self.timers.set(Timer::ChatGroups, now + JOIN_PAUSE);
            let Some(address) = address else { continue };
            let origin =
                Origin { subscriber: Subscriber { lmr: address.lmr, radio: None }, address };
            let requested = RequestedCall {
                participants: Participants::Prearranged(group),
                host: None,
                emergency: false,
            };
            self.originate(now, system, origin, requested, None);
        }
    }
}
