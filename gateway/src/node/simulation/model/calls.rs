//! Whom each call is for, and who has chosen not to be in it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use mcptt_core::{
    CallId, GroupId, McpttId,
    flow::{Alert, CallType, Modification, Modified, Participants, Refusal},
};

use super::{Criteria, Model, SETTLING, had_arrived};
use crate::node::simulation::{
    cast::{self, ALL, FIRE, Place, TEAM, client_id},
    network::Network,
};

/// A request is repeated for no longer, and then arrives or is lost.
const LONGEST_REQUEST: Duration = Duration::from_secs(40);

/// A call that a node hosts.
#[derive(Debug, Clone)]
pub(in crate::node::simulation) struct Call {
    pub host: usize,
    pub id: CallId,
    pub began: Instant,
    pub initiator: Option<McpttId>,
    pub may_be_broadcast: bool,
}

/// A pre-arranged group, and that of an alert, can have one call after another.
#[derive(Debug, Default)]
pub(super) struct Group {
    call: Option<Call>,
    /// The initiator, and those who are listed or added by hand.
    named: BTreeSet<McpttId>,
    /// One of these is in force.
    criteria: Vec<Candidate>,
    /// Those who need not be in the call, because they may have left, declined or been removed, and
    /// when.
    excused: Vec<(McpttId, Instant)>,
    /// Those who must not be invited, because they have surely left or declined, and have had no
    /// reason to be invited since.
    opted_out: BTreeMap<McpttId, Instant>,
    /// When each user, by their primary ID, last had such a reason.
    reasons: BTreeMap<McpttId, Instant>,
}

/// Criteria that may be the ones in force. While a modification is unanswered there are several.
#[derive(Debug)]
struct Candidate {
    /// None if the call has no criteria, or they are not known.
    criteria: Option<Criteria>,
    asked: Option<Instant>,
    /// When its request was known to have been dealt with.
    confirmed: Option<Instant>,
}

fn is_prearranged(group: &GroupId) -> bool {
    [FIRE, ALL, TEAM].contains(&group.as_str())
}

impl Group {
    fn note_reason(&mut self, now: Instant, user: &McpttId) {
        let person = cast::primary_id(user);
        self.opted_out.retain(|user, _| cast::primary_id(user) != person);
        self.reasons.insert(person.clone(), now);
    }

    /// Forgets the departures that came before whatever was sent or seen at `time`.
    fn readmit(&mut self, network: &Network, user: &McpttId, time: Instant) {
        self.excused.retain(|(who, at)| who != user || !had_arrived(network, *at, time));
    }

    fn follows_criteria(&self) -> bool {
        // A call by list has a name besides that of its initiator, and never gets criteria.
        self.named.len() <= 1 || self.criteria.iter().any(|it| it.criteria.is_some())
    }
}

impl Model {
    fn group_mut(&mut self, group: &GroupId) -> &mut Group {
        self.groups.entry(group.clone()).or_default()
    }

    pub(in crate::node::simulation) fn calls(&self) -> impl Iterator<Item = (&GroupId, &Call)> {
        self.groups.iter().filter_map(|(id, group)| Some((id, group.call.as_ref()?)))
    }

    pub(in crate::node::simulation) fn call(&self, group: &GroupId) -> Option<&Call> {
        self.groups.get(group)?.call.as_ref()
    }

    pub(super) fn begin_call(&mut self, network: &Network, id: &GroupId, call: Call) {
        let (group, now) = (self.group_mut(id), call.began);
        // A request to enter an earlier call, and its cancellation, may yet reach this one.
        group
            .excused
            .retain(|(_, at)| now - *at < LONGEST_REQUEST && !had_arrived(network, *at, now));
        group.named.clear();
        group.opted_out.clear();
        if group.criteria.is_empty() {
            group.criteria.push(Candidate { criteria: None, asked: None, confirmed: Some(now) });
        }
        group.call = Some(call);
    }

    pub(super) fn end_calls(&mut self, host: usize, is_over: impl Fn(CallId) -> bool) {
        for group in self.groups.values_mut() {
            group.call.take_if(|call| call.host == host && is_over(call.id));
        }
    }

