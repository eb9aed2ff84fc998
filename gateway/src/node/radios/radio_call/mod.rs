//! The radio side of one call.
//!
//! The host invites each radio on a leg of its own, but radios that share a talkgroup need only one
//! channel and one copy of the speech. A [`RadioCall`] holds the legs of a call by the address at which
//! they are reached. An address carries one call at a time, and `access` decides which.

mod access;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use iwf_speech::plan::RadioStream;
use lmr_adapters::{Destination, RadioId};
use mcptt_core::{
    CallId, GroupId, LegId, McpttId, Urgency,
    flow::{Flow, LeaveRequest, Refusal, ReleaseReason, ReleaseRequest},
    system::System,
};

pub(super) use self::access::{Access, Rank};
use super::{
    Interworking, Output, RadioLeg, Timer, channel::Address, downlink::Downlink, uplink::Outcome,
};

/// How many talkers of one call its radios can answer by private call.
const MAX_KNOWN_TALKERS: usize = 1024;

/// The radio legs of one call. It exists from the first leg's address until the last is given up.
#[derive(Debug, Default)]
pub(super) struct RadioCall {
    /// The urgency of its most urgent leg.
    pub urgency: Urgency,
    /// The highest priority that any of its invitations has asked for.
    requested_priority: u32,
    /// The standing group whose talkgroups it uses, if any.
    pub standing: Option<GroupId>,
    /// The legs that are reached at each address. A standing group's leg is at all its talkgroups.
    pub addresses: BTreeMap<Address, Vec<LegId>>,
    /// What a radio dialled or keyed to start the call. Members can go on talking to it.
    pub started_on: Option<Address>,
    /// The other radio, if an emergency call to that radio has started this call. It is no member,
    /// but may answer the caller.
    pub called_radio: Option<RadioId>,
    /// The caller and the talkers so far, whose IDs the radios have been shown.
    pub known_talkers: BTreeSet<McpttId>,
    pub downlink: Downlink,
    /// The transmissions that have the floor or want it, oldest first.
    pub uplinks: Vec<RadioStream>,
}

impl RadioCall {
    pub(super) fn addresses_of(&self, leg: LegId) -> Vec<Address> {
        self.addresses
            .iter()
            .filter(|(_, legs)| legs.contains(&leg))
            .map(|(&address, _)| address)
            .collect()
    }

    pub(super) fn add_talker(&mut self, user: &McpttId) {
        if self.known_talkers.len() < MAX_KNOWN_TALKERS {
            self.known_talkers.insert(user.clone());
        }
    }
}

impl Interworking {
    /// The call that `address` carries.
    pub(super) fn radio_call_on(&self, address: Address) -> Option<&RadioCall> {
        self.radio_calls.get(self.call_on.get(&address)?)
    }

    pub(super) fn urgency_of(&self, call: CallId) -> Urgency {
        self.radio_calls.get(&call).map_or(Urgency::Normal, |radio_call| radio_call.urgency)
    }

    /// Adds a leg to its call and gives it its addresses, displacing a lesser call if it must. It
    /// fails only if it gets none of them.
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
        let mut addresses = Vec::new();
        let mut refusal = Refusal::LinkDown;
        for &access in accesses {
            match self.take_access(now, system, access, call, rank) {
                Ok(address) => addresses.push(address),
                Err(why) => refusal = why,
            }
        }
        if addresses.is_empty() {
            return Err(refusal);
        }
        let radio_call = self.radio_calls.entry(call).or_default();
        radio_call.requested_priority = radio_call.requested_priority.max(rank.priority);
        radio_call.standing = radio_call.standing.take().or(leg.standing.clone());
        tracing::debug!(%call, leg = %id, user = %leg.user, "radio leg added");
        self.legs.insert(id, RadioLeg { urgency, ..leg });
        if self.urgency_of(call) < urgency {
            self.set_urgency(call, urgency);
        }
        let earlier = subscriber.and_then(|subscriber| self.leg_of_radio.insert(subscriber, id));
        for address in addresses {
            self.attach(now, call, id, address);
        }
        // The radio's earlier leg goes last. If that is in the same call, the channel thus stays
        // open.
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

