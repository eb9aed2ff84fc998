//! The users homed in a system, and who among them meets the criteria that are being watched.
//!
//! A change to one user is tried against each watch, so its cost does not depend on how many users
//! there are. Nothing is polled: a user who matches only for a while has a timer.

mod facts;
mod latitudes;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use facts::Facts;
pub use facts::{LocationPolicy, UserChange};
use iwf_common::Timers;
use latitudes::{Band, ByLatitude};

use crate::{FunctionalAlias, McpttId, criteria::Criteria, location::Position};

/// A user has started or stopped meeting the criteria of the watch `key`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MatchChange<K> {
    pub key: K,
    pub user: McpttId,
    pub matches: bool,
}

#[derive(Debug)]
struct Watch {
    /// Its name in [`Facts::watches`].
    serial: u64,
    /// Rules most users out without a look at the criteria.
    band: Option<Band>,
    criteria: Criteria,
    matching: BTreeSet<McpttId>,
}

/// The facts about local users, and the watches on them. `K` says whom a watch is for.
///
/// `change` and `handle_timeout` return every match that has begun or ended, and the caller must
/// pass those on: none is reported twice. `watch` returns all who match at its start.
#[derive(Debug)]
pub(crate) struct Directory<K> {
    policy: LocationPolicy,
    users: BTreeMap<McpttId, Facts>,
    by_alias: BTreeSet<(FunctionalAlias, McpttId)>,
    by_latitude: ByLatitude,
    watches: BTreeMap<K, Watch>,
    last_serial: u64,
    /// When a fact of each user goes stale, so that their matches may change by themselves.
    reviews: Timers<McpttId>,
}

impl<K: Ord + Clone> Directory<K> {
    pub(crate) fn new(policy: LocationPolicy) -> Self {
        let (users, by_alias, by_latitude, watches, reviews) = Default::default();
        Self { policy, users, by_alias, by_latitude, watches, last_serial: 0, reviews }
    }

    pub(crate) fn facts(&self, user: &McpttId) -> Option<&Facts> {
        self.users.get(user)
    }

    pub(crate) fn position(&self, now: Instant, user: &McpttId) -> Option<Position> {
        self.users.get(user)?.position(now, self.policy).map(|(position, _)| position)
    }

    /// The users who have the alias of this URI active.
    pub(crate) fn holders_of(&self, uri: &McpttId) -> Vec<McpttId> {
        let holders = self.by_alias.iter().filter(|(alias, _)| alias.as_str() == uri.as_str());
        holders.map(|(_, user)| user.clone()).collect()
    }

    pub(crate) fn change(
        &mut self,
        now: Instant,
        user: &McpttId,
        change: UserChange,
    ) -> Vec<MatchChange<K>> {
        let facts = self.users.entry(user.clone()).or_default();
        if let UserChange::Aliases(aliases) = &change {
            for alias in &facts.aliases {
                self.by_alias.remove(&(alias.clone(), user.clone()));
            }
            self.by_alias.extend(aliases.iter().map(|alias| (alias.clone(), user.clone())));
        }
        let places = facts.places();
        facts.apply(now, change);
        self.by_latitude.update(user, places, facts.places());
        self.review(now, user)
    }

    /// Starts a watch, or gives it new criteria. Gives everyone who matches now.
    pub(crate) fn watch(&mut self, now: Instant, key: K, criteria: Criteria) -> &BTreeSet<McpttId> {
        // A host repeats its criteria, and that must not cost a pass over all users.
        if self.watches.get(&key).is_some_and(|watch| watch.criteria == criteria) {
            return &self.watches[&key].matching;
        }
        // Those who matched the earlier criteria keep the benefit of the hysteresis.
        let before = self.take_watch(&key).map(|watch| watch.matching).unwrap_or_default();
        self.last_serial += 1;
        let (serial, band) = (self.last_serial, Band::of(&criteria));
        let holds = |(user, facts): (&McpttId, &Facts)| {
            let holds = facts.meet(&criteria, now, self.policy, before.contains(user))?;
            Some((user.clone(), holds))
        };
        let mut matching = BTreeSet::new();
        for (user, holds) in self.candidates(band).filter_map(holds).collect::<Vec<_>>() {
            if let Some(until) = holds.until {
                self.reviews.set_no_later_than(user.clone(), until);
            }
            if let Some(facts) = self.users.get_mut(&user) {
                facts.watches.insert(serial);
            }
            matching.insert(user);
        }
        &self.watches.entry(key).or_insert(Watch { serial, band, criteria, matching }).matching
    }

    /// Who matches now, without a watch.
    pub(crate) fn matching(&self, now: Instant, criteria: &Criteria) -> Vec<McpttId> {
        let users = self.candidates(Band::of(criteria));
        let matching =
            users.filter(|(_, facts)| facts.meet(criteria, now, self.policy, false).is_some());
        matching.map(|(user, _)| user.clone()).collect()
    }

    /// The users in `band`, or else all, in order.
    fn candidates(&self, band: Option<Band>) -> impl Iterator<Item = (&McpttId, &Facts)> {
        let near = band.into_iter().flat_map(|band| self.by_latitude.users_in(band));
        let all = band.is_none().then_some(&self.users).into_iter().flatten();
        near.filter_map(|user| self.users.get_key_value(user)).chain(all)
    }

