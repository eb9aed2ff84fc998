//! The radio side of one call: many legs, but few channels.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use iwf_speech::plan::{LmrId, RadioStream};
use lmr_adapters::Destination;
use mcptt_core::{
    CallId, GroupId, LegId, McpttId, Urgency,
    flow::{Flow, LeaveRequest, Refusal, ReleaseReason, ReleaseRequest, SessionType},
    system::System,
};

use super::{
    Interworking, Output, RadioLeg, Subscriber, Timer, channel::Way, downlink::Downlink,
    uplink::Outcome,
};

/// Talkers whom the radios of one call can answer by private call.
const MAX_INTRODUCED: usize = 1024;

/// Which of two calls gets a radio or a talkgroup that both want.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    urgency: Urgency,
    priority: u32,
}

impl Rank {
    /// The requested priority decides between calls of equal urgency, but ends no emergency.
    pub(super) fn new(urgency: Urgency, requested_priority: Option<u32>) -> Self {
        let priority = requested_priority.filter(|_| urgency < Urgency::Emergency);
        Self { urgency, priority: priority.unwrap_or_default() }
    }
}

#[derive(Debug, Default)]
pub(super) struct Patch {
    pub urgency: Urgency,
    requested_priority: u32,
    /// The standing group whose talkgroups it has.
    pub standing: Option<GroupId>,
    /// The legs on each way.
    pub ways: BTreeMap<Way, Vec<LegId>>,
    /// What a radio dialled or keyed to start the call. Members can go on talking to it.
    pub started_on: Option<Way>,
    /// The caller and the talkers so far, whose IDs the radios have been shown.
    pub introduced: BTreeSet<McpttId>,
    pub downlink: Downlink,
    /// The transmissions that have the floor or want it, oldest first.
    pub uplinks: Vec<RadioStream>,
}

impl Patch {
    pub(super) fn ways_of(&self, leg: LegId) -> Vec<Way> {
        self.ways.iter().filter(|(_, legs)| legs.contains(&leg)).map(|(&way, _)| way).collect()
    }

    pub(super) fn introduce(&mut self, user: &McpttId) {
        if self.introduced.len() < MAX_INTRODUCED {
            self.introduced.insert(user.clone());
        }
    }
}

/// How a radio is to be reached, before anything has been taken for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Pool(LmrId),
    Fixed(Way),
}

impl Interworking {
    /// The patch of the call that `way` carries.
    pub(super) fn patch_on(&self, way: Way) -> Option<&Patch> {
        self.patches.get(self.carrying.get(&way)?)
    }

    pub(super) fn rank_of(&self, call: CallId) -> Rank {
        let rank = |patch: &Patch| Rank::new(patch.urgency, Some(patch.requested_priority));
        self.patches.get(&call).map(rank).unwrap_or_default()
    }

    pub(super) fn urgency_of(&self, call: CallId) -> Urgency {
        self.patches.get(&call).map_or(Urgency::Normal, |patch| patch.urgency)
    }

    pub(super) fn access(&self, subscriber: Subscriber, session_type: SessionType) -> Access {
        let lmr = self.lmrs.get(&subscriber.lmr);
        let private = lmr.is_some_and(|lmr| lmr.calls_radio_privately(session_type));
        match subscriber.radio {
            None => Access::Fixed((subscriber.lmr, Destination::Everyone)),
            Some(radio) if private => Access::Fixed((subscriber.lmr, Destination::Radio(radio))),
            Some(_) => Access::Pool(subscriber.lmr),
        }
    }

    /// The other call that must give way, if any, for `call` to have `access`.
    pub(super) fn rival(
        &self,
        access: Access,
        call: Option<CallId>,
        rank: Rank,
    ) -> Result<Option<CallId>, Refusal> {
        let (rival, refusal) = match access {
            Access::Pool(lmr) => {
                let pool = &self.lmrs.get(&lmr).ok_or(Refusal::UnknownUser)?.pool;
                if pool.can_serve(call) {
                    return Ok(None);
                }
                let weakest = pool.holders().min_by_key(|&holder| self.rank_of(holder));
                (weakest.ok_or(Refusal::PoolEmpty)?, Refusal::PoolEmpty)
            }
            Access::Fixed(way) => match self.carrying.get(&way) {
                Some(&holder) if Some(holder) != call => (holder, Refusal::Busy),
                _ => return Ok(None),
            },
        };
        if self.rank_of(rival) < rank { Ok(Some(rival)) } else { Err(refusal) }
    }

