//! What local users have asked of the peers that own their groups and functional aliases, and what
//! those have answered (TS 24.379 9.2.2.2.6, 9.2.2.2.7, 9A.2.2.2.6, 9A.2.2.2.7).
//!
//! A request is repeated for as long as its user wants it. So an owner that has restarted learns
//! it again, and one that has refused it can be mended without touching this system.

use std::{collections::BTreeMap, fmt, time::Instant};

use super::{
    Output, Party, System, UserChange,
    context::{Context, Timer, UndeliveredUpdate},
};
use crate::{
    Domain, FunctionalAlias, GroupId, McpttId,
    flow::{Message, Refusal},
};

/// The most withdrawals and visits that wait for a peer to be reachable.
const MAX_UNDELIVERED_UPDATES: usize = 100_000;

/// What a user is affiliated to, or activates: the `entity` of a presence document between servers.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entity {
    /// A pre-arranged group.
    Group(GroupId),
    /// A functional alias.
    Alias(FunctionalAlias),
}

impl Entity {
    /// The domain of the system that owns it.
    pub fn domain(&self) -> Domain {
        match self {
            Self::Group(group) => group.domain(),
            Self::Alias(alias) => alias.domain(),
        }
    }

    /// The flow with which the system of `user` asks for it, or gives it up.
    pub fn request(&self, user: &McpttId, wanted: bool) -> Message {
        let user = user.clone();
        match self.clone() {
            Self::Group(group) => Message::Affiliation { user, group, affiliated: wanted },
            Self::Alias(alias) => Message::Alias { user, alias, active: wanted },
        }
    }

    /// The reverse of [`Self::request`].
    pub fn requested_by(message: &Message) -> Option<(&McpttId, Self, bool)> {
        match message {
            Message::Affiliation { user, group, affiliated } => {
                Some((user, group.clone().into(), *affiliated))
            }
            Message::Alias { user, alias, active } => Some((user, alias.clone().into(), *active)),
            _ => None,
        }
    }
}

impl From<GroupId> for Entity {
    fn from(group: GroupId) -> Self {
        Self::Group(group)
    }
}

impl From<FunctionalAlias> for Entity {
    fn from(alias: FunctionalAlias) -> Self {
        Self::Alias(alias)
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(group) => group.fmt(f),
            Self::Alias(alias) => alias.fmt(f),
        }
    }
}

/// What the owner of a group or a functional alias makes of a user's request for it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum OwnerStatus {
    /// It has not answered the latest request.
    Pending,
    /// The user is affiliated, or has the alias active.
    Accepted,
    /// It has refused.
    Refused(Refusal),
}

/// One request to an owner. The owner can refuse it in two ways: in its response, or by leaving the
/// user out of a notification.
#[derive(Debug, Default)]
struct Publication {
    /// The response to the latest request. There is none while the owner does not answer.
    answer: Option<Result<(), Refusal>>,
    /// The owner's latest notification leaves the user out.
    is_unlisted: bool,
}

impl Publication {
    fn status(&self) -> OwnerStatus {
        match &self.answer {
            Some(Err(refusal)) => OwnerStatus::Refused(refusal.clone()),
            _ if self.is_unlisted => OwnerStatus::Refused(Refusal::NotListed),
            Some(Ok(())) => OwnerStatus::Accepted,
            None => OwnerStatus::Pending,
        }
    }

    fn is_refused(&self) -> bool {
        self.is_unlisted || matches!(self.answer, Some(Err(_)))
    }
}

#[derive(Debug, Default)]
pub(super) struct Publications {
    by_user: BTreeMap<McpttId, BTreeMap<Entity, Publication>>,
    refused: usize,
}

impl Publications {
    pub(super) fn of(&self, user: &McpttId) -> impl Iterator<Item = (&Entity, OwnerStatus)> {
        self.by_user.get(user).into_iter().flatten().map(|(entity, it)| (entity, it.status()))
    }

    fn get(&self, user: &McpttId, entity: &Entity) -> Option<&Publication> {
        self.by_user.get(user)?.get(entity)
    }

    fn remove(&mut self, user: &McpttId, entity: &Entity) {
        let Some(entities) = self.by_user.get_mut(user) else { return };
        self.refused -= usize::from(entities.remove(entity).is_some_and(|it| it.is_refused()));
        if entities.is_empty() {
            self.by_user.remove(user);
        }
    }
}

