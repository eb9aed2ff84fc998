//! How radios and groups of radios are named, ranked and located.

use std::fmt;

/// A radio's individual address in its LMR system.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RadioId(pub u32);

/// A group address in an LMR system.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Talkgroup(pub u32);

impl fmt::Display for RadioId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Talkgroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// To whom a transmission is addressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Destination {
    /// Every radio that listens to this talkgroup.
    Talkgroup(Talkgroup),
    /// One radio: a private call.
    Radio(RadioId),
    /// Everyone on a system that has no addresses, such as an analog channel.
    Everyone,
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Talkgroup(talkgroup) => write!(f, "talkgroup:{talkgroup}"),
            Self::Radio(radio) => write!(f, "radio:{radio}"),
            Self::Everyone => f.write_str("everyone"),
        }
    }
}

/// Decides between two calls that need the same timeslot or radio. A greater value outranks a
/// lesser one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// Neither an emergency nor an imminent peril.
    #[default]
    Normal,
    /// Imminent peril.
    ImminentPeril,
    /// Emergency.
    Emergency,
}

/// A point in WGS 84 degrees.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Position {
    /// Degrees north.
    pub latitude: f64,
    /// Degrees east.
    pub longitude: f64,
}
