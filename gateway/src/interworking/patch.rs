//! The radio side of one call: many legs, but few channels.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use lmr_adapters::{Channel, ChannelId, Command, Destination, Priority};
use mcptt_core::{
    CallId, LegId, McpttId, Urgency,
    flow::{Flow, LeaveRequest, Refusal, ReleaseReason, SessionType},
    system::System,
};

use super::{
    Interworking, Output, RadioLeg, Subscriber, Timer, downlink::Downlink, settings::Reach,
    uplink::Outcome,
};
use crate::media::plan::{LmrId, RadioStream};

/// Talkers whom the radios of one call can answer by private call.
const MAX_INTRODUCED: usize = 1024;

/// An address in an LMR system.
pub(super) type Way = (LmrId, Destination);

#[derive(Debug, Default)]
pub(super) struct Patch {
    pub urgency: Urgency,
    pub channels: BTreeMap<Way, OpenChannel>,
    /// What a radio dialled or keyed to start the call. Members can go on talking to it.
    pub started_on: Option<Way>,
    /// The caller and the talkers so far, whose IDs the radios have been shown.
    pub introduced: BTreeSet<McpttId>,
    pub downlink: Downlink,
    /// The transmissions that have the floor or want it, oldest first.
    pub uplinks: Vec<RadioStream>,
}

#[derive(Debug)]
pub(super) struct OpenChannel {
    pub id: ChannelId,
    pub legs: Vec<LegId>,
}