impl Context {
    /// Whether a local user must do without `entity`, because its owner refuses.
    pub(super) fn is_refused(&self, user: &McpttId, entity: &Entity) -> bool {
        let decides = match entity {
            Entity::Group(_) => true,
            Entity::Alias(alias) => {
                self.settings.peer_for(&alias.domain()).is_some_and(|peer| peer.decides_aliases)
            }
        };
        decides && self.publications.get(user, entity).is_some_and(Publication::is_refused)
    }
}

impl System {
    /// The groups and functional aliases of a user homed here. Those that have been asked for and
    /// are not in effect are refused.
    pub fn presence(&self, user: &McpttId) -> Vec<(Entity, OwnerStatus)> {
        let facts = self.cx.directory.facts(user).into_iter();
        let in_effect = facts.flat_map(|facts| {
            let groups = facts.affiliations.iter().cloned().map(Entity::from);
            groups.chain(facts.aliases.iter().cloned().map(Entity::from))
        });
        let mut all: BTreeMap<_, _> = in_effect.map(|it| (it, OwnerStatus::Accepted)).collect();
        for (entity, status) in self.cx.publications.of(user) {
            if status == OwnerStatus::Pending || self.cx.is_refused(user, entity) {
                all.insert(entity.clone(), status);
            }
        }
        all.into_iter().collect()
    }

    /// Every request of a local user to a peer, with what the peer has said.
    pub fn publications(&self) -> impl Iterator<Item = (&McpttId, &Entity, OwnerStatus)> {
        let users = self.cx.publications.by_user.iter();
        users.flat_map(|(user, all)| all.iter().map(move |(of, it)| (user, of, it.status())))
    }

    /// How many of [`Self::publications`] are refused.
    pub fn refused_publications(&self) -> usize {
        self.cx.publications.refused
    }

    /// Whether a peer's user is affiliated to a group of this system, or has one of its aliases
    /// active. It is refused unless `asker` speaks for them, and they could be (9.2.2.3.4).
    pub fn lists(&self, asker: &Party, user: &McpttId, entity: &Entity) -> Result<bool, Refusal> {
        self.cx.settings.check_speaker(asker, user)?;
        match entity {
            Entity::Group(group) => {
                self.check_membership(user, group).map(|()| self.cx.is_affiliated(user, group))
            }
            Entity::Alias(alias) => {
                self.cx.check_alias(user, alias).map(|()| self.cx.is_remote_holder(user, alias))
            }
        }
    }

    /// The owner of `entity` has notified whether it has the local `user`. `None` says that it will
    /// not notify any more, so that its answers to the requests are all that is known.
    pub fn handle_owner_notification(
        &mut self,
        now: Instant,
        user: &McpttId,
        entity: &Entity,
        listed: Option<bool>,
    ) {
        self.update_publication(now, user, entity, |it| it.is_unlisted = listed == Some(false));
    }

    /// Takes the outcome of a message, and says whether that was a request to an owner.
    pub(super) fn handle_owner_answer(
        &mut self,
        now: Instant,
        message: &Message,
        outcome: Result<(), &Refusal>,
    ) -> bool {
        let Some((user, entity, wanted)) = Entity::requested_by(message) else { return false };
        match (wanted, outcome) {
            // Silence makes an acceptance doubtful, but does not lift a refusal.
            (true, Err(refusal)) if refusal.is_undelivered() => {
                self.update_publication(now, user, &entity, |it| {
                    it.answer.take_if(|answer| answer.is_ok());
                })
            }
            (true, _) => self.update_publication(now, user, &entity, |it| {
                it.answer = Some(outcome.map_err(Refusal::clone))
            }),
            // No refresh repeats a withdrawal, so one that is lost must be remembered.
            (false, Err(refusal)) if refusal.is_undelivered() => {
                self.resend_later(now, UndeliveredUpdate::Withdrawal(user.clone(), entity))
            }
            (false, _) => {}
        }
        true
    }

    fn update_publication(
        &mut self,
        now: Instant,
        user: &McpttId,
        entity: &Entity,
        update: impl FnOnce(&mut Publication),
    ) {
        let all = &mut self.cx.publications;
        let Some(publication) = all.by_user.get_mut(user).and_then(|it| it.get_mut(entity)) else {
            return;
        };
        let (before, was_refused) = (publication.status(), publication.is_refused());
        update(publication);
        let (status, is_refused) = (publication.status(), publication.is_refused());
        if status == before {
            return;
        }
        all.refused = all.refused + usize::from(is_refused) - usize::from(was_refused);
        match status {
            OwnerStatus::Refused(refusal) => {
                tracing::warn!(%user, %entity, %refusal, "refused by its owner; have the user added to it there")
            }
            OwnerStatus::Pending => tracing::info!(%user, %entity, "its owner does not answer"),
            OwnerStatus::Accepted => tracing::debug!(%user, %entity, "accepted by its owner"),
        }
        self.cx.outputs.push_back(Output::PresenceChanged(user.clone()));
        if is_refused != was_refused {
            self.apply_owner_decision(now, user, entity);
        }
    }

