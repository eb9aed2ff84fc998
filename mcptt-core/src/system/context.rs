//! What every procedure needs besides its own call: settings, users, legs, timers and the outbox.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Instant,
};

use iwf_common::Timers;

use super::{
    Group, GroupKey, Output, Party, Settings, Watcher,
    alert::{AlertKey, MissedCancellation, OpenAlert, Recipient},
    owners::{Entity, Publications},
    selection::Selection,
};
use crate::{
    CallId, FunctionalAlias, GroupId, LegId, McpttId,
    directory::Directory,
    floor,
    flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, Message, Refusal, User},
    random::Random,
};

#[derive(Debug)]
pub(super) struct Leg {
    pub party: Party,
    /// Unset until the leg's request has been accepted.
    pub call: Option<CallId>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// The earliest of a call's own timers.
    Call(CallId),
    /// The partners have had their time to send userlists.
    Userlists(GroupId),
    /// Time to put the criteria to the partners again.
    Refresh(GroupId),
    /// The host has not repeated its criteria, so it is asked whether it still has the call.
    ProbeHost(GroupKey),
    /// The longest possible call is over, although its host has never said so.
    Watch(GroupKey),
    /// An alert has lasted as long as an emergency may.
    Alert(AlertKey),
    /// Time to try the recipients of an alert again.
    AlertRound(AlertKey),
    /// Time to repeat the cancellations that have not arrived.
    Cancellations,
    /// Time to repeat affiliations and visits to the peers.
    Affiliations,
    /// Time to repeat the affiliations of the proxy.
    ProxyAffiliations,
    /// The call that a local user handed to a peer can no longer be running.
    HandedOver(GroupKey),
    /// New settings have changed the groups.
    Memberships,
}

/// A change that did not reach the peer which it is for, and which no periodic refresh would
/// repeat.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum UndeliveredUpdate {
    Withdrawal(McpttId, Entity),
    Visit(McpttId),
}

/// The state that calls share. It is apart from the calls so that one of them and all of this can
/// be borrowed together.
#[derive(Debug)]
pub(super) struct Context {
    pub settings: Settings,
    pub directory: Directory<Watcher>,
    /// The ad hoc groups of this system that follow criteria.
    pub selections: BTreeMap<GroupId, Selection>,
    pub alerts: BTreeMap<AlertKey, OpenAlert>,
    pub missed_cancellations: BTreeMap<(AlertKey, Recipient), MissedCancellation>,
    /// The users of other systems who are here now.
    pub visitors: BTreeSet<McpttId>,
    /// Those who were here, and whom their primary system has since seen elsewhere.
    pub departed_visitors: BTreeSet<McpttId>,
    /// Users homed here who have left a hosted call to migrate, and have not turned up since.
    pub migrating_users: BTreeSet<McpttId>,
    /// For each constituent group, the instance of its latest call and the members who have chosen
    /// not to be in that. It outlasts the leg to the host, which may be lost and invited again.
    pub opted_out: BTreeMap<GroupId, (u64, BTreeSet<McpttId>)>,
    /// Who started each ad hoc call that a peer hosts for a local user. The host goes on naming
    /// them as the caller after they have left.
    pub handed_over: BTreeMap<GroupKey, McpttId>,
    /// Anyone's affiliations to groups owned here, and local users' to groups owned elsewhere.
    pub affiliated: BTreeMap<GroupId, BTreeSet<McpttId>>,
    /// When an affiliation last changed.
    pub last_affiliation: Option<Instant>,
    /// The groups as they were before new settings, until their members have been reviewed.
    pub unreviewed_groups: Vec<Group>,
    /// The affiliations that local users lost with their membership, and have not withdrawn since.
    pub suspended_affiliations: BTreeSet<(McpttId, GroupId)>,
    /// The changes that are sent again with the next refresh of the affiliations.
    pub undelivered_updates: BTreeSet<UndeliveredUpdate>,
    /// The groups and functional aliases of peers that local users want, with the owners' answers.
    pub publications: Publications,
    /// The users of peers who have functional aliases of this system active.
    pub remote_holders: BTreeMap<FunctionalAlias, BTreeSet<McpttId>>,
    pub legs: BTreeMap<LegId, Leg>,
    pub timers: Timers<Timer>,
    pub outputs: VecDeque<Output>,
    pub random: Random,
    last_leg: u64,
}