    fn take_watch(&mut self, key: &K) -> Option<Watch> {
        let watch = self.watches.remove(key)?;
        for user in &watch.matching {
            if let Some(facts) = self.users.get_mut(user) {
                facts.watches.remove(&watch.serial);
            }
        }
        Some(watch)
    }

    pub(crate) fn set_policy(&mut self, policy: LocationPolicy) {
        self.policy = policy;
    }

    pub(crate) fn unwatch(&mut self, key: &K) {
        self.take_watch(key);
    }

    pub(crate) fn is_watching(&self, key: &K) -> bool {
        self.watches.contains_key(key)
    }

    pub(crate) fn watchers(&self) -> impl Iterator<Item = &K> {
        self.watches.keys()
    }

    pub(crate) fn watch_count(&self) -> usize {
        self.watches.len()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) -> Vec<MatchChange<K>> {
        let mut match_changes = Vec::new();
        while let Some(user) = self.reviews.pop_due(now) {
            match_changes.extend(self.review(now, &user));
        }
        match_changes
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.reviews.next_deadline()
    }

    /// Tries one user against every watch, and sets the time of their next review.
    fn review(&mut self, now: Instant, user: &McpttId) -> Vec<MatchChange<K>> {
        let Some(facts) = self.users.get_mut(user) else { return Vec::new() };
        let mut match_changes = Vec::new();
        let mut next = facts.returns_to_station(now, self.policy);
        let places = facts.places();
        for (key, watch) in &mut self.watches {
            let matched = facts.watches.contains(&watch.serial);
            if !matched && watch.band.is_some_and(|band| !band.has_any(places)) {
                continue;
            }
            let holds = facts.meet(&watch.criteria, now, self.policy, matched);
            let matches = holds.is_some();
            next = next.into_iter().chain(holds.and_then(|holds| holds.until)).min();
            if matches != matched {
                if matches {
                    watch.matching.insert(user.clone());
                    facts.watches.insert(watch.serial);
                } else {
                    watch.matching.remove(user);
                    facts.watches.remove(&watch.serial);
                }
                match_changes.push(MatchChange { key: key.clone(), user: user.clone(), matches });
            }
        }
        self.reviews.update(user.clone(), next);
        match_changes
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn directory(now: Instant, criteria: &str) -> (Directory<u8>, McpttId) {
        let user: McpttId = "sip:ana@mc.example".parse().unwrap();
        let mut directory = Directory::new(LocationPolicy::default());
        directory.change(now, &user, UserChange::Available(true));
        assert!(directory.watch(now, 0, criteria.parse().unwrap()).is_empty());
        (directory, user)
    }

    fn verdicts(match_changes: Vec<MatchChange<u8>>) -> Vec<bool> {
        match_changes.into_iter().map(|match_change| match_change.matches).collect()
    }

    #[test]
    fn a_user_on_the_boundary_crosses_it_once_each_way() {
        let now = Instant::now();
        let (mut directory, user) = directory(now, "within=1000m@0/0");
        let mut at = |metres: f64| {
            let position = Position::new(metres / 111_195.0, 0.0).unwrap();
            verdicts(directory.change(now, &user, UserChange::Located(position)))
        };
        let walk = [1010.0, 990.0, 1010.0, 990.0, 1090.0, 1110.0, 1050.0].map(&mut at);
        assert_eq!(walk, [vec![], vec![true], vec![], vec![], vec![], vec![false], vec![]]);
    }

    #[test]
    fn a_match_ends_by_itself_when_its_oldest_fact_is_stale() {
        let now = Instant::now();
        let (mut directory, user) = directory(now, "within=1km@0/0, heard=1h");
        directory.change(now, &user, UserChange::Heard);
        let located = UserChange::Located(Position::new(0.0, 0.0).unwrap());
        assert_eq!(verdicts(directory.change(now, &user, located)), [true]);
        let stale = now + Duration::from_secs(600);
        assert_eq!(directory.poll_timeout(), Some(stale));
        assert_eq!(verdicts(directory.handle_timeout(stale)), [false]);
        assert_eq!(directory.poll_timeout(), None);
    }

    #[test]
    fn each_kind_of_term_matches_whatever_the_letter_case() {
        let attribute =
            |name: &str, value: &str| UserChange::Attribute(name.into(), Some(value.into()));
        for (criteria, change) in [
            ("ROLE=ems|Fire", attribute("Role", "FIRE")),
            ("north, role!=trainee", attribute("zone", "North")),
            ("lmr=city", UserChange::Lmr("City".into())),
            (
                "alias=sip:chief@mc.example",
                UserChange::Aliases(vec!["sip:Chief@mc.example".parse().unwrap()]),
            ),
            (
                "affiliated=sip:g@mc.example",
                UserChange::Affiliated("sip:g@mc.example".parse().unwrap(), true),
            ),
        ] {
            let now = Instant::now();
            let (mut directory, user) = directory(now, criteria);
            assert_eq!(verdicts(directory.change(now, &user, change)), [true], "{criteria}");
            assert_eq!(
                verdicts(directory.change(now, &user, UserChange::Available(false))),
                [false]
            );
        }
    }
}
