//! One MC system: the host of its own calls, and the server of its users in the calls of others.
//!
//! [`System`] routes each input to the call or the procedure that it is for. A call has one of three
//! [roles](Role), and each role has a private module: `host` is the controlling function, `serving`
//! the participating function, and `constituent` the non-controlling function. `requests` finds or
//! creates the call for a new leg, and `messages` takes the flows that need no leg.
//!
//! The other modules are procedures that outlast a call: affiliation, functional aliases, emergency
//! alerts, migration and the evaluation of criteria. All of them share one `Context`, which has the
//! settings, the users, the legs, the timers and the queue of outputs.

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

/// A call, with what is needed to find it by its group.
#[derive(Debug)]
struct Entry {
    host: Domain,
    /// The call has been entered in `System::groups`. A served call learns its group only from the
    /// host, so that can be later than its start.
    indexed: bool,
    kind: Kind,
}

/// The call procedures of one MC system, as a state machine without I/O.
///
/// Its methods are of four kinds.
///
/// 1. **Inputs from the network.** [`open_leg`](Self::open_leg) and
///    [`handle_flow`](Self::handle_flow) take the signalling of calls and subscriptions, and
///    [`handle_message`](Self::handle_message) the flows that need no leg.
///    [`handle_floor`](Self::handle_floor) and [`handle_speech`](Self::handle_speech) take the media
///    plane. The application has authenticated the [`Party`]; the system checks what it may do.
/// 2. **Inputs from the application.** These are facts about users
///    ([`handle_user`](Self::handle_user)), the outcomes of messages
///    ([`handle_delivered`](Self::handle_delivered), [`handle_undelivered`](Self::handle_undelivered)),
///    the passing of time ([`handle_timeout`](Self::handle_timeout)), and an operator's orders, such
///    as [`release`](Self::release) and [`reconfigure`](Self::reconfigure).
/// 3. **Outputs**: [`poll_output`](Self::poll_output) and [`poll_timeout`](Self::poll_timeout).
/// 4. **Queries**, which take `&self`, such as [`calls`](Self::calls) and
///    [`speech_paths`](Self::speech_paths).
///
/// After every input:
///
/// 1. Call `poll_output` until it gives `None`, and carry out the outputs in that order. The queue
///    has no bound, and the order matters: a response precedes the floor control that follows from
///    it. It is fine to give the system a new input meanwhile, as for a local user who answers at
///    once. Its outputs join the end of the queue.
/// 2. Then call `poll_timeout`, because any input may have moved the deadline. The deadline may
///    have passed already.
///
/// An input takes its whole effect before it returns. So a query shows the state after all the
/// queued outputs, and an output may name a leg or a call that has ended since. That is why
/// [`Output::Flow`] carries its party, and [`Output::LastStatus`] the status.
///
/// The application owes the system two things. Every [`Output::Message`] gets one outcome, on which
/// retries and receipts depend. And a leg whose signalling fails is ended with a leave request, since
/// the system has no other way to learn of that. An input for a leg that has ended is ignored, so
/// flows that cross need no care.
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
        let call = self.call_of(leg);
        tracing::debug!(call = call.map(display), %leg, flow = flow.name(), "flow received");
        match call {
            None => self.handle_first_flow(now, leg, flow),
            Some(_) => self.with_call(call, |call, cx| call.handle_flow(cx, now, leg, flow)),
        }
    }

    /// A floor control message on a leg.
    pub fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message) {
        let call = self.call_of(leg);
        tracing::trace!(call = call.map(display), %leg, kind = message.body.name(), "floor message received");
        self.with_call(call, |call, cx| call.handle_floor(cx, now, leg, message));
    }

    /// Speech is arriving on a leg. Report it when it starts, and a few times a second after that.
    pub fn handle_speech(&mut self, now: Instant, leg: LegId) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_speech(cx, now, leg));
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        // Facts that have gone stale come first, so that no call invites a user who no longer
        // matches.
        let match_changes = self.cx.directory.handle_timeout(now);
        self.report_match_changes(now, match_changes);
        while let Some(timer) = self.cx.timers.pop_due(now) {
            match timer {
                Timer::Call(id) => {
                    self.with_call(Some(id), |call, cx| call.handle_timeout(cx, now))
                }
                Timer::Userlists(group) => self.stop_waiting(now, &group, None),
                Timer::Refresh(group) => self.cx.ask_partners(now, &group),
                Timer::ProbeHost(key) => self.cx.probe_host(now, key),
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
        tracing::debug!(%peer, "repeating to a peer what it may have lost");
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
        // Every ID and every index depends on the domain, so that cannot change.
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

    /// Lets a call act if it is hosted here, and then has it send what follows from that.
    fn with_hosted(&mut self, id: Option<CallId>, act: impl FnOnce(&mut HostedCall, &mut Context)) {
        self.with_kind(id, |kind, cx| {
            if let Kind::Hosted(call) = kind {
                act(call, cx);
                call.flush(cx);
            }
        });
    }

    /// Lets a call act, and then brings its timer and its place in the index up to date, or removes
    /// it if it has ended. Every input to a call passes through here.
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
            // A non-controlling function may share its group with a served call, and is not found
            // by it.
            if let Some(key) = key().filter(|_| call.role() != Role::NonControlling) {
                self.groups.entry(key).or_insert(id);
            }
        }
        let Some(reason) = call.ended() else {
            return self.cx.timers.update(Timer::Call(id), call.poll_timeout());
        };
        tracing::info!(call = %id, group = call.group().map(GroupId::as_str), reason = reason.label(), "call ended");
        // The index may name another call of this group, which must stay in it.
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