    /// Whether `access` is free once `leg` has left its call.
    pub(super) fn is_only_holder(&self, leg: LegId, access: Access) -> bool {
        let patch = self.legs.get(&leg).and_then(|leg| self.patches.get(&leg.call));
        patch.into_iter().flat_map(|patch| &patch.ways).any(|(&way, legs)| {
            let is_it = match access {
                Access::Pool(lmr) => way.0 == lmr && matches!(way.1, Destination::Talkgroup(_)),
                Access::Fixed(fixed) => way == fixed,
            };
            is_it && *legs == [leg]
        })
    }

    /// Gives a leg its ways, displacing a less urgent call if it must. Fails if it gets none.
    pub(super) fn add_leg(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        leg: RadioLeg,
        accesses: &[Access],
        rank: Rank,
    ) -> Result<(), Refusal> {
        let (call, subscriber, urgency) = (leg.call, leg.subscriber, rank.urgency);
        let mut ways = Vec::new();
        let mut refusal = Refusal::LinkDown;
        for &access in accesses {
            match self.take(now, system, access, call, rank) {
                Ok(way) => ways.push(way),
                Err(why) => refusal = why,
            }
        }
        if ways.is_empty() {
            return Err(refusal);
        }
        let patch = self.patches.entry(call).or_default();
        patch.requested_priority = patch.requested_priority.max(rank.priority);
        patch.standing = patch.standing.take().or(leg.standing.clone());
        self.legs.insert(id, RadioLeg { urgency, ..leg });
        if self.urgency_of(call) < urgency {
            self.set_urgency(call, urgency);
        }
        let earlier = subscriber.and_then(|subscriber| self.engaged.insert(subscriber, id));
        ways.into_iter().for_each(|way| self.attach(now, call, id, way));
        if let Some(earlier) = earlier {
            // A host that invites a member again has lost the first leg.
            let same_call = self.legs.get(&earlier).is_some_and(|earlier| earlier.call == call);
            self.leave(
                now,
                system,
                earlier,
                if same_call { ReleaseReason::ConnectionLost } else { ReleaseReason::Displaced },
            );
        }
        Ok(())
    }

    fn take(
        &mut self,
        now: Instant,
        system: &mut System,
        access: Access,
        call: CallId,
        rank: Rank,
    ) -> Result<Way, Refusal> {
        if let Some(rival) = self.rival(access, Some(call), rank)? {
            tracing::warn!(call = %rival, by = %call, "displaced by a more urgent call");
            let mut leased = |lmr| {
                self.lmrs
                    .get_mut(&lmr)?
                    .pool
                    .lease(rival)
                    .map(|talkgroup| (lmr, Destination::Talkgroup(talkgroup)))
            };
            let wanted = match access {
                Access::Pool(lmr) => leased(lmr),
                Access::Fixed(way) => Some(way),
            };
            self.vacate(now, system, rival, |way| Some(way) == wanted, ReleaseReason::Displaced);
        }
        match access {
            Access::Fixed(way) => {
                // An emergency on an idle pool talkgroup needs that very talkgroup.
                if let (Some(lmr), Destination::Talkgroup(talkgroup)) =
                    (self.lmrs.get_mut(&way.0), way.1)
                {
                    lmr.pool.reserve(call, talkgroup);
                    lmr.metrics.leased.set(lmr.pool.holders().len() as f64);
                }
                Ok(way)
            }
            Access::Pool(id) => {
                let lmr = self.lmrs.get_mut(&id).ok_or(Refusal::UnknownUser)?;
                let talkgroup = lmr.pool.lease(call).ok_or(Refusal::PoolEmpty)?;
                lmr.metrics.leased.set(lmr.pool.holders().len() as f64);
                Ok((id, Destination::Talkgroup(talkgroup)))
            }
        }
    }

    /// Takes some ways from a call. A leg that is left with none leaves it.
    pub(super) fn vacate(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        lost: impl Fn(Way) -> bool,
        reason: ReleaseReason,
    ) {
        let ways = self.patches.get(&call).into_iter().flat_map(|patch| &patch.ways);
        let on_them = ways
            .filter(|(way, _)| lost(**way))
            .flat_map(|(&way, legs)| legs.iter().map(move |&leg| (leg, way)));
        for (leg, way) in on_them.collect::<Vec<_>>() {
            if self.patches.get(&call).is_some_and(|patch| patch.ways_of(leg).len() > 1) {
                self.detach(now, call, leg, way);
            } else {
                self.leave(now, system, leg, reason);
            }
        }
    }

    /// Ends a leg, and asks the host to end its call for everyone.
    pub(super) fn release_call(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(leg) = self.legs.get(&id) else { return };
        let (user, group) = (leg.user.clone().into(), leg.group.clone());
        let request = ReleaseRequest::new(Some(user), group, ReleaseReason::UserRequested);
        self.remove_leg(now, system, id);
        system.handle_flow(now, id, Flow::ReleaseRequest(request));
    }

