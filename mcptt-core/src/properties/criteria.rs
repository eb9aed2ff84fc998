//! The directory evaluates only what has changed, and sets timers. The model here parses nothing,
//! and asks every user about every watch after each change and each minute.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use proptest::{collection::vec, option::of, prelude::*};

use super::seeded;
use crate::{
    McpttId,
    criteria::Criteria,
    directory::{Directory, LocationPolicy, MatchChange, UserChange},
    location::Position,
};

const USERS: usize = 3;
const MAX_AGE_MINUTES: u64 = 10;
/// Users stand these many metres north or south of the centre. Some are within the 10% of
/// hysteresis of a radius, and none is on an edge.
const PLACES: [f64; 7] = [0.0, 950.0, -1050.0, 1150.0, 2100.0, -2150.0, 9000.0];

#[derive(Debug, Clone)]
enum Term {
    /// The facts are attributes 0 and 1, the LMR system, aliases and affiliations.
    Is {
        fact: usize,
        values: Vec<u8>,
        negated: bool,
    },
    Word(u8),
    Heard {
        minutes: u64,
    },
    Within {
        km: u8,
    },
}

#[derive(Debug, Clone)]
enum Change {
    Available(bool),
    Migrated(bool),
    Attribute(usize, Option<u8>),
    Lmr(u8),
    Aliases(Vec<u8>),
    Affiliated(u8, bool),
    Heard,
    Located(usize),
    Stationed(Option<usize>),
}

#[derive(Debug, Clone)]
enum Step {
    Change(usize, Change),
    Watch(u8, Vec<Term>),
    Unwatch(u8),
    Wait { minutes: u64 },
}