    pub(in crate::node::simulation) fn note_stop(&mut self, now: Instant, node: usize) {
        self.end_calls(node, |_| true);
        let users: Vec<_> =
            self.facts.keys().filter(|it| cast::node_of(it) == node).cloned().collect();
        for user in users {
            self.note_facts_changed(now, &user);
        }
    }

    /// The user may have stopped matching, or being affiliated, and may start again.
    pub(in crate::node::simulation) fn note_facts_changed(&mut self, now: Instant, user: &McpttId) {
        for group in self.groups.values_mut().filter(|group| group.follows_criteria()) {
            group.note_reason(now, user);
        }
    }

    /// A client sends a request for a call.
    pub(in crate::node::simulation) fn note_request(
        &mut self,
        now: Instant,
        client: usize,
        to: &Participants,
        call_type: CallType,
    ) {
        self.broadcasters.extend((call_type == CallType::Broadcast).then_some(client));
        if let Some(group) = to.group() {
            self.group_mut(group).note_reason(now, client_id(client));
        }
    }

    /// The request of `caller`, who was at `place`, has started the call of this ad hoc group.
    pub(in crate::node::simulation) fn note_group(
        &mut self,
        id: &GroupId,
        caller: &McpttId,
        to: &Participants,
        place: Place,
    ) {
        let group = self.group_mut(id);
        match to {
            Participants::List(users) => group.named.extend(users.iter().cloned()),
            Participants::Private(user) => group.named.extend([user.clone()]),
            Participants::Criteria(text) => {
                let first = group.criteria.iter_mut().find(|it| it.asked.is_none());
                if let Some(first @ Candidate { criteria: None, .. }) = first {
                    first.criteria = Criteria::read(text, place);
                }
            }
            _ => return,
        }
        group.named.insert(caller.clone());
    }

    pub(super) fn note_alert(&mut self, client: usize, alert: &Alert) {
        if let Some(Participants::Criteria(text)) = &alert.participants {
            self.alerts.entry(client).or_default().push(Criteria::read(text, Place::North));
        }
    }

    /// A client is told the group of its alert. It cannot tell which of its requests raised that.
    pub(in crate::node::simulation) fn note_receipt(
        &mut self,
        now: Instant,
        client: usize,
        id: &GroupId,
    ) {
        let asked = self.alerts.get(&client).cloned().unwrap_or_default();
        let group = self.group_mut(id);
        if group.criteria.is_empty() {
            let candidate =
                |criteria| Candidate { criteria, asked: Some(now), confirmed: Some(now) };
            group.criteria.extend(asked.into_iter().map(candidate));
        }
    }

    pub(in crate::node::simulation) fn note_modification(
        &mut self,
        now: Instant,
        id: &GroupId,
        modification: &Modification,
    ) {
        let everyone: Vec<_> = self.facts.keys().cloned().collect();
        let group = self.group_mut(id);
        match modification {
            Modification::Participants { add, remove } => {
                for user in add {
                    group.note_reason(now, user);
                }
                group.excused.extend(remove.iter().map(|it| (it.clone(), now)));
            }
            Modification::Criteria(text) if !is_prearranged(id) && group.follows_criteria() => {
                let criteria = Criteria::read(text, Place::North);
                group.criteria.push(Candidate { criteria, asked: Some(now), confirmed: None });
                for user in &everyone {
                    group.note_reason(now, user);
                }
            }
            _ => {}
        }
    }

