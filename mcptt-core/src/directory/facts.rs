//! What is known about one user, and whether that meets some criteria.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::latitudes::Places;
use crate::{
    FunctionalAlias, GroupId, McpttId,
    criteria::{Criteria, Fact, Term},
    location::Position,
};

/// News about a user homed in this system.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum UserChange {
    /// The user can be called, or no longer can. Only available users meet criteria.
    Available(bool),
    /// The attribute has this value, or none.
    Attribute(String, Option<String>),
    /// The user is on the LMR system of this name.
    Lmr(String),
    /// The user has just been heard.
    Heard,
    /// The user has just been seen here.
    Located(Position),
    /// The user is always here.
    Stationed(Position),
    /// The user no longer has such a place.
    Unstationed,
    /// These functional aliases are the active ones.
    Aliases(Vec<FunctionalAlias>),
    /// The user is affiliated to the group, or no longer is.
    Affiliated(GroupId, bool),
    /// The user has migrated and has this ID in a partner system, or is back.
    Migrated(Option<McpttId>),
    /// The user's client has just registered here, or refreshed its registration. That makes them
    /// available, and shows that they are not in another system.
    Registered,
}

/// When a position counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocationPolicy {
    /// A reported position is stale after this. 10 min.
    pub max_age: Duration,
    /// A user inside a radius stays inside until beyond it by this many percent. 10.
    pub hysteresis_percent: u8,
}

impl Default for LocationPolicy {
    fn default() -> Self {
        Self { max_age: Duration::from_secs(600), hysteresis_percent: 10 }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Facts {
    pub available: bool,
    pub attributes: BTreeMap<String, String>,
    pub lmr: Option<String>,
    heard: Option<Instant>,
    /// Has been heard or has registered since they last migrated.
    seen: bool,
    located: Option<(Position, Instant)>,
    stationed: Option<Position>,
    pub aliases: Vec<FunctionalAlias>,
    pub affiliations: BTreeSet<GroupId>,
    pub migrated_to: Option<McpttId>,
    /// Has migrated at some time, and so may be in calls under another ID.
    pub has_been_away: bool,
    /// The watches whose criteria the user meets.
    pub(super) watches: BTreeSet<u64>,
}

/// Criteria that hold, perhaps only until some fact is too old.
pub(super) struct Holds {
    pub until: Option<Instant>,
}

impl Facts {
    pub(super) fn apply(&mut self, now: Instant, change: UserChange) {
        match change {
            UserChange::Available(available) => self.available = available,
            UserChange::Attribute(name, Some(value)) => {
                self.attributes.insert(name.trim().to_lowercase(), value.trim().to_lowercase());
            }
            UserChange::Attribute(name, None) => {
                drop(self.attributes.remove(&name.trim().to_lowercase()))
            }
            UserChange::Lmr(name) => self.lmr = Some(name.to_lowercase()),
            UserChange::Registered => (self.available, self.seen) = (true, true),
            UserChange::Heard => (self.heard, self.seen) = (Some(now), true),
            UserChange::Located(position) => self.located = Some((position, now)),
            UserChange::Stationed(position) => self.stationed = Some(position),
            UserChange::Unstationed => self.stationed = None,
            UserChange::Aliases(aliases) => self.aliases = aliases,
            UserChange::Affiliated(group, true) => drop(self.affiliations.insert(group)),
            UserChange::Affiliated(group, false) => drop(self.affiliations.remove(&group)),
            UserChange::Migrated(id) => {
                self.has_been_away |= id.is_some();
                self.seen &= id.is_none();
                self.migrated_to = id;
            }
        }
    }

    /// Whether the user has shown up here since they last migrated. Being available does not show
    /// that: a radio is available by its configuration alone, and a client stays registered at home
    /// if it leaves without deregistering.
    pub(crate) fn has_been_seen_at_home(&self) -> bool {
        self.seen && self.available
    }

    pub(super) fn places(&self) -> Places {
        [self.located.map(|(position, _)| position), self.stationed]
    }

    /// The position, with the time at which it goes stale.
    pub(super) fn position(
        &self,
        now: Instant,
        policy: LocationPolicy,
    ) -> Option<(Position, Option<Instant>)> {
        let reported = self.located.map(|(position, at)| (position, Some(at + policy.max_age)));
        reported
            .filter(|(_, stale)| Some(now) < *stale)
            .or(self.stationed.map(|position| (position, None)))
    }

    /// Whether the user meets `criteria`, and until when. `matching` says whether they did last
    /// time, for hysteresis.
    pub(super) fn meet(
        &self,
        criteria: &Criteria,
        now: Instant,
        policy: LocationPolicy,
        matching: bool,
    ) -> Option<Holds> {
        let mut holds =
            (self.available && self.migrated_to.is_none()).then_some(Holds { until: None })?;
        for term in &criteria.terms {
            // Each arm returns `None` from the function if its term fails. Otherwise it gives the
            // time at which the term will cease to hold by itself, if there is one.
            let until = match term {
                Term::Is { fact, values, negated } => {
                    (values.iter().any(|value| self.has(fact, value)) != *negated)
                        .then_some(None)?
                }
                Term::Word(word) => {
                    self.attributes.values().any(|value| value == word).then_some(None)?
                }
                Term::Heard(age) => {
                    Some(self.heard.map(|heard| heard + *age).filter(|&until| now < until)?)
                }
                Term::Within { metres, centre } => {
                    let (position, stale) = self.position(now, policy)?;
                    let slack =
                        if matching { f64::from(policy.hysteresis_percent) / 100.0 } else { 0.0 };
                    (position.distance_to((*centre)?) <= f64::from(*metres) * (1.0 + slack))
                        .then_some(stale)?
                }
            };
            holds.until = holds.until.into_iter().chain(until).min();
        }
        Some(holds)
    }

    /// When a reported position gives way to the fixed one, which may match where it did not.
    pub(super) fn returns_to_station(
        &self,
        now: Instant,
        policy: LocationPolicy,
    ) -> Option<Instant> {
        self.stationed.and(self.position(now, policy)?.1)
    }

    fn has(&self, fact: &Fact, value: &str) -> bool {
        match fact {
            Fact::Alias => {
                self.aliases.iter().any(|alias| alias.as_str().eq_ignore_ascii_case(value))
            }
            Fact::Affiliated => {
                self.affiliations.iter().any(|group| group.as_str().eq_ignore_ascii_case(value))
            }
            Fact::Lmr => self.lmr.as_deref() == Some(value),
            Fact::Attribute(name) => self.attributes.get(name).is_some_and(|held| held == value),
        }
    }
}
