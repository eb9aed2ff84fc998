//! The identity of a call: which group or units it is for, and with which RFSS.

use std::fmt;

use sip_ua::NameAddr;

use super::{
    names::{GroupId, RfssName, UnitId},
    rtp_session::Role,
    sdp,
    settings::PeerId,
};
use crate::{Destination, RadioId, Talkgroup, common::notice};

/// Whom the gateway reaches by a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Party {
    Group(Talkgroup),
    Unit(RadioId),
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(group) => write!(f, "group {group}"),
            Self::Unit(unit) => write!(f, "unit {unit}"),
        }
    }
}

impl From<Party> for notice::Subject {
    fn from(party: Party) -> Self {
        match party {
            Party::Group(group) => {
                Self { destination: Some(Destination::Talkgroup(group)), ..Self::default() }
            }
            Party::Unit(radio) => Self { radio: Some(radio), ..Self::default() },
        }
    }
}

/// Names a call. There is at most one for each party and RFSS.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LegId {
    pub party: Party,
    pub peer: PeerId,
}

/// What the From and To headers of a call name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Group(GroupId),
    /// A radio, and the unit that the gateway stands for. Either may be the caller.
    Units {
        radio: UnitId,
        ours: UnitId,
    },
}

/// What a call is about. Each talk spurt keeps a copy from when it began.
#[derive(Debug, Clone, Copy)]
pub(super) struct Call {
    pub subject: Subject,
    pub peer: PeerId,
    pub role: Role,
    /// Whom the radio of a unit-to-unit call answers, once someone has talked to it.
    pub last_talker: Option<RadioId>,
}

impl Call {
    pub(super) fn new(subject: Subject, peer: PeerId, role: Role) -> Self {
        Self { subject, peer, role, last_talker: None }
    }

    pub(super) fn id(self) -> LegId {
        let party = match self.subject {
            Subject::Group(group) => Party::Group(group.talkgroup),
            Subject::Units { radio, .. } => Party::Unit(radio.radio),
        };
        LegId { party, peer: self.peer }
    }

    /// The one radio that can talk in a unit-to-unit call.
    pub(super) fn radio(self) -> Option<UnitId> {
        if let Subject::Units { radio, .. } = self.subject { Some(radio) } else { None }
    }

    /// The address that the gateway is given for a radio's speech in this call. A unit-to-unit call
    /// can outlast the MCPTT call for which it was set up, so the radio answers whoever it has
    /// heard last.
    pub(super) fn destination(self) -> Destination {
        match self.subject {
            Subject::Group(group) => Destination::Talkgroup(group.talkgroup),
            Subject::Units { ours, .. } => {
                Destination::Radio(self.last_talker.unwrap_or(ours.radio))
            }
        }
    }

    /// The group in a header word, which is zero in a unit-to-unit call.
    pub(super) fn talkgroup(self) -> Talkgroup {
        if let Subject::Group(group) = self.subject { group.talkgroup } else { Talkgroup(0) }
    }

    pub(super) fn contact(self, own: RfssName) -> NameAddr {
        match self.subject {
            Subject::Group(group) => group.contact(own),
            Subject::Units { ours, .. } => ours.contact(own),
        }
    }

    pub(super) fn session_name(self) -> &'static str {
        if self.radio().is_some() { sdp::UNIT_CALL } else { sdp::GROUP_CALL }
    }
}