    /// Takes the addresses that are `lost` from a call. A leg that is left with none leaves the
    /// call.
    pub(super) fn withdraw_addresses(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        lost: impl Fn(Address) -> bool,
        reason: ReleaseReason,
    ) {
        let addresses =
            self.radio_calls.get(&call).into_iter().flat_map(|radio_call| &radio_call.addresses);
        let on_them = addresses
            .filter(|(address, _)| lost(**address))
            .flat_map(|(&address, legs)| legs.iter().map(move |&leg| (leg, address)));
        for (leg, address) in on_them.collect::<Vec<_>>() {
            if self
                .radio_calls
                .get(&call)
                .is_some_and(|radio_call| radio_call.addresses_of(leg).len() > 1)
            {
                self.detach(now, call, leg, address);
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

    /// Ends a leg from the radio's side, and tells the system.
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

    /// Forgets a leg and frees what it held. It does not tell the system.
    pub(super) fn remove_leg(&mut self, now: Instant, system: &mut System, id: LegId) {
        self.forget_pending_invitation(id);
        let Some(RadioLeg { call, subscriber, urgency, .. }) = self.legs.remove(&id) else {
            return;
        };
        tracing::debug!(%call, leg = %id, "radio leg removed");
        self.retry_pending_invitations(now);
        for timer in [Timer::Floor(id), Timer::Alert(id), Timer::Upgrade(id)] {
            self.timers.stop(&timer);
        }
        if let Some(subscriber) =
            subscriber.filter(|subscriber| self.leg_of_radio.get(subscriber) == Some(&id))
        {
            self.leg_of_radio.remove(&subscriber);
        }
        while let Some(stream) = self.find_uplink(call, |uplink| uplink.leg == id) {
            self.end_uplink(now, system, stream, Outcome::Left);
        }
        let Some(radio_call) = self.radio_calls.get_mut(&call) else { return };
        // If this leg announced the present talker, another takes that over, so the speech has no
        // gap.
        let mut others = radio_call.addresses.values().flatten().copied();
        let successor =
            others.find(|leg| self.legs.get(leg).is_some_and(|leg| leg.floor.is_some()));
        radio_call.downlink.replace_leg(id, successor);
        let was_most_urgent = urgency > Urgency::Normal && urgency == radio_call.urgency;
        for address in radio_call.addresses_of(id) {
            self.detach(now, call, id, address);
        }
        if was_most_urgent {
            self.review_urgency(call);
        }
    }

    /// Puts a leg on `address`. The first leg there makes the address carry the call.
    pub(super) fn attach(&mut self, now: Instant, call: CallId, leg: LegId, address: Address) {
        let legs = self.radio_calls.entry(call).or_default().addresses.entry(address).or_default();
        legs.push(leg);
        if legs.len() > 1 {
            self.channels.stale.insert(address);
        } else {
            tracing::info!(%call, lmr = self.lmrs.get(&address.lmr).map(|lmr| &*lmr.settings.name), destination = %address.destination, "channel opened");
            let was_relayed = self.is_relayed(address);
            self.silence_tone_on(now, address);
            self.call_on.insert(address, call);
            // The call has taken the talkgroup from a standing group whose relay was playing on it.
            if was_relayed && !self.is_relayed(address) {
                self.begin_handover(now, address);
                self.replan_relays();
            }
            // The first leg opens the channel, before anything is sent on it.
            self.claim_channel(address);
            self.update_channel(address);
        }
        self.outputs.push_back(Output::RoutesChanged(call));
    }

    /// Takes a leg off `address`. With the last leg there, the call gives the address up.
    fn detach(&mut self, now: Instant, call: CallId, leg: LegId, address: Address) {
        let Some(radio_call) = self.radio_calls.get_mut(&call) else { return };
        let Some(legs) = radio_call.addresses.get_mut(&address) else { return };
        legs.retain(|&other| other != leg);
        self.outputs.push_back(Output::RoutesChanged(call));
        if !legs.is_empty() {
            return self.channels.stale.extend([address]);
        }
        radio_call.addresses.remove(&address);
        let was_talking = radio_call.downlink.is_heard(now) || !radio_call.uplinks.is_empty();
        if radio_call.addresses.is_empty() {
            self.radio_calls.remove(&call);
        }
        self.call_on.remove(&address);
        self.release_channel(address);
        if self.group_on(address).is_some() {
            self.review_standing_groups(now);
        }
        // A relay or a tone keeps the channel open, and may be about to talk on it.
        if was_talking && self.channels.open.contains_key(&address) {
            self.begin_handover(now, address);
        }
        if let (Some(lmr), Destination::Talkgroup(talkgroup)) =
            (self.lmrs.get_mut(&address.lmr), address.destination)
            && lmr.settings.pool.contains(&talkgroup)
        {
            lmr.state.pool.give_back(call);
            lmr.metrics.leased.set(lmr.state.pool.holders().len() as f64);
        }
    }

    /// Sets the priority of a call's channels to that of its most urgent leg.
    pub(super) fn review_urgency(&mut self, call: CallId) {
        let legs = self
            .radio_calls
            .get(&call)
            .into_iter()
            .flat_map(|radio_call| radio_call.addresses.values())
            .flatten();
        let urgency = legs.filter_map(|leg| self.legs.get(leg)).map(|leg| leg.urgency).max();
        self.set_urgency(call, urgency.unwrap_or_default());
    }

    fn set_urgency(&mut self, call: CallId, urgency: Urgency) {
        let Some(radio_call) =
            self.radio_calls.get_mut(&call).filter(|radio_call| radio_call.urgency != urgency)
        else {
            return;
        };
        tracing::debug!(%call, ?urgency, "urgency towards the radios changed");
        radio_call.urgency = urgency;
        for address in radio_call.addresses.keys().copied().collect::<Vec<_>>() {
            self.update_channel(address);
        }
    }
}