    /// The response to the modification that was sent at `sent`.
    pub(in crate::node::simulation) fn note_modified(
        &mut self,
        (sent, now): (Instant, Instant),
        network: &Network,
        id: &GroupId,
        modification: &Modification,
        result: &Result<Modified, Refusal>,
    ) {
        let group = self.group_mut(id);
        if group.call.as_ref().is_none_or(|call| call.began > sent) {
            return;
        }
        let is_refused = result.as_ref().is_err_and(|refusal| refusal.status() == 403);
        match (modification, result) {
            (Modification::Participants { add, .. }, Ok(modified)) => {
                for user in add.iter().filter(|user| !modified.not_allowed.contains(user)) {
                    group.named.insert(user.clone());
                    group.readmit(network, user, sent);
                }
            }
            (Modification::Participants { remove, .. }, _) if is_refused => {
                for user in remove {
                    let removal = (user.clone(), sent);
                    if let Some(at) = group.excused.iter().position(|it| *it == removal) {
                        group.excused.remove(at);
                    }
                }
            }
            (Modification::Criteria(_), Ok(_)) => {
                group.criteria.retain(|it| it.confirmed.is_none_or(|confirmed| confirmed > sent));
                if let Some(own) = group.criteria.iter_mut().find(|it| it.asked == Some(sent)) {
                    own.confirmed = Some(now);
                }
            }
            (Modification::Criteria(text), _) if is_refused => {
                let own = (Criteria::read(text, Place::North), Some(sent));
                if let Some(at) =
                    group.criteria.iter().position(|it| (it.criteria, it.asked) == own)
                {
                    group.criteria.remove(at);
                }
            }
            _ => {}
        }
    }

    /// A client accepts an invitation, or its own request is accepted.
    pub(in crate::node::simulation) fn note_joined(
        &mut self,
        now: Instant,
        network: &Network,
        id: &GroupId,
        user: &McpttId,
    ) {
        let group = self.group_mut(id);
        group.readmit(network, user, now);
        group.opted_out.remove(user);
    }

    /// The user may be out of the call by somebody's choice. Without a group, it is a call that
    /// they have asked for.
    pub(in crate::node::simulation) fn excuse(
        &mut self,
        now: Instant,
        id: Option<&GroupId>,
        user: &McpttId,
    ) {
        match id {
            Some(id) => self.group_mut(id).excused.push((user.clone(), now)),
            None => _ = self.cancelled_early.insert(user.clone()),
        }
    }

    /// The user has left the call or declined it, on their only leg.
    pub(in crate::node::simulation) fn note_opted_out(
        &mut self,
        now: Instant,
        id: &GroupId,
        user: &McpttId,
    ) {
        let group = self.group_mut(id);
        // The effect of a recent reason may come later than this.
        let reason = group.reasons.get(cast::primary_id(user));
        if group.call.is_some() && reason.is_none_or(|&at| at + 2 * SETTLING <= now) {
            group.opted_out.insert(user.clone(), now);
        }
    }

    /// When the user chose to be out of the call, if its host must know that by `now`.
    pub(in crate::node::simulation) fn opted_out_since(
        &self,
        now: Instant,
        network: &Network,
        id: &GroupId,
        user: &McpttId,
    ) -> Option<Instant> {
        let group = self.groups.get(id).filter(|group| group.call.is_some())?;
        group.opted_out.get(user).copied().filter(|&at| had_arrived(network, at, now))
    }

    pub(in crate::node::simulation) fn has_opted_out_anywhere(&self, user: &McpttId) -> bool {
        self.groups.values().any(|group| group.call.is_some() && group.opted_out.contains_key(user))
    }

    /// What someone chose under one ID holds under their other too.
    pub(in crate::node::simulation) fn is_excused(&self, id: &GroupId, user: &McpttId) -> bool {
        let Some(group) = self.groups.get(id) else { return false };
        let initiator = group.call.as_ref().and_then(|call| call.initiator.as_ref());
        group.excused.iter().any(|(who, _)| cast::primary_id(who) == cast::primary_id(user))
            || (initiator == Some(user) && self.cancelled_early.contains(user))
    }

    pub(in crate::node::simulation) fn is_named(&self, id: &GroupId, user: &McpttId) -> bool {
        self.groups.get(id).is_some_and(|group| group.named.contains(user))
    }

    /// Whether the user meets the criteria of the call, whichever are in force.
    pub(in crate::node::simulation) fn matches(&self, id: &GroupId, user: &McpttId) -> bool {
        let meets = |it: &Candidate| it.criteria.is_some_and(|criteria| self.meets(user, criteria));
        self.groups
            .get(id)
            .is_some_and(|it| !it.criteria.is_empty() && it.criteria.iter().all(meets))
    }
}
