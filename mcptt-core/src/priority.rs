//! The order in which calls and talkers give way to each other.

/// How urgent a call or a request for the floor is. A greater value outranks a lesser one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Urgency {
    /// Neither of the others.
    #[default]
    Normal,
    /// Imminent peril.
    ImminentPeril,
    /// Emergency.
    Emergency,
}
