//! Determining participants by criteria, here and in partner systems (TS 23.379 10.19.3.2.3 to
//! 10.19.3.2.5). A call and the emergency alert that it follows share one selection.
//!
//! The host asks each partner for a userlist, and the partner then reports additions and removals
//! until it is told that the call is over. Any of these messages can be lost, so the host repeats
//! its request, and a partner that hears nothing asks whether the call still exists. Both sides are
//! here.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    GroupKey, Party, Watcher,
    context::{Context, Timer},
};
use crate::{
    Domain, GroupId, McpttId, Urgency,
    criteria::Criteria,
    flow::{CallType, GetUserlist, Message, Refusal, Userlist},
    location::Position,
};

/// Criteria that are being evaluated, for this system's groups and its peers' together.
const MAX_WATCHES: usize = 4096;
/// Users of one system that a selection keeps.
const MAX_MATCHES: usize = 100_000;

/// Criteria that are ready to be evaluated.
#[derive(Debug)]
pub(super) struct Resolved {
    pub criteria: Criteria,
    shown: String,
}

/// The criteria of one ad hoc group of this system, and everyone who is known to meet them.
#[derive(Debug)]
pub(super) struct Selection {
    pub criteria: Criteria,
    /// The criteria as invitees are told them, which is without the caller's position.
    pub shown: String,
    /// Who matches, by the system that says so: this one, and each partner that is evaluating.
    matches: BTreeMap<Domain, BTreeSet<McpttId>>,
    /// The partners whose first userlist is awaited.
    awaited: BTreeSet<Domain>,
    /// The systems that have answered the present criteria.
    answered: BTreeSet<Domain>,
    /// The criteria before these, which a partner may still be evaluating.
    superseded: Option<String>,
}

impl Selection {
    pub(super) fn matches(&self) -> impl Iterator<Item = &McpttId> {
        self.matches.values().flatten()
    }

    pub(super) fn is_match(&self, user: &McpttId) -> bool {
        self.matches.values().any(|users| users.contains(user))
    }

    /// Whether `text` is the present criteria, and `partner` may still have those before.
    pub(super) fn is_unconfirmed_by(&self, partner: &Domain, text: &str) -> bool {
        !self.answered.contains(partner)
            && self.matches.contains_key(partner)
            && self.superseded.as_ref().is_some_and(|before| before != text)
            && self.criteria.to_string() == text
    }

    /// Whether `text` is the criteria that the present ones have replaced.
    pub(super) fn has_changed_from(&self, text: &str) -> bool {
        self.superseded.as_deref() == Some(text) && self.criteria.to_string() != text
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }
}

/// The users who have started and stopped matching.
#[derive(Debug, Default)]
pub(super) struct Delta {
    pub added: Vec<McpttId>,
    pub removed: Vec<McpttId>,
}

/// What one system says about its matches.
pub(super) enum Report {
    All(Vec<McpttId>),
    Added(Vec<McpttId>),
    Removed(Vec<McpttId>),
}

impl Context {
    /// Reads criteria, and fills in what only this system knows.
    pub(super) fn resolve(
        &self,
        text: &str,
        caller: Option<Position>,
    ) -> Result<Criteria, Refusal> {
        Ok(text.parse::<Criteria>()?.resolve(&self.settings.predefined_criteria, caller)?)
    }

    /// [`Self::resolve`] for a call or an alert. An urgent one is not refused for want of the
    /// caller's position.
    pub(super) fn resolve_for(
        &self,
        call_type: CallType,
        text: &str,
        caller: Option<Position>,
    ) -> Result<Resolved, Refusal> {
        let shown = text.parse::<Criteria>()?.spell_out(&self.settings.predefined_criteria)?;
        let criteria = match caller {
            None if call_type.urgency() > Urgency::Normal => shown.clone().at_any_distance(),
            _ => self.resolve(text, caller)?,
        };
        Ok(Resolved { criteria, shown: shown.to_string() })
    }

