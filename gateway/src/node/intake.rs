//! Which new calls a node takes, from MCPTT and from radios alike.

use mcptt_core::Urgency;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Intake {
    /// Every call.
    #[default]
    Open,
    /// Only emergency and imminent peril calls.
    Draining,
    /// None: the node is stopping.
    Closed,
}

impl Intake {
    pub(crate) fn admits(self, urgency: Urgency) -> bool {
        match self {
            Self::Open => true,
            Self::Draining => urgency > Urgency::Normal,
            Self::Closed => false,
        }
    }
}