fn term() -> impl Strategy<Value = Term> {
    prop_oneof![
        3 => (0..5_usize, vec(0..3_u8, 1..3), any::<bool>())
            .prop_map(|(fact, values, negated)| Term::Is { fact, values, negated }),
        1 => (0..3_u8).prop_map(Term::Word),
        1 => (1..15_u64).prop_map(|minutes| Term::Heard { minutes }),
        2 => (1..3_u8).prop_map(|km| Term::Within { km }),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    let change = prop_oneof![
        1 => prop::bool::weighted(0.8).prop_map(Change::Available),
        1 => prop::bool::weighted(0.2).prop_map(Change::Migrated),
        2 => (0..2_usize, of(0..3_u8)).prop_map(|(name, value)| Change::Attribute(name, value)),
        1 => (0..3_u8).prop_map(Change::Lmr),
        1 => vec(0..3_u8, 0..3).prop_map(Change::Aliases),
        1 => (0..3_u8, any::<bool>()).prop_map(|(group, is)| Change::Affiliated(group, is)),
        1 => Just(Change::Heard),
        3 => (0..PLACES.len()).prop_map(Change::Located),
        1 => of(0..PLACES.len()).prop_map(Change::Stationed),
    ];
    prop_oneof![
        14 => (0..USERS, change).prop_map(|(user, change)| Step::Change(user, change)),
        3 => (0..4_u8, vec(term(), 1..3)).prop_map(|(key, terms)| Step::Watch(key, terms)),
        1 => (0..4_u8).prop_map(Step::Unwatch),
        2 => (1..12_u64).prop_map(|minutes| Step::Wait { minutes }),
    ]
}

fn id(user: usize) -> McpttId {
    format!("sip:{user}@mc.example").parse().unwrap()
}

/// In another letter case than the facts, and with a URI parameter, which is no part of an identity.
fn criteria(terms: &[Term]) -> Criteria {
    let text = |term: &Term| match term {
        Term::Is { fact, values, negated } => {
            let name = ["A0", "A1", "Lmr", "Alias", "Affiliated"][*fact];
            let value = |value: &u8| match (fact, value) {
                (..3, _) => format!("V{value}"),
                (_, 0) => "sip:V0@mc.example;user=phone".to_owned(),
                _ => format!("sip:V{value}@mc.example"),
            };
            let values = values.iter().map(value).collect::<Vec<_>>().join(" | ");
            format!("{name} {}= {values}", if *negated { "!" } else { "" })
        }
        Term::Word(value) => format!("V{value}"),
        Term::Heard { minutes } => format!("heard={minutes}m"),
        Term::Within { km } => format!("within={km}km@0/0"),
    };
    let criteria: Criteria = terms.iter().map(text).collect::<Vec<_>>().join(", ").parse().unwrap();
    // A partner gets them as text.
    assert_eq!(criteria.to_string().parse().as_ref(), Ok(&criteria));
    criteria
}

impl Change {
    fn news(&self) -> UserChange {
        let uri = |value: &u8| format!("sip:v{value}@mc.example");
        let place = |at: &usize| Position::new(PLACES[*at] / 111_195.0, 0.0).unwrap();
        match self {
            Self::Available(available) => UserChange::Available(*available),
            Self::Migrated(away) => UserChange::Migrated(away.then(|| id(USERS))),
            Self::Attribute(name, value) => {
                UserChange::Attribute(format!("a{name}"), value.map(|value| format!("v{value}")))
            }
            Self::Lmr(name) => UserChange::Lmr(format!("v{name}")),
            Self::Aliases(all) => {
                UserChange::Aliases(all.iter().map(|one| uri(one).parse().unwrap()).collect())
            }
            Self::Affiliated(group, is) => UserChange::Affiliated(uri(group).parse().unwrap(), *is),
            Self::Heard => UserChange::Heard,
            Self::Located(at) => UserChange::Located(place(at)),
            Self::Stationed(at) => {
                at.as_ref().map(place).map_or(UserChange::Unstationed, UserChange::Stationed)
            }
        }
    }
}

#[derive(Debug, Default)]
struct User {
    available: bool,
    migrated: bool,
    facts: [BTreeSet<u8>; 5],
    heard: Option<u64>,
    located: Option<(usize, u64)>,
    stationed: Option<usize>,
}

impl User {
    fn apply(&mut self, minute: u64, change: Change) {
        match change {
            Change::Available(available) => self.available = available,
            Change::Migrated(away) => self.migrated = away,
            Change::Attribute(name, value) => self.facts[name] = value.into_iter().collect(),
            Change::Lmr(name) => self.facts[2] = [name].into(),
            Change::Aliases(all) => self.facts[3] = all.into_iter().collect(),
            Change::Affiliated(group, true) => _ = self.facts[4].insert(group),
            Change::Affiliated(group, false) => _ = self.facts[4].remove(&group),
            Change::Heard => self.heard = Some(minute),
            Change::Located(at) => self.located = Some((at, minute)),
            Change::Stationed(at) => self.stationed = at,
        }
    }

    fn meets(&self, terms: &[Term], minute: u64, met: bool) -> bool {
        let fresh = self.located.filter(|(_, when)| minute - when < MAX_AGE_MINUTES);
        let place = fresh.map(|(at, _)| at).or(self.stationed);
        let holds = |term: &Term| match term {
            Term::Is { fact, values, negated } => {
                values.iter().any(|value| self.facts[*fact].contains(value)) != *negated
            }
            Term::Word(value) => self.facts[..2].iter().any(|held| held.contains(value)),
            Term::Heard { minutes } => self.heard.is_some_and(|when| minute - when < *minutes),
            Term::Within { km } => {
                let radius = f64::from(*km) * if met { 1100.0 } else { 1000.0 };
                place.is_some_and(|at| PLACES[at].abs() <= radius)
            }
        };
        self.available && !self.migrated && terms.iter().all(holds)
    }
}

#[derive(Debug, Default)]
struct Model {
    minute: u64,
    users: [User; USERS],
    watches: BTreeMap<u8, (Vec<Term>, BTreeSet<McpttId>)>,
}

impl Model {
    fn matching(&self, terms: &[Term], before: &BTreeSet<McpttId>) -> BTreeSet<McpttId> {
        let meets =
            |&user: &usize| self.users[user].meets(terms, self.minute, before.contains(&id(user)));
        (0..USERS).filter(meets).map(id).collect()
    }

    /// The directory must have reported exactly those who have crossed since the last time.
    fn compare(&mut self, reported: Vec<MatchChange<u8>>) -> Result<(), TestCaseError> {
        let mut expected = Vec::new();
        for (key, (terms, before)) in self.watches.clone() {
            let now = self.matching(&terms, &before);
            let crossed = now.symmetric_difference(&before);
            expected.extend(crossed.map(|user| (key, user.clone(), now.contains(user))));
            self.watches.insert(key, (terms, now));
        }
        let mut reported: Vec<_> =
            reported.into_iter().map(|c| (c.key, c.user, c.matches)).collect();
        reported.sort();
        prop_assert_eq!(reported, expected, "in minute {}", self.minute);
        Ok(())
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_directory_agrees_with_asking_everyone_all_the_time(steps in vec(step(), 0..120)) {
        let (mut now, mut model) = (Instant::now(), Model::default());
        let mut directory = Directory::new(LocationPolicy::default());
        let arrivals = (0..USERS).map(|user| Step::Change(user, Change::Available(true)));
        for step in arrivals.chain(steps) {
            match step {
                Step::Change(user, change) => {
                    let reported = directory.change(now, &id(user), change.news());
                    model.users[user].apply(model.minute, change);
                    model.compare(reported)?;
                }
                Step::Watch(key, terms) => {
                    let preview = BTreeSet::from_iter(directory.matching(now, &criteria(&terms)));
                    prop_assert_eq!(preview, model.matching(&terms, &BTreeSet::new()));
                    let (_, before) = model.watches.remove(&key).unwrap_or_default();
                    let matching = model.matching(&terms, &before);
                    prop_assert_eq!(directory.watch(now, key, criteria(&terms)), &matching);
                    model.watches.insert(key, (terms, matching));
                }
                Step::Unwatch(key) => {
                    directory.unwatch(&key);
                    model.watches.remove(&key);
                }
                Step::Wait { minutes } => for _ in 0..minutes {
                    (now, model.minute) = (now + Duration::from_secs(60), model.minute + 1);
                    let due = directory.poll_timeout().is_some_and(|due| due <= now);
                    model.compare(if due { directory.handle_timeout(now) } else { Vec::new() })?;
                },
            }
        }
    }
}

#[test]
fn criteria_that_the_host_takes_are_not_too_long_for_its_partner() {
    // This letter takes two bytes, and three in lower case.
    let lengths = (330..350).map(|count| "İ".repeat(count).parse::<Criteria>());
    let taken: Vec<_> = lengths.flatten().collect();
    assert!(!taken.is_empty());
    for criteria in taken {
        assert_eq!(criteria.to_string().parse(), Ok(criteria));
    }
}