    /// Urgent calls are bounded by the limit on calls alone.
    pub(super) fn check_room_to_watch(&self, call_type: CallType) -> Result<(), Refusal> {
        let has_room = self.directory.watch_count() < MAX_WATCHES;
        if has_room || call_type.urgency() > Urgency::Normal {
            Ok(())
        } else {
            Err(Refusal::TooManyOpen)
        }
    }

    /// Starts to evaluate `criteria` for `group`, in place of any before. Returns the changes that
    /// are known at once: the local ones, and the users of partners that are no longer asked. The
    /// other partners answer later.
    pub(super) fn select(&mut self, now: Instant, group: &GroupId, resolved: Resolved) -> Delta {
        let (Resolved { criteria, shown }, watcher) = (resolved, Watcher::Group(self.own(group)));
        let local = self.directory.watch(now, watcher, criteria.clone()).iter().cloned().collect();
        let needed = self.partners_for(&criteria);
        tracing::debug!(%group, criteria = shown, partners = ?needed, "evaluating criteria");
        let before = self.selections.remove(group);
        let superseded = before.as_ref().map(|before| before.criteria.to_string());
        // A partner's earlier matches stay until it answers, so that those who still match are not
        // removed and invited again.
        let mut matches = before.map(|before| before.matches).unwrap_or_default();
        let own = self.settings.domain.clone();
        let dismissed: Vec<_> = matches
            .keys()
            .filter(|&system| *system != own && !needed.contains(system))
            .cloned()
            .collect();
        matches.entry(own.clone()).or_default();
        self.timers
            .set(Timer::Userlists(group.clone()), now + self.settings.policy.userlist_timeout);
        let (awaited, answered) = (needed.clone(), BTreeSet::new());
        self.selections.insert(
            group.clone(),
            Selection { criteria, shown, matches, awaited, answered, superseded },
        );
        self.ask_partners(now, group);

        let mut delta = self.take_report(group, &own, Report::All(local)).unwrap_or_default();
        for partner in dismissed {
            delta.removed.extend(self.dismiss_partner(group, &partner).removed);
        }
        delta
    }

    fn partners_for(&self, criteria: &Criteria) -> BTreeSet<Domain> {
        let peers = self.settings.peers.iter();
        peers
            .filter(|peer| peer.shares_criteria && criteria.can_match_among(&peer.attributes))
            .map(|peer| peer.domain.clone())
            .collect()
    }

    /// Asks now, and again for as long as the selection lasts: a request or a report may be lost,
    /// and a partner that restarts forgets its watch.
    pub(super) fn ask_partners(&mut self, now: Instant, group: &GroupId) {
        let Some(selection) = self.selections.get(group) else { return };
        let request = GetUserlist::new(group.clone(), selection.criteria.to_string());
        for partner in self.partners_for(&selection.criteria) {
            self.selections.entry(group.clone()).and_modify(|selection| {
                selection.matches.entry(partner.clone()).or_default();
            });
            self.send_message(Party::Peer(partner), Message::GetUserlist(request.clone()));
        }
        self.timers.set(Timer::Refresh(group.clone()), now + self.settings.policy.criteria_refresh);
    }

    /// Stops a partner's evaluation, and gives up its matches.
    pub(super) fn dismiss_partner(&mut self, group: &GroupId, partner: &Domain) -> Delta {
        let Ok(gone) = self.take_report(group, partner, Report::All(Vec::new())) else {
            return Delta::default();
        };
        self.selections.entry(group.clone()).and_modify(|selection| {
            selection.matches.remove(partner);
            selection.answered.remove(partner);
        });
        self.send_message(
            Party::Peer(partner.clone()),
            Message::ReleaseNotification(group.clone()),
        );
        gone
    }

