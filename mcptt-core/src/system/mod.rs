//! One MC system: the host of its own calls, and the server of its users in the calls of others.

mod affiliation;
mod alert;
mod aliases;
mod backoff;
mod call;
mod constituent;
mod context;
mod host;
mod membership;
mod messages;
mod migration;
mod output;
mod owners;
mod requests;
mod selection;
mod serving;
mod settings;
mod status;
mod users;

use std::{collections::BTreeMap, time::Instant};

pub use output::{AlertOutcome, Output, Party, Role, SpeechPath};
pub use owners::{Entity, OwnerStatus};
pub use settings::{Group, LocalUsers, Peer, Policy, Profile, Settings};
pub use status::{CallStatus, Participation, UserStatus};

use self::{
    call::{Call, Kind},
    context::{Context, Timer},
    host::HostedCall,
};
pub use crate::directory::{LocationPolicy, UserChange};
use crate::{
    CallId, Domain, GroupId, LegId, McpttId, floor,
    flow::{Flow, ReleaseReason},
    location::Position,
};

/// A group ID means something only together with the system that hosts its call.
type GroupKey = (Domain, GroupId);

/// Whom criteria are evaluated for.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Watcher {
    /// The host of this group, which may be this system.
    Group(GroupKey),
    /// A call in which one leg stands for all the local users who match.
    Call(CallId),
}

#[derive(Debug)]
struct Entry {
    host: Domain,
    /// The call can be found by its group.
    indexed: bool,
    kind: Kind,
}

/// The call procedures of one MC system. Drain [`Self::poll_output`] after every input.
#[derive(Debug)]
pub struct System {
    cx: Context,
    calls: BTreeMap<CallId, Entry>,
    groups: BTreeMap<GroupKey, CallId>,
    /// Calls that a local user has handed to a peer, until the peer has named their group.
    originating: BTreeMap<(Domain, McpttId), CallId>,
    last_call: u64,
}

