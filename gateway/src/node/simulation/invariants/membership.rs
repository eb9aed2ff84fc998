//! Once the network has been quiet for a while, whoever should be in a call is in it, and nobody
//! is shown as joined who is not.

use std::{collections::BTreeSet, time::Duration};

use lmr_adapters::Priority;
use mcptt_core::{
    GroupId, McpttId, Urgency,
    system::{CallStatus, Role},
};

use super::{Invariant::Membership, Violation, has_joined, is_in, joined};
use crate::node::simulation::{
    adapters::OpenChannel,
    cast::{self, ALL, CLIENTS, DOMAINS, FIRE, Radio, TEAM, client_id},
    world::World,
};

/// How long calls have to bring their members back.
const RECONCILIATION: Duration = Duration::from_secs(30);
/// A radio that was busy this recently may still be waiting for its next invitation. It is the
/// longest pause between two invitations, and the time that call alerts take.
const BACK_OFF: Duration = Duration::from_secs(16 + 4);
const SAMPLING: Duration = Duration::from_secs(1);
/// A younger call may still be inviting its members for the first time.
const SETUP: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(31);
/// What is wrong only while some messages cross is right again after this.
const CROSSING: Duration = Duration::from_millis(300);

/// The calls of each node at one moment.
pub(super) struct Calls([Vec<CallStatus>; DOMAINS.len()]);

impl Calls {
    pub(super) fn of(world: &World) -> Self {
        Self(std::array::from_fn(|node| world.calls_at(node)))
    }

    pub(super) fn at(&self, node: usize) -> &[CallStatus] {
        &self.0[node]
    }

    /// Every call that is running, as its host shows it.
    fn hosted(&self) -> impl Iterator<Item = (&GroupId, &CallStatus)> {
        let hosted = self.0.iter().flatten().filter(|call| call.role == Role::Host);
        hosted.filter_map(|call| Some((call.group.as_ref()?, call)))
    }

    pub(super) fn at_host(&self, group: &GroupId) -> Option<&CallStatus> {
        self.hosted().find(|(id, _)| *id == group).map(|(_, call)| call)
    }

    /// The parts that the user's own node has in a call, where it shows the user as joined.
    fn at_own_node(&self, group: &GroupId, user: &McpttId) -> impl Iterator<Item = &CallStatus> {
        let calls = self.0[cast::node_of(user)].iter();
        calls.filter(move |call| call.group.as_ref() == Some(group) && has_joined(call, user))
    }

    /// Whether the host shows a user as joined whom `own` does.
    fn host_agrees(&self, group: &GroupId, own: &CallStatus, user: &McpttId) -> bool {
        let member = if own.role == Role::NonControlling { TEAM } else { user.as_str() };
        self.at_host(group).is_some_and(|host| joined(host).any(|it| it.as_str() == member))
    }
}

impl World {
    /// The network has just become quiet.
    pub(in crate::node::simulation) fn check_membership(&mut self) -> Result<(), Violation> {
        self.pass(RECONCILIATION - BACK_OFF)?;
        let (end, mut busy) = (self.now + BACK_OFF, BTreeSet::new());
        while self.now < end {
            self.find_busy_radios(&mut busy);
            self.pass(SAMPLING)?;
        }
        self.find_busy_radios(&mut busy);
        let (expected, faults) = self.find_faults(&busy);
        *self.tally.0.entry("members expected").or_default() += expected;
        if !faults.is_empty() {
            self.pass(CROSSING)?;
            let (_, later) = self.find_faults(&busy);
            for fault in faults.into_iter().filter(|fault| later.contains(fault)) {
                self.violate(Membership, fault);
            }
        }
        Ok(())
    }

    fn find_busy_radios(&self, busy: &mut BTreeSet<(GroupId, Radio)>) {
        if self.model.calls().next().is_none() {
            return;
        }
        let calls = Calls::of(self);
        for (group, call) in calls.hosted() {
            for radio in Radio::all().filter(|radio| !has_joined(call, radio.user())) {
                if self.is_busy(&calls, radio, Some(group), call.urgency) {
                    busy.insert((group.clone(), radio));
                }
            }
        }
    }