    /// Takes in what `system` says, and keeps an alert on the group in step with it. Returns the
    /// users for whom that is a change.
    pub(super) fn take_report(
        &mut self,
        group: &GroupId,
        system: &Domain,
        report: Report,
    ) -> Result<Delta, Refusal> {
        let selection = self.selections.get_mut(group).ok_or(Refusal::NoSuchCall)?;
        let known = selection.matches.get_mut(system).ok_or(Refusal::NoSuchCall)?;
        selection.awaited.remove(system);
        let repeated =
            matches!(report, Report::All(_)) && !selection.answered.insert(system.clone());
        let (mut added, mut removed) = match report {
            // A long list comes in parts. Those who are missing from the first may be in the
            // additions that follow, so nobody is removed.
            Report::All(part) if repeated && part.len() == Userlist::PART => (part, Vec::new()),
            Report::All(all) => {
                let kept: BTreeSet<_> = all.iter().collect();
                let removed = known.iter().filter(|user| !kept.contains(user)).cloned().collect();
                (all, removed)
            }
            Report::Added(added) => (added, Vec::new()),
            Report::Removed(removed) => (Vec::new(), removed),
        };
        removed.retain(|user| known.remove(user));
        added.retain(|user| known.len() < MAX_MATCHES && known.insert(user.clone()));
        let delta = Delta { added, removed };
        tracing::debug!(%group, %system, added = delta.added.len(), removed = delta.removed.len(), "matches reported");
        self.update_alert(group, &delta);
        Ok(delta)
    }

    /// Stops waiting for the userlist of one partner, or of all.
    pub(super) fn stop_waiting(&mut self, group: &GroupId, partner: Option<&Domain>) {
        if let Some(selection) = self.selections.get_mut(group) {
            selection.awaited.retain(|awaited| partner.is_some_and(|partner| partner != awaited));
        }
    }

    /// Stops evaluating, and tells each partner to stop (10.19.3.2.5 step 5).
    pub(super) fn end_selection(&mut self, group: &GroupId) {
        let Some(selection) = self.selections.remove(group) else { return };
        self.directory.unwatch(&Watcher::Group(self.own(group)));
        self.timers.stop(&Timer::Userlists(group.clone()));
        self.timers.stop(&Timer::Refresh(group.clone()));
        for partner in selection.matches.into_keys() {
            if partner != self.settings.domain {
                self.send_message(
                    Party::Peer(partner),
                    Message::ReleaseNotification(group.clone()),
                );
            }
        }
    }

    /// As a partner: 10.19.3.2.3 step 6. With no match the list is empty and the watch goes on,
    /// so that a user who arrives later is reported.
    pub(super) fn watch_for_host(
        &mut self,
        now: Instant,
        from: &Party,
        request: GetUserlist,
    ) -> Result<(), Refusal> {
        let host = self.settings.host_of(from, &request.group)?;
        if !host.shares_criteria {
            return Err(Refusal::PeerMayNotOriginate);
        }
        let key = (host.domain.clone(), request.group.clone());
        let criteria = self.resolve(&request.criteria, None)?;
        let watcher = Watcher::Group(key.clone());
        if !self.directory.is_watching(&watcher) {
            self.check_room_to_watch(CallType::Normal)?;
        }
        self.timers
            .set(Timer::Watch(key.clone()), now + self.settings.policy.max_emergency_duration);
        self.timers
            .set(Timer::ProbeHost(key.clone()), now + 2 * self.settings.policy.criteria_refresh);
        let users = self.directory.watch(now, watcher, criteria).iter().cloned().collect();
        self.send_message(
            from.clone(),
            Message::UserlistResponse(Userlist::new(request.group, users), request.criteria),
        );
        Ok(())
    }

    /// Asks the host whether it still has the call, by an add user notification that names nobody.
    /// A host that does not have it refuses, which ends the watch.
    pub(super) fn probe_host(&mut self, now: Instant, key: GroupKey) {
        let nobody = Userlist::new(key.1.clone(), Vec::new());
        self.send_message(Party::Peer(key.0.clone()), Message::AddUsers(nobody));
        self.timers.set(Timer::ProbeHost(key), now + self.settings.policy.criteria_refresh);
    }

    pub(super) fn stop_watching_for_host(&mut self, key: GroupKey) {
        tracing::debug!(host = %key.0, group = %key.1, "no longer evaluating criteria for a host");
        self.timers.stop(&Timer::ProbeHost(key.clone()));
        self.directory.unwatch(&Watcher::Group(key.clone()));
        self.timers.stop(&Timer::Watch(key));
    }
}
