//! The criteria that the cast uses, read and evaluated apart from the product's own.

use std::fmt;

use crate::node::simulation::cast::Place;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::node::simulation) enum Criteria {
    /// Any of these roles.
    Roles(&'static [&'static str]),
    Near(Place),
}

impl Criteria {
    pub(in crate::node::simulation) const DESK: Self = Self::Roles(&["desk"]);
    pub(in crate::node::simulation) const FIRE: Self = Self::Roles(&["fire"]);
    pub(in crate::node::simulation) const EMS: Self = Self::Roles(&["ems"]);
    pub(in crate::node::simulation) const ALL: [Self; 6] = [
        Self::DESK,
        Self::FIRE,
        Self::EMS,
        Self::Roles(&["fire", "ems"]),
        Self::Near(Place::North),
        Self::Near(Place::South),
    ];
    /// The text for "near the caller".
    pub(in crate::node::simulation) const NEARBY: &str = "within=2km";

    pub(super) fn read(text: &str, caller: Place) -> Option<Self> {
        match text {
            Self::NEARBY => Some(Self::Near(caller)),
            _ => Self::ALL.into_iter().find(|criteria| criteria.to_string() == text),
        }
    }
}

impl fmt::Display for Criteria {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Roles(roles) => write!(f, "role={}", roles.join("|")),
            Self::Near(place) => {
                let position = place.position();
                write!(f, "within=2km@{}/{}", position.latitude, position.longitude)
            }
        }
    }
}