    /// Whether calls of at least this urgency, besides that of `group`, hold the radio or all of
    /// its pool. A call that its host does not have holds nothing.
    pub(super) fn is_busy(
        &self,
        calls: &Calls,
        radio: Radio,
        group: Option<&GroupId>,
        urgency: Urgency,
    ) -> bool {
        let is_held = |user: &McpttId| {
            calls.at(radio.node()).iter().filter(|call| is_in(call, user)).any(|call| {
                let at_host = call.group.as_ref().map_or(Some(call), |it| calls.at_host(it));
                at_host.is_some_and(|it| it.urgency >= urgency)
                    && (call.group.is_none() || call.group.as_ref() != group)
            })
        };
        let priority = match urgency {
            Urgency::Normal => Priority::Normal,
            Urgency::ImminentPeril => Priority::ImminentPeril,
            Urgency::Emergency => Priority::Emergency,
        };
        let leases = self.channels_of(radio.lmr).filter(|open| {
            open.is_leased()
                && open.channel.priority >= priority
                && (open.users().into_iter().any(is_held)
                    || open.may_be_anonymous() && is_held(cast::proxy(radio.node())))
        });
        is_held(radio.user()) || leases.count() >= self.options[radio.node()].pool.len()
    }

    /// The channels that the adapter of an LMR system has open.
    pub(in crate::node::simulation) fn channels_of(
        &self,
        lmr: usize,
    ) -> impl Iterator<Item = &OpenChannel> {
        let channels = self.nodes[cast::LMRS[lmr].0].iter().flat_map(|it| it.channels.values());
        channels.filter(move |open| open.lmr == lmr && !open.is_lost)
    }

    /// Gives the number of members that it looked for, and what is wrong.
    fn find_faults(&self, busy: &BTreeSet<(GroupId, Radio)>) -> (u64, Vec<String>) {
        let calls = Calls::of(self);
        let (mut expected, mut faults) = (0, self.find_false_members(&calls));
        let clients = (0..CLIENTS).map(client_id);
        let proxies = (0..DOMAINS.len()).map(cast::proxy);
        let users: Vec<_> = clients.chain(proxies).chain(Radio::all().map(Radio::user)).collect();
        for (group, _) in self.model.calls().filter(|(_, call)| call.began + SETUP <= self.now) {
            // Its caller still waits for the first answer, as from a client that has crashed.
            let is_ringing = calls.at_host(group).is_some_and(|host| joined(host).next().is_none());
            let ringing = self
                .model
                .call(group)
                .filter(|it| is_ringing && self.now < it.began + ANSWER_TIMEOUT);
            let caller = ringing.and_then(|call| call.initiator.as_ref());
            for &user in users.iter().filter(|&&user| Some(user) != caller) {
                let is_busy = Radio::of(user).is_some_and(|it| busy.contains(&(group.clone(), it)));
                let Some(why) = self.reason_to_be_in(group, user).filter(|_| !is_busy) else {
                    continue;
                };
                expected += 1;
                let mut own = calls.at_own_node(group, user);
                if !own.any(|own| calls.host_agrees(group, own, user))
                    || !self.is_present(group, user)
                {
                    faults.push(format!("{user} is {why}, but is not in {group}"));
                }
            }
        }
        (expected, faults)
    }

