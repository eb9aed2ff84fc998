//! The talkgroups of standing groups, and the legs that stand for all their radios.

use std::time::{Duration, Instant};

use mcptt_core::{GroupId, LegId, Urgency, flow::Participants, system::System};

use super::{
    Interworking, Subscriber, Timer,
    channel::Way,
    origination::{Origin, Wish},
    settings::StandingGroup,
};

/// The least time between two attempts to join chat groups.
const JOIN_PAUSE: Duration = Duration::from_secs(3);

impl Interworking {
    /// The group that `way` is patched to.
    pub(super) fn group_on(&self, way: Way) -> Option<&StandingGroup> {
        self.groups.iter().find(|group| group.talkgroups.contains(&way))
    }

    /// Whether `way` carries no call, or that of `group`.
    pub(super) fn is_left_to(&self, group: &GroupId, way: Way) -> bool {
        self.patch_on(way).is_none_or(|patch| patch.standing.as_ref() == Some(group))
    }

    /// The leg on which the radios of a patched talkgroup talk. A host that has restarted invites
    /// the group again while its lost leg is still here, so the newest that has joined is taken.
    pub(super) fn standing_leg(&self, way: Way) -> Option<LegId> {
        let legs = self.patch_on(way)?.ways.get(&way)?;
        let standing = legs.iter().filter_map(|id| self.legs.get_key_value(id));
        let standing = standing.filter(|(_, leg)| leg.standing.is_some());
        standing.max_by_key(|(id, leg)| (leg.has_joined(), **id)).map(|(&id, _)| id)
    }

    /// Call it when a patched talkgroup may have become free, or the groups have changed.
    pub(super) fn review_standing_groups(&mut self, now: Instant) {
        self.timers.set(Timer::StandingGroups, now);
    }

    /// Gives the call of each standing group the talkgroups that it lacks and could have: those that
    /// another call had, whose adapter had failed, or that have been added to the group.
    pub(super) fn restore_talkgroups(&mut self, now: Instant) {
        let mut lacking = Vec::new();
        for (&call, patch) in &self.patches {
            let group = self.groups.iter().find(|group| patch.standing.as_ref() == Some(&group.id));
            let ways = group.into_iter().flat_map(|group| &group.talkgroups);
            let free =
                ways.filter(|way| !self.carrying.contains_key(way) && self.is_link_up(way.0));
            lacking.extend(free.map(|&way| (call, way)));
        }
        for (call, way) in lacking {
            let legs =
                self.legs.iter().filter(|(_, leg)| leg.call == call && leg.subscriber.is_none());
            let legs: Vec<_> = legs.map(|(&id, _)| id).collect();
            if !self.carrying.contains_key(&way) {
                legs.into_iter().for_each(|leg| self.attach(now, call, leg, way));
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
        let joins = self.groups.iter().filter(is_missing).map(|group| {
            let mut ways = group.talkgroups.iter().copied();
            let free = ways.find(|way| self.is_link_up(way.0) && !self.carrying.contains_key(way));
            (group.id.clone(), free)
        });
        for (group, way) in joins.collect::<Vec<_>>() {
            self.timers.set(Timer::ChatGroups, now + JOIN_PAUSE);
            let Some(way) = way else { continue };
            let origin = Origin { subscriber: Subscriber { lmr: way.0, radio: None }, way };
            let wish = Wish {
                participants: Participants::Prearranged(group),
                host: None,
                emergency: false,
            };
            self.originate(now, system, origin, wish, None);
        }
    }
}