    /// Updates the user's facts after the owner has begun or ceased to refuse. What an owner
    /// refuses meets no criteria, and is not shown to others.
    fn apply_owner_decision(&mut self, now: Instant, user: &McpttId, entity: &Entity) {
        let is_in_effect = !self.cx.is_refused(user, entity);
        let change = match entity {
            Entity::Group(group) => UserChange::Affiliated(group.clone(), is_in_effect),
            Entity::Alias(alias) => {
                let facts = self.cx.directory.facts(user).into_iter();
                let others = facts.flat_map(|it| &it.aliases).filter(|other| *other != alias);
                UserChange::Aliases(others.chain(is_in_effect.then_some(alias)).cloned().collect())
            }
        };
        let match_changes = self.cx.directory.change(now, user, change);
        self.report_match_changes(now, match_changes);
    }

    /// Asks the owner of `entity` for it, or gives it up. Does nothing unless a peer owns it.
    pub(super) fn publish(&mut self, now: Instant, user: &McpttId, entity: Entity, wanted: bool) {
        if !wanted {
            self.cx.publications.remove(user, &entity);
        }
        let settings = &self.cx.settings;
        let Some(owner) = settings.peer_for(&entity.domain()) else { return };
        // Whole talkgroups depend on the proxy's affiliations, so they are repeated more often.
        let (timer, interval) = match settings.proxy.as_ref() == Some(user) {
            true => (Timer::ProxyAffiliations, settings.policy.proxy_affiliation_refresh),
            false => (Timer::Affiliations, settings.policy.affiliation_refresh),
        };
        self.cx.send_message(Party::Peer(owner.domain.clone()), entity.request(user, wanted));
        if wanted {
            let own = self.cx.publications.by_user.entry(user.clone()).or_default();
            own.entry(entity).or_default();
            self.cx.timers.set_no_later_than(timer, now + interval);
        }
    }

    /// Remembers a change that did not get through. The next refresh sends the state as it is by
    /// then.
    pub(super) fn resend_later(&mut self, now: Instant, news: UndeliveredUpdate) {
        if self.cx.undelivered_updates.len() < MAX_UNDELIVERED_UPDATES {
            self.cx.undelivered_updates.insert(news);
        }
        self.refresh_later(now);
    }

    pub(super) fn refresh_later(&mut self, now: Instant) {
        let refresh = now + self.cx.settings.policy.affiliation_refresh;
        self.cx.timers.set_no_later_than(Timer::Affiliations, refresh);
    }

    pub(super) fn refresh_affiliations(&mut self, now: Instant) {
        for news in std::mem::take(&mut self.cx.undelivered_updates) {
            match news {
                UndeliveredUpdate::Withdrawal(user, entity) => {
                    // The user may have asked for it again meanwhile.
                    if self.cx.publications.get(&user, &entity).is_none() {
                        self.publish(now, &user, entity, false)
                    }
                }
                UndeliveredUpdate::Visit(user) => self.tell_primary_system(now, &user),
            }
        }
        let proxy = self.cx.settings.proxy.clone();
        self.repeat_publications(now, |user, _| Some(user) != proxy.as_ref());
        self.repeat_visits(now, |_| true);
    }

    pub(super) fn refresh_proxy_affiliations(&mut self, now: Instant) {
        let proxy = self.cx.settings.proxy.clone();
        self.repeat_publications(now, |user, _| Some(user) == proxy.as_ref());
    }

    /// Repeats the requests that are `chosen` by their user and their peer.
    pub(super) fn repeat_publications(
        &mut self,
        now: Instant,
        chosen: impl Fn(&McpttId, &Domain) -> bool,
    ) {
        let repeats = self.publications().filter_map(|(user, entity, _)| {
            let owner = self.cx.settings.peer_for(&entity.domain())?;
            chosen(user, &owner.domain).then(|| (user.clone(), entity.clone()))
        });
        for (user, entity) in repeats.collect::<Vec<_>>() {
            self.publish(now, &user, entity, true);
        }
    }
}