    /// Why a user who is not busy should be in a call.
    fn reason_to_be_in(&self, group: &GroupId, user: &McpttId) -> Option<&'static str> {
        let (model, client) = (&self.model, cast::client_of(user));
        if model.is_excused(group, user) || client.is_some_and(|it| !self.is_reachable(it)) {
            return None;
        }
        let node = cast::node_of(user);
        if user == cast::proxy(node) {
            return (group.as_str() == FIRE && self.options[node].patched).then_some("patched");
        }
        let other = client.and_then(cast::other_client);
        // An invitation that crossed a migration has left the user in the call under their other ID.
        if other.is_some_and(|other| self.live_leg(other, group).is_some()) {
            return None;
        }
        // Nobody can follow a user whose other client still seems to be in the call.
        let can_be_followed = !other.is_some_and(|other| self.has_left_unnoticed(other));
        let primary = cast::primary_id(user);
        let is_known_abroad = self.migrated_to(primary).as_ref() == Some(user)
            && model.may_participate(primary)
            && model.is_named(group, primary);
        if !model.may_participate(primary) && !model.is_named(group, user) {
            // A host that knows them as one person gives them the rights of their first ID.
            None
        } else if can_be_followed && (model.is_named(group, user) || is_known_abroad) {
            Some("named")
        } else if model.matches(group, user) {
            Some("a match")
        } else if model.is_affiliated(user, group.as_str()) {
            Some("affiliated")
        } else {
            let is_constituent = group.as_str() == ALL && node == cast::TEAM_NODE;
            (is_constituent && model.is_affiliated(user, TEAM)).then_some("in a constituent group")
        }
    }

    fn find_false_members(&self, calls: &Calls) -> Vec<String> {
        let mut faults = Vec::new();
        for (node, domain) in DOMAINS.into_iter().enumerate() {
            for (call, group) in
                calls.at(node).iter().filter_map(|it| Some((it, it.group.as_ref()?)))
            {
                for user in joined(call) {
                    let home = cast::node_of(user);
                    let denier = if user.as_str() == TEAM {
                        let is_part = |it: &CallStatus| {
                            it.role == Role::NonControlling && it.group == call.group
                        };
                        (!calls.at(home).iter().any(is_part)).then_some("its own node")
                    } else if home != node {
                        calls.at_own_node(group, user).next().is_none().then_some("their own node")
                    } else if !calls.host_agrees(group, call, user) {
                        Some("the host")
                    } else {
                        let is_unheard =
                            cast::client_of(user).is_some_and(|it| self.has_left_unnoticed(it));
                        (!is_unheard && !self.is_present(group, user)).then_some("the user")
                    };
                    faults.extend(denier.map(|denier| {
                        format!("{domain} shows {user} in {group}, but {denier} does not")
                    }));
                }
            }
        }
        faults
    }

    /// Whether the user has a way to hear the call: a client its leg, and a radio its channel.
    fn is_present(&self, group: &GroupId, user: &McpttId) -> bool {
        if let Some(client) = cast::client_of(user) {
            return self.live_leg(client, group).is_some();
        }
        let is_on = |lmr| self.channels_of(lmr).any(|open| open.users().contains(&user));
        match Radio::of(user) {
            Some(radio) => is_on(radio.lmr),
            // In an emergency that names no radio, the gateway's own ID stands for a talkgroup.
            None if group.user().starts_with("adhoc-") => {
                let is_talkgroup = |open: &OpenChannel| open.is_unpatched_talkgroup();
                cast::lmrs_of(cast::node_of(user))
                    .any(|lmr| self.channels_of(lmr).any(is_talkgroup))
            }
            None => cast::lmrs_of(cast::node_of(user))
                .filter(|&lmr| cast::patched_address(lmr).is_some())
                .all(is_on),
        }
    }

    fn migrated_to(&self, user: &McpttId) -> Option<McpttId> {
        self.nodes[cast::node_of(user)].as_ref()?.node.system().user(self.now, user)?.migrated_to
    }

    /// Whether a client is registered, may take part in calls, and is where its node thinks it is.
    pub(super) fn is_reachable(&self, client: usize) -> bool {
        let user = client_id(client);
        self.is_signed_on(client)
            && self.is_registered(client)
            && self.model.may_participate(user)
            && self.migrated_to(user).is_none()
            && !self.has_left_unnoticed(client)
    }
}