    /// Ends a leg from the radio's side.
    pub(super) fn leave(
        &mut self,
        now: Instant,
        system: &mut System,
        leg: LegId,
        reason: ReleaseReason,
    ) {
        self.remove_leg(now, system, leg);
        system.handle_flow(now, leg, Flow::LeaveRequest(LeaveRequest::new(reason)));
    }

    pub(super) fn remove_leg(&mut self, now: Instant, system: &mut System, id: LegId) {
        self.forget_clash(id);
        let Some(RadioLeg { call, subscriber, urgency, .. }) = self.legs.remove(&id) else {
            return;
        };
        self.review_clashes(now);
        for timer in [Timer::Floor(id), Timer::Alert(id), Timer::Upgrade(id)] {
            self.timers.stop(&timer);
        }
        if let Some(subscriber) =
            subscriber.filter(|subscriber| self.engaged.get(subscriber) == Some(&id))
        {
            self.engaged.remove(&subscriber);
        }
        while let Some(stream) = self.find_uplink(call, |uplink| uplink.leg == id) {
            self.end_uplink(now, system, stream, Outcome::Left);
        }
        let Some(patch) = self.patches.get_mut(&call) else { return };
        let mut others = patch.ways.values().flatten().copied();
        let successor =
            others.find(|leg| self.legs.get(leg).is_some_and(|leg| leg.floor.is_some()));
        patch.downlink.replace_leg(id, successor);
        let was_most_urgent = urgency > Urgency::Normal && urgency == patch.urgency;
        for way in patch.ways_of(id) {
            self.detach(now, call, id, way);
        }
        if was_most_urgent {
            self.review_urgency(call);
        }
    }

    pub(super) fn attach(&mut self, now: Instant, call: CallId, leg: LegId, way: Way) {
        let legs = self.patches.entry(call).or_default().ways.entry(way).or_default();
        legs.push(leg);
        if legs.len() > 1 {
            self.stale_channels.insert(way);
        } else {
            tracing::info!(%call, lmr = self.lmrs.get(&way.0).map(|lmr| &*lmr.settings.name), destination = %way.1, "channel opened");
            let was_relayed = self.is_relayed(way);
            self.silence_tone_on(now, way);
            self.carrying.insert(way, call);
            if was_relayed && !self.is_relayed(way) {
                self.begin_handover(now, way);
                self.replan_relays();
            }
            // The first leg opens the channel, before anything is sent on it.
            self.claim_channel(way);
            self.update_channel(way);
        }
        self.outputs.push_back(Output::RoutesChanged(call));
    }

    /// The call gives up `way` with its last leg on it.
    fn detach(&mut self, now: Instant, call: CallId, leg: LegId, way: Way) {
        let Some(patch) = self.patches.get_mut(&call) else { return };
        let Some(legs) = patch.ways.get_mut(&way) else { return };
        legs.retain(|&other| other != leg);
        self.outputs.push_back(Output::RoutesChanged(call));
        if !legs.is_empty() {
            return self.stale_channels.extend([way]);
        }
        patch.ways.remove(&way);
        let was_talking = patch.downlink.is_heard(now) || !patch.uplinks.is_empty();
        if patch.ways.is_empty() {
            self.patches.remove(&call);
        }
        self.carrying.remove(&way);
        self.release_channel(way);
        if self.group_on(way).is_some() {
            self.review_standing_groups(now);
        }
        if was_talking && self.channels.contains_key(&way) {
            self.begin_handover(now, way);
        }
        if let (Some(lmr), Destination::Talkgroup(talkgroup)) = (self.lmrs.get_mut(&way.0), way.1)
            && lmr.settings.pool.contains(&talkgroup)
        {
            lmr.pool.give_back(call);
            lmr.metrics.leased.set(lmr.pool.holders().len() as f64);
        }
    }

    /// The radios are as urgent as the most urgent of their legs.
    pub(super) fn review_urgency(&mut self, call: CallId) {
        let legs =
            self.patches.get(&call).into_iter().flat_map(|patch| patch.ways.values()).flatten();
        let urgency = legs.filter_map(|leg| self.legs.get(leg)).map(|leg| leg.urgency).max();
        self.set_urgency(call, urgency.unwrap_or_default());
    }

    fn set_urgency(&mut self, call: CallId, urgency: Urgency) {
        let Some(patch) = self.patches.get_mut(&call).filter(|patch| patch.urgency != urgency)
        else {
            return;
        };
        patch.urgency = urgency;
        for way in patch.ways.keys().copied().collect::<Vec<_>>() {
            self.update_channel(way);
        }
    }
}
