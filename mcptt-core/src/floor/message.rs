//! Floor control messages (TS 24.380 8.2).

use bytes::Bytes;

use crate::{FunctionalAlias, McpttId, Urgency};

/// One floor control message, without the SSRC of its packet, which changes at every hop.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The kind of message, with the fields of that kind.
    pub body: Body,
    /// The sender wants a Floor Ack.
    pub ack_required: bool,
    /// The Floor Indicator field.
    pub indicator: Option<Indicator>,
    /// The Track Info field, which a reply repeats unread.
    pub track_info: Option<Bytes>,
}

impl Message {
    /// A message with this Floor Indicator.
    pub fn new(body: Body, indicator: Indicator) -> Self {
        Self { indicator: Some(indicator), ..body.into() }
    }

    /// The Floor Ack that this message asks for, if it does. `source` is as in 8.2.3.12.
    pub(crate) fn acknowledgement(&self, source: u16) -> Option<Self> {
        let body = Body::Ack { source, message_type: self.body.subtype() };
        self.ack_required.then(|| Self { track_info: self.track_info.clone(), ..body.into() })
    }

    pub(super) fn urgency(&self) -> Urgency {
        self.indicator.map_or(Urgency::Normal, Indicator::urgency)
    }
}

impl From<Body> for Message {
    fn from(body: Body) -> Self {
        Self { body, ack_required: false, indicator: None, track_info: None }
    }
}

/// The kinds of message (table 8.2.2.1-1).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body {
    /// Floor Request.
    Request(Request),
    /// Floor Granted.
    Granted(Granted),
    /// Floor Taken.
    Taken(Taken),
    /// Floor Deny.
    Deny(DenyCause),
    /// Floor Release, with its User ID.
    Release(Option<McpttId>),
    /// Floor Idle, with its Message Sequence Number.
    Idle(Option<u16>),
    /// Floor Revoke.
    Revoke(RevokeCause),
    /// Floor Queue Position Request, with its User ID.
    QueuePositionRequest(Option<McpttId>),
    /// Floor Queue Position Info.
    QueuePositionInfo {
        /// From 1; 254 means not queued, and 255 unknown.
        position: u8,
        /// The priority of the queued request.
        priority: u8,
    },
    /// Floor Ack.
    Ack {
        /// 0 a participant, 1 a participating function, 2 the controlling function.
        source: u16,
        /// The subtype of the acknowledged message.
        message_type: u8,
    },
}

impl Body {
    /// The queue position of a request that is not queued.
    pub(super) const NOT_QUEUED: u8 = 254;

    /// The name of the message in the specification.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Request(_) => "Floor Request",
            Self::Granted(_) => "Floor Granted",
            Self::Taken(_) => "Floor Taken",
            Self::Deny(_) => "Floor Deny",
            Self::Release(_) => "Floor Release",
            Self::Idle(_) => "Floor Idle",
            Self::Revoke(_) => "Floor Revoke",
            Self::QueuePositionRequest(_) => "Floor Queue Position Request",
            Self::QueuePositionInfo { .. } => "Floor Queue Position Info",
            Self::Ack { .. } => "Floor Ack",
        }
    }

    pub(super) fn subtype(&self) -> u8 {
        match self {
            Self::Request(_) => 0,
            Self::Granted(_) => 1,
            Self::Taken(_) => 2,
            Self::Deny(_) => 3,
            Self::Release(_) => 4,
            Self::Idle(_) => 5,
            Self::Revoke(_) => 6,
            Self::QueuePositionRequest(_) => 8,
            Self::QueuePositionInfo { .. } => 9,
            Self::Ack { .. } => 10,
        }
    }
}

/// The fields of Floor Request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// Higher wins.
    pub priority: Option<u8>,
    /// On IWF-1, the LMR user who wants to talk.
    pub user: Option<McpttId>,
    /// The requester's functional alias.
    pub functional_alias: Option<FunctionalAlias>,
}

/// The fields of Floor Granted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Granted {
    /// How long the burst may be, in seconds.
    pub duration: Option<u16>,
    /// The priority that was granted.
    pub priority: Option<u8>,
    /// The SSRC that the talker is to put in its RTP.
    pub ssrc: Option<u32>,
}

/// The fields of Floor Taken.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Taken {
    /// Granted Party's Identity, unless it is withheld.
    pub user: Option<McpttId>,
    /// The talker's functional alias.
    pub functional_alias: Option<FunctionalAlias>,
    /// Permission to Request the Floor.
    pub may_request: Option<bool>,
    /// Message Sequence Number.
    pub sequence: Option<u16>,
    /// The SSRC of the talker's RTP.
    pub ssrc: Option<u32>,
}

/// Why a request is denied (8.2.6.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DenyCause(pub u16);

impl DenyCause {
    /// Another MCPTT client has permission.
    pub const FLOOR_TAKEN: Self = Self(1);
    /// There is only one participant.
    pub const ONLY_ONE_PARTICIPANT: Self = Self(3);
    /// The participant may only receive.
    pub const RECEIVE_ONLY: Self = Self(5);
    /// The queue is full.
    pub const QUEUE_FULL: Self = Self(7);
    /// Any other reason.
    pub const OTHER: Self = Self(255);
}

/// Why the floor is revoked (8.2.10.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RevokeCause(pub u16);

impl RevokeCause {
    /// Nobody else is left in the call.
    pub const ONLY_ONE_CLIENT: Self = Self(1);
    /// The burst is too long.
    pub const TOO_LONG: Self = Self(2);
    /// The sender does not have the floor.
    pub const NO_PERMISSION: Self = Self(3);
    /// A request of higher priority has come.
    pub const PRE_EMPTED: Self = Self(4);
    /// Any other reason.
    pub const OTHER: Self = Self(255);
}

/// The Floor Indicator bitmap (8.2.3.15).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// A normal call.
    pub const NORMAL: Self = Self(0x8000);
    /// A broadcast call.
    pub const BROADCAST: Self = Self(0x4000);
    /// An emergency call.
    pub const EMERGENCY: Self = Self(0x1000);
    /// An imminent peril call.
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    const QUEUEING: u16 = 0x0400;

    /// The highest urgency whose bit is set.
    pub fn urgency(self) -> Urgency {
        if self.0 & Self::EMERGENCY.0 != 0 {
            Urgency::Emergency
        } else if self.0 & Self::IMMINENT_PERIL.0 != 0 {
            Urgency::ImminentPeril
        } else {
            Urgency::Normal
        }
    }

    pub(super) fn with_queueing(self, queueing: bool) -> Self {
        Self(self.0 | if queueing { Self::QUEUEING } else { 0 })
    }
}

impl From<Urgency> for Indicator {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => Self::NORMAL,
            Urgency::ImminentPeril => Self::IMMINENT_PERIL,
            Urgency::Emergency => Self::EMERGENCY,
        }
    }
}
