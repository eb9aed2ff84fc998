//! Users by their latitude, so that criteria about a place need not look at everyone.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    McpttId,
    criteria::{Criteria, Term},
    location::Position,
};

/// A user's reported position, stale or not, and their fixed one.
pub(super) type Places = [Option<Position>; 2];

/// A ring around the Earth that is a hundredth of a degree wide: at least this many metres.
type Ring = i32;
const RING_METRES: f64 = 1100.0;
/// Hysteresis widens a radius by at most 255%.
const MOST_SLACK: f64 = 3.55;

fn ring(position: Position) -> Ring {
    (position.latitude() * 100.0).floor() as Ring
}

/// The rings outside which nobody meets some criteria.
#[derive(Debug, Clone, Copy)]
pub(super) struct Band {
    south: Ring,
    north: Ring,
}

impl Band {
    /// None if the criteria name no place.
    pub(super) fn of(criteria: &Criteria) -> Option<Self> {
        let circles = criteria.terms.iter().filter_map(|term| match term {
            Term::Within { metres, centre } => Some((*metres, (*centre)?)),
            _ => None,
        });
        // All terms must hold, so the smallest circle rules out the most.
        let (metres, centre) = circles.min_by_key(|(metres, _)| *metres)?;
        let reach = (f64::from(metres) * MOST_SLACK / RING_METRES).ceil() as Ring;
        Some(Self { south: ring(centre) - reach, north: ring(centre) + reach })
    }

    pub(super) fn has_any(self, places: Places) -> bool {
        places.into_iter().flatten().any(|place| (self.south..=self.north).contains(&ring(place)))
    }
}

#[derive(Debug, Default)]
pub(super) struct ByLatitude(BTreeMap<Ring, BTreeSet<McpttId>>);

impl ByLatitude {
    pub(super) fn update(&mut self, user: &McpttId, before: Places, after: Places) {
        let [before, after] = [before, after].map(|places| places.map(|place| place.map(ring)));
        if before == after {
            return;
        }
        for ring in before.into_iter().flatten() {
            self.0.entry(ring).and_modify(|users| _ = users.remove(user));
        }
        for ring in after.into_iter().flatten() {
            self.0.entry(ring).or_default().insert(user.clone());
        }
    }

    pub(super) fn users_in(&self, band: Band) -> BTreeSet<&McpttId> {
        self.0.range(band.south..=band.north).flat_map(|(_, users)| users).collect()
    }
}
