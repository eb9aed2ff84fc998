//! What must hold in every run, with a file for each invariant.

mod agreement;
mod answers;
mod floor;
mod leftovers;
mod members;

use std::{fmt, time::Duration};

pub(super) use self::{
    answers::{Ledger, Request},
    floor::Talkers,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Invariant {
    OneFloorHolder,
    OnlyMembersHear,
    OneCallOnATalkgroup,
    EveryRequestAnswered,
    Agreement,
    AllGone,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Violation {
    pub invariant: Invariant,
    pub what: String,
    pub time: Duration,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {:.3} s: {}", self.invariant, self.time.as_secs_f64(), self.what)
    }
}