impl Context {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        let (selections, alerts, affiliated, undelivered_updates, legs, timers, outputs) =
            Default::default();
        let (directory, random) = (Directory::new(settings.location), Random(seed));
        Self {
            settings,
            directory,
            selections,
            alerts,
            missed_cancellations: BTreeMap::new(),
            visitors: BTreeSet::new(),
            departed_visitors: BTreeSet::new(),
            migrating_users: BTreeSet::new(),
            opted_out: BTreeMap::new(),
            handed_over: BTreeMap::new(),
            affiliated,
            last_affiliation: None,
            unreviewed_groups: Vec::new(),
            suspended_affiliations: BTreeSet::new(),
            undelivered_updates,
            publications: Publications::default(),
            remote_holders: BTreeMap::new(),
            legs,
            timers,
            outputs,
            random,
            last_leg: 0,
        }
    }

    /// The key of a group that is hosted here.
    pub(super) fn own(&self, group: &GroupId) -> GroupKey {
        (self.settings.domain.clone(), group.clone())
    }

    pub(super) fn new_group(&mut self) -> Result<GroupId, Refusal> {
        let uri = format!("sip:adhoc-{:016x}@{}", self.random.next(), self.settings.domain);
        uri.parse().map_err(|_| Refusal::UnknownGroup)
    }

    /// Opens a leg. Nothing is sent until its first flow.
    pub(super) fn open(&mut self, party: Party, call: Option<CallId>) -> LegId {
        self.last_leg += 1;
        let leg = LegId(self.last_leg);
        self.legs.insert(leg, Leg { party, call });
        leg
    }

    pub(super) fn party(&self, leg: LegId) -> Option<&Party> {
        self.legs.get(&leg).map(|leg| &leg.party)
    }

    /// Sends a flow, unless the leg has ended.
    pub(super) fn send(&mut self, leg: LegId, flow: Flow) {
        let Some(Leg { party, call }) = self.legs.get(&leg) else { return };
        tracing::debug!(call = call.map(display), %leg, to = ?party, flow = flow.name(), "flow sent");
        self.outputs.push_back(Output::Flow(leg, party.clone(), flow));
    }

    pub(super) fn send_floor(&mut self, leg: LegId, message: floor::Message) {
        let Some(Leg { party, call }) = self.legs.get(&leg) else { return };
        tracing::trace!(call = call.map(display), %leg, kind = message.body.name(), "floor message sent");
        self.outputs.push_back(Output::Floor(leg, party.clone(), message));
    }

    pub(super) fn send_message(&mut self, to: Party, message: Message) {
        tracing::debug!(
            ?to,
            flow = message.name(),
            group = message.group().map(display),
            "message sent"
        );
        self.outputs.push_back(Output::Message(to, message));
    }

    /// Sends a message towards `user`, if any system is known to have them.
    pub(super) fn send_towards(&mut self, user: &McpttId, message: Message) {
        if let Some(party) = self.settings.route(user) {
            self.send_message(party, message);
        }
    }

    /// Notes a flow that the state of its leg does not allow. It has usually crossed one of ours.
    pub(super) fn ignore(&self, leg: LegId, flow: &Flow) {
        let call = self.legs.get(&leg).and_then(|leg| leg.call);
        tracing::debug!(call = call.map(display), %leg, flow = flow.name(), "flow ignored");
    }

    /// Sends the flow that ends `leg`.
    pub(super) fn close(&mut self, leg: LegId, last: Flow) {
        self.send(leg, last);
        self.legs.remove(&leg);
    }

    /// Sends a response, which ends the leg if it is a failure.
    pub(super) fn respond(&mut self, leg: LegId, response: AdHocGroupCallResponse) {
        match &response.result {
            Ok(_) => self.send(leg, Flow::CallResponse(response)),
            Err(refusal) => {
                tracing::debug!(%leg, %refusal, "request refused");
                self.close(leg, Flow::CallResponse(response));
            }
        }
    }

    /// Removes a functional alias that a user homed here does not have active. A peer has checked
    /// those of its own users.
    pub(super) fn verified(&self, mut user: User) -> User {
        if user.id.is_in(&self.settings.domain) {
            let facts = self.directory.facts(&user.id);
            user.functional_alias
                .take_if(|alias| facts.is_none_or(|facts| !facts.aliases.contains(alias)));
        }
        user
    }

    /// The user of a leg, with the alias that a flow on it claims. A flow cannot change who it is from.
    pub(super) fn sender(&self, user: &User, claimed: Option<User>) -> User {
        let claimed =
            claimed.filter(|claimed| claimed.id == user.id).map(|claimed| self.verified(claimed));
        claimed.filter(|claimed| claimed.functional_alias.is_some()).unwrap_or_else(|| user.clone())
    }

    /// The user for whom a proxy asks, if `member` is one and `claimed` is a user of its system.
    pub(super) fn behind_proxy(&self, member: &McpttId, claimed: &User) -> Option<User> {
        let party =
            self.settings.route(member).filter(|it| self.settings.proxy_of(it) == Some(member))?;
        self.settings
            .check_speaker(&party, &claimed.id)
            .ok()
            .map(|()| self.verified(claimed.clone()))
    }

    /// The member as whom the sender of `request` takes part in a pre-arranged group: the proxy of
    /// their system if that stands for them, and otherwise the caller.
    pub(super) fn member_for<'a>(
        &'a self,
        from: &Party,
        request: &'a AdHocGroupCallRequest,
    ) -> &'a McpttId {
        let is_affiliated =
            |proxy| request.participants.group().is_some_and(|it| self.is_affiliated(proxy, it));
        match self.settings.proxy_of(from) {
            Some(proxy) if request.by_proxy || !request.individual && is_affiliated(proxy) => proxy,
            Some(_) | None => &request.caller.id,
        }
    }

    /// Whether `user` is a radio or a channel of this system, even one that has never been heard.
    pub(super) fn is_radio(&self, user: &McpttId) -> bool {
        self.directory.facts(user).is_some_and(|facts| facts.lmr.is_some())
            || self.settings.local_users.as_ref().is_some_and(|users| users.is_numbered(user))
    }

    /// Whether `user` is known to be on an LMR system of this node, or belongs to a peer that is an
    /// IWF.
    pub(super) fn is_lmr_user(&self, user: &McpttId) -> bool {
        self.directory.facts(user).is_some_and(|facts| facts.lmr.is_some())
            || self.settings.peer_for(&user.domain()).is_some_and(|peer| peer.is_iwf)
    }

    pub(super) fn is_available(&self, user: &McpttId) -> bool {
        self.directory.facts(user).is_some_and(|facts| facts.available)
    }

    /// Whether `user` would be homed here, and is known not to exist.
    pub(super) fn is_unknown(&self, user: &McpttId) -> bool {
        user.is_in(&self.settings.domain)
            && self.settings.local_users.as_ref().is_some_and(|users| !users.contains(user))
            && self.migrated_to(user).is_none()
    }

    pub(super) fn is_affiliated(&self, user: &McpttId, group: &GroupId) -> bool {
        self.affiliated.get(group).is_some_and(|users| users.contains(user))
    }

    /// Whether `user` is homed here and has a part in a peer's pre-arranged group, alone or behind
    /// the proxy. The owner may then name them as the caller or the originator.
    pub(super) fn takes_part_in(&self, user: &McpttId, group: &GroupId) -> bool {
        let by_proxy =
            || self.settings.proxy.as_ref().is_some_and(|it| self.is_affiliated(it, group));
        user.is_in(&self.settings.domain)
            && (self.is_affiliated(user, group)
                || by_proxy()
                || self.alerts.contains_key(&(group.clone(), user.clone())))
    }

    /// An entry of a list may be a functional alias, which stands for all who have it active.
    pub(super) fn expand_aliases(&self, list: Vec<McpttId>) -> Vec<McpttId> {
        let expand = |entry: McpttId| match self.holders_of(&entry) {
            holders if holders.is_empty() => vec![entry],
            holders => holders,
        };
        list.into_iter().flat_map(expand).collect()
    }

    pub(super) fn migrated_to(&self, user: &McpttId) -> Option<McpttId> {
        self.directory.facts(user)?.migrated_to.clone()
    }
}