impl Patch {
    pub(super) fn ways_of(&self, leg: LegId) -> Vec<Way> {
        self.channels
            .iter()
            .filter(|(_, channel)| channel.legs.contains(&leg))
            .map(|(&way, _)| way)
            .collect()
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

fn priority(urgency: Urgency) -> Priority {
    match urgency {
        Urgency::Normal => Priority::Normal,
        Urgency::ImminentPeril => Priority::ImminentPeril,
        Urgency::Emergency => Priority::Emergency,
    }
}

impl Interworking {
    pub(super) fn urgency_of(&self, call: CallId) -> Urgency {
        self.patches.get(&call).map_or(Urgency::Normal, |patch| patch.urgency)
    }

    pub(super) fn access(&self, subscriber: Subscriber, session_type: SessionType) -> Access {
        let settings = self.lmrs.get(&subscriber.lmr).map(|lmr| &lmr.settings);
        let private = settings.is_some_and(|settings| {
            settings.capabilities.private_calls
                && (settings.reach == Reach::Private || session_type == SessionType::Private)
        });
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
        urgency: Urgency,
    ) -> Result<Option<CallId>, Refusal> {
        let (rival, refusal) = match access {
            Access::Pool(lmr) => {
                let pool = &self.lmrs.get(&lmr).ok_or(Refusal::UnknownUser)?.pool;
                if pool.can_serve(call) {
                    return Ok(None);
                }
                let weakest = pool.holders().min_by_key(|&holder| self.urgency_of(holder));
                (weakest.ok_or(Refusal::PoolEmpty)?, Refusal::PoolEmpty)
            }
            Access::Fixed(way) => match self.carrying.get(&way) {
                Some(&holder) if Some(holder) != call => (holder, Refusal::Busy),
                _ => return Ok(None),
            },
        };
        if self.urgency_of(rival) < urgency { Ok(Some(rival)) } else { Err(refusal) }
    }

    /// Gives a leg its ways, displacing a less urgent call if it must. Fails if it gets none.
    pub(super) fn add_leg(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        leg: RadioLeg,
        accesses: &[Access],
        urgency: Urgency,
    ) -> Result<(), Refusal> {
        let (call, subscriber) = (leg.call, leg.subscriber);
        let mut ways = Vec::new();
        let mut refusal = Refusal::LinkDown;
        for &access in accesses {
            match self.take(now, system, access, call, urgency) {
                Ok(way) => ways.push(way),
                Err(why) => refusal = why,
            }
        }
        if ways.is_empty() {
            return Err(refusal);
        }
        self.legs.insert(id, RadioLeg { urgency, ..leg });
        let earlier = subscriber.and_then(|subscriber| self.engaged.insert(subscriber, id));
        for way in ways {
            if !self.patches.entry(call).or_default().channels.contains_key(&way) {
                tracing::info!(%call, lmr = self.lmrs.get(&way.0).map(|lmr| &*lmr.settings.name), destination = %way.1, "channel opened");
                let channel = OpenChannel { id: self.new_channel(), legs: Vec::new() };
                self.patches.entry(call).or_default().channels.insert(way, channel);
                self.carrying.insert(way, call);
                self.silence_tone_on(way);
            }
            let patch = self.patches.entry(call).or_default();
            patch.channels.entry(way).and_modify(|channel| channel.legs.push(id));
            match patch.urgency < urgency {
                true => self.set_urgency(call, urgency),
                false => self.update_channel(call, way),
            }
        }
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
        urgency: Urgency,
    ) -> Result<Way, Refusal> {
        if let Some(rival) = self.rival(access, Some(call), urgency)? {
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
            Access::Fixed(way) => Ok(way),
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
        let channels = self.patches.get(&call).into_iter().flat_map(|patch| &patch.channels);
        let on_them = channels
            .filter(|(way, _)| lost(**way))
            .flat_map(|(&way, channel)| channel.legs.iter().map(move |&leg| (leg, way)));
        for (leg, way) in on_them.collect::<Vec<_>>() {
            if self.patches.get(&call).is_some_and(|patch| patch.ways_of(leg).len() > 1) {
                self.detach(call, leg, way);
            } else {
                self.leave(now, system, leg, reason);
            }
        }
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
        let Some(RadioLeg { call, subscriber, urgency, .. }) = self.legs.remove(&id) else {
            return;
        };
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
        let mut others = patch.channels.values().flat_map(|channel| &channel.legs).copied();
        let successor =
            others.find(|leg| self.legs.get(leg).is_some_and(|leg| leg.floor.is_some()));
        patch.downlink.replace_leg(id, successor);
        let was_most_urgent = urgency > Urgency::Normal && urgency == patch.urgency;
        for way in patch.ways_of(id) {
            self.detach(call, id, way);
        }
        if was_most_urgent {
            self.review_urgency(call);
        }
    }

    fn detach(&mut self, call: CallId, leg: LegId, way: Way) {
        if let Some(channel) =
            self.patches.get_mut(&call).and_then(|patch| patch.channels.get_mut(&way))
        {
            channel.legs.retain(|&other| other != leg);
            self.update_channel(call, way);
        }
    }

    /// The radios are as urgent as the most urgent of their legs.
    pub(super) fn review_urgency(&mut self, call: CallId) {
        let channels =
            self.patches.get(&call).into_iter().flat_map(|patch| patch.channels.values());
        let legs = channels.flat_map(|channel| &channel.legs).filter_map(|leg| self.legs.get(leg));
        self.set_urgency(call, legs.map(|leg| leg.urgency).max().unwrap_or_default());
    }

    fn set_urgency(&mut self, call: CallId, urgency: Urgency) {
        let Some(patch) = self.patches.get_mut(&call).filter(|patch| patch.urgency != urgency)
        else {
            return;
        };
        patch.urgency = urgency;
        for way in patch.channels.keys().copied().collect::<Vec<_>>() {
            self.update_channel(call, way);
        }
    }

    fn membership(&self, call: CallId, way: Way) -> Option<Output> {
        let patch = self.patches.get(&call)?;
        let OpenChannel { id, legs } = patch.channels.get(&way)?;
        let mut channel = Channel::new(way.1);
        channel.members =
            legs.iter().filter_map(|leg| self.legs.get(leg)?.subscriber?.radio).collect();
        channel.priority = priority(patch.urgency);
        Some(Output::Command(way.0, Command::Open(*id, channel)))
    }

    /// One command for all the legs that one input has brought or taken.
    pub(super) fn next_membership(&mut self) -> Option<Output> {
        loop {
            let (call, way) = self.stale_channels.pop_first()?;
            if let Some(command) = self.membership(call, way) {
                return Some(command);
            }
        }
    }

    /// Tells the adapter who is on a channel now, and closes it after its last leg.
    fn update_channel(&mut self, call: CallId, way: Way) {
        let (lmr, destination) = way;
        let Some(patch) = self.patches.get_mut(&call) else { return };
        let Some(OpenChannel { id, legs }) = patch.channels.get(&way) else { return };
        let id = *id;
        self.outputs.push_back(Output::RoutesChanged(call));
        match legs.len() {
            0 => {}
            // The first leg opens the channel, before anything is sent on it.
            1 => return self.outputs.extend(self.membership(call, way)),
            _ => return self.stale_channels.extend([(call, way)]),
        }
        patch.channels.remove(&way);
        if patch.channels.is_empty() {
            self.patches.remove(&call);
        }
        self.carrying.remove(&way);
        self.command(lmr, Command::Close(id));
        if let (Some(lmr), Destination::Talkgroup(talkgroup)) =
            (self.lmrs.get_mut(&lmr), destination)
            && lmr.settings.pool.contains(&talkgroup)
        {
            lmr.pool.give_back(call);
            lmr.metrics.leased.set(lmr.pool.holders().len() as f64);
        }
    }
}