impl System {
    /// A system with no calls. Group IDs and SSRCs derive from `seed`, so vary it between runs.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let (calls, groups, originating) = Default::default();
        Self { cx: Context::new(settings, seed), calls, groups, originating, last_call: 0 }
    }

    /// A flow on a leg. One that the state of the leg does not allow is ignored.
    pub fn handle_flow(&mut self, now: Instant, leg: LegId, flow: Flow) {
        match self.call_of(leg) {
            None => self.handle_first_flow(now, leg, flow),
            call => self.with_call(call, |call, cx| call.handle_flow(cx, now, leg, flow)),
        }
    }

    /// A floor control message on a leg.
    pub fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_floor(cx, now, leg, message));
    }

    /// Speech is arriving on a leg. Report it when it starts, and a few times a second after that.
    pub fn handle_speech(&mut self, now: Instant, leg: LegId) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_speech(cx, now, leg));
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let crossings = self.cx.directory.handle_timeout(now);
        self.follow(now, crossings);
        while let Some(timer) = self.cx.timers.pop_due(now) {
            match timer {
                Timer::Call(id) => {
                    self.with_call(Some(id), |call, cx| call.handle_timeout(cx, now))
                }
                Timer::Userlists(group) => self.stop_waiting(now, &group, None),
                Timer::Refresh(group) => self.cx.ask_partners(now, &group),
                Timer::Enquiry(key) => self.cx.enquire(now, key),
                Timer::Watch(key) => self.cx.stop_watching_for_host(key),
                Timer::Alert(key) => self.end_alert(&key, None),
                Timer::AlertRound(key) => self.cx.run_alert_round(now, key),
                Timer::Cancellations => self.cx.repeat_cancellations(now),
                Timer::Affiliations => self.refresh_affiliations(now),
                Timer::ProxyAffiliations => self.refresh_proxy_affiliations(now),
                Timer::Memberships => self.review_memberships(now),
                Timer::HandedOver(key) => drop(self.cx.handed_over.remove(&key)),
            }
        }
    }

    /// A peer is there again after an outage, or has shown that it has restarted. It is told at
    /// once what it may have missed or forgotten, and its absent users are invited.
    pub fn handle_peer_return(&mut self, now: Instant, peer: &Domain) {
        self.repeat_publications(now, |_, owner| owner == peer);
        self.repeat_visits(now, |primary| primary == peer);
        for group in self.cx.selections.keys().cloned().collect::<Vec<_>>() {
            self.cx.timers.set(Timer::Refresh(group), now);
        }
        let party = Party::Peer(peer.clone());
        self.cx.send_missed_alerts(&party);
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_hosted(Some(id), |call, cx| call.handle_return(cx, now, &party));
        }
    }

    /// Takes new settings for the same domain. Calls go on, with the criteria and floor timers
    /// that they began with. Whoever is no longer a member of a group loses their affiliation and
    /// their place in its call at the next [`Self::handle_timeout`], which is then due at once.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.cx.directory.set_policy(settings.location);
        let settings = Settings { domain: self.cx.settings.domain.clone(), ..settings };
        let before = std::mem::replace(&mut self.cx.settings, settings);
        self.note_new_settings(before);
    }

    /// Releases a hosted call, or leaves a served one.
    pub fn release(&mut self, call: CallId, reason: ReleaseReason) {
        self.with_call(Some(call), |call, cx| call.release(cx, reason));
    }

    /// Releases every hosted call, and leaves every served one.
    pub fn release_all(&mut self, reason: ReleaseReason) {
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.release(id, reason);
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.cx.timers.next_deadline().into_iter().chain(self.cx.directory.poll_timeout()).min()
    }

    /// The next thing for the node to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// The number of calls.
    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    /// Whether `group` has a call that this system hosts or serves.
    pub fn has_call(&self, group: &GroupId) -> bool {
        let owner = group.domain();
        let host = self.cx.settings.peer_for(&owner).map_or(owner, |peer| peer.domain.clone());
        self.groups.contains_key(&(host, group.clone()))
    }

    /// The call of a leg, until the leg ends.
    pub fn call_of(&self, leg: LegId) -> Option<CallId> {
        self.cx.legs.get(&leg)?.call
    }

    /// For the leg of a local user in a call that a peer hosts: the leg to that peer.
    pub fn leg_to_host(&self, leg: LegId) -> Option<LegId> {
        match &self.calls.get(&self.call_of(leg)?)?.kind {
            Kind::Hosted(_) => None,
            Kind::Served(call) => call.leg_to_host(leg),
            Kind::Constituent(call) => call.leg_to_host(),
        }
    }

    /// How many local users have legs of their own in a call that a peer hosts.
    pub fn user_count(&self, call: CallId) -> usize {
        match self.calls.get(&call).map(|entry| &entry.kind) {
            Some(Kind::Served(call)) => call.user_count(),
            _ => 0,
        }
    }

    /// What this system is to a call.
    pub fn role(&self, call: CallId) -> Option<Role> {
        self.calls.get(&call).map(|entry| entry.kind.call().role())
    }

    /// The legs of a call that have been answered.
    pub fn legs(&self, call: CallId) -> Vec<LegId> {
        self.calls.get(&call).map(|entry| entry.kind.call().legs()).unwrap_or_default()
    }

    /// Who hears whom in a call. The host has one path, from the floor holder. A serving system
    /// has one each way for each of its users, and leaves it to the host to police them.
    pub fn speech_paths(&self, call: CallId) -> Vec<SpeechPath> {
        self.calls.get(&call).map(|entry| entry.kind.call().speech_paths()).unwrap_or_default()
    }

    /// The legs to which speech on `talker` goes.
    pub fn listeners(&self, talker: LegId) -> Vec<LegId> {
        let entry = self.call_of(talker).and_then(|call| self.calls.get(&call));
        entry.map(|entry| entry.kind.call().listeners(talker)).unwrap_or_default()
    }

    /// The number of criteria that are being evaluated, for this system and for its peers.
    pub fn watch_count(&self) -> usize {
        self.cx.directory.watch_count()
    }

    /// Where a user homed here is, unless that is unknown or stale.
    pub fn position(&self, now: Instant, user: &McpttId) -> Option<Position> {
        self.cx.directory.position(now, user)
    }

    /// Whether a hosted call has invitations or userlists outstanding.
    pub fn is_inviting(&self, call: CallId) -> bool {
        matches!(self.calls.get(&call), Some(Entry { kind: Kind::Hosted(call), .. }) if call.is_inviting(&self.cx))
    }

    fn with_call(&mut self, id: Option<CallId>, act: impl FnOnce(&mut dyn Call, &mut Context)) {
        self.with_kind(id, |kind, cx| act(kind.call_mut(), cx));
    }

    fn with_hosted(&mut self, id: Option<CallId>, act: impl FnOnce(&mut HostedCall, &mut Context)) {
        self.with_kind(id, |kind, cx| {
            if let Kind::Hosted(call) = kind {
                act(call, cx);
                call.flush(cx);
            }
        });
    }

    /// Lets a call act, then keeps its timer and its place in the index, or forgets it if it has ended.
    fn with_kind(&mut self, id: Option<CallId>, act: impl FnOnce(&mut Kind, &mut Context)) {
        let Some((id, entry)) = id.and_then(|id| Some((id, self.calls.get_mut(&id)?))) else {
            return;
        };
        act(&mut entry.kind, &mut self.cx);
        let call = entry.kind.call();
        let key = || call.group().map(|group| (entry.host.clone(), group.clone()));
        if !entry.indexed && (call.group().is_some() || call.ended().is_some()) {
            entry.indexed = true;
            self.originating.retain(|_, pending| *pending != id);
            if let Some(key) = key().filter(|_| call.role() != Role::NonControlling) {
                self.groups.entry(key).or_insert(id);
            }
        }
        let Some(reason) = call.ended() else {
            return self.cx.timers.update(Timer::Call(id), call.poll_timeout());
        };
        tracing::info!(call = %id, group = call.group().map(GroupId::as_str), reason = reason.label(), "call ended");
        let key = key().filter(|key| self.groups.get(key) == Some(&id));
        let last = entry.status(id).into();
        self.calls.remove(&id);
        self.cx.timers.stop(&Timer::Call(id));
        self.cx.directory.unwatch(&Watcher::Call(id));
        if let Some(key) = key {
            self.groups.remove(&key);
            self.end_group_if_unused(&key.1);
        }
        self.cx.outputs.extend([
            Output::SpeechChanged(id),
            Output::LastStatus(last),
            Output::CallEnded(id, reason),
        ]);
    }
}
