//! What an adapter tells the gateway.

use crate::{ChannelId, Destination, Frame, Position, Priority, RadioId, Talkgroup};

/// Names one transmission by a radio. The adapter assigns it and never reuses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// The start of a transmission by a radio.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyUp {
    /// Who talks, on a system with individual addresses.
    pub radio: Option<RadioId>,
    /// To whom.
    pub destination: Destination,
    /// The priority that the radio signals.
    pub priority: Priority,
    /// The floor priority that it asks for, on a system with floor control. Higher wins.
    pub floor_priority: Option<u8>,
}

impl KeyUp {
    /// A transmission of normal priority.
    pub fn new(radio: Option<RadioId>, destination: Destination) -> Self {
        Self { radio, destination, priority: Priority::Normal, floor_priority: None }
    }
}

/// Why a radio's transmission is over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyDownCause {
    /// The radio ended it as the protocol provides, with a terminator or an unkey packet.
    Ended,
    /// Its packets stopped coming, with no such end.
    TimedOut,
    /// It went on for longer than any radio may.
    TooLong,
    /// Its site is gone.
    LinkLost,
    /// It turned out to be encrypted.
    Encrypted,
}

/// Why an adapter discarded something.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DropCause {
    /// It could not be parsed.
    Malformed,
    /// It came from a site that is not configured or not logged in.
    UnknownSource,
    /// A site failed to prove who it is.
    Authentication,
    /// It is for a group, timeslot or colour code that the gateway does not serve.
    NotServed,
    /// It was seen before.
    Duplicate,
    /// It is the gateway's own transmission, coming back.
    Echo,
    /// It is encrypted.
    Encrypted,
    /// It is data, not speech.
    Data,
    /// The timeslot or site that it needs is in use.
    Busy,
    /// A queue or table is full.
    Overload,
}

impl DropCause {
    /// The cause as a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownSource => "unknown_source",
            Self::Authentication => "authentication",
            Self::NotServed => "not_served",
            Self::Duplicate => "duplicate",
            Self::Echo => "echo",
            Self::Encrypted => "encrypted",
            Self::Data => "data",
            Self::Busy => "busy",
            Self::Overload => "overload",
        }
    }
}

/// What a radio can ask of an address without calling it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// A radio check: whether it is there.
    RadioCheck,
    /// Whether it would take a private call. The radio lets its user talk only after the answer.
    PrivateCall,
}

/// Something that happened in an LMR system.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// Radios can be reached. The link is down until the adapter says this.
    LinkUp,
    /// No radio can be reached any more.
    LinkDown,
    /// A radio started to talk, which the gateway turns into a floor request. Exactly one
    /// [`Event::KeyDown`] follows.
    KeyUp(StreamId, KeyUp),
    /// Its next frame, in order, with lost frames marked. Frames may come in bunches.
    Frame(StreamId, Frame),
    /// A running transmission turned out to be an emergency. One that the adapter had already ended
    /// or discarded is reported by a new [`Event::KeyUp`] instead.
    Emergency(StreamId),
    /// The LMR system made its call on a talkgroup an emergency, or cancelled that. Nobody need be
    /// talking. A transmission that it concerns is reported as an emergency too.
    CallPriority(Talkgroup, Priority),
    /// The transmission is over.
    KeyDown(StreamId, KeyDownCause),
    /// A radio showed that it is there, by a transmission of any kind.
    Heard {
        /// The radio.
        radio: RadioId,
        /// Where the site that heard it stands, if that is known.
        site: Option<Position>,
    },
    /// A radio reported its own position.
    Located(RadioId, Position),
    /// A radio sent a call alert.
    Alert {
        /// The radio.
        from: RadioId,
        /// The address that it dialled.
        to: RadioId,
    },
    /// A radio acknowledged a [`Command::Alert`](crate::Command::Alert).
    AlertAcknowledged(RadioId),
    /// A radio's emergency button was pressed.
    EmergencyAlarm(RadioId, Talkgroup),
    /// A DTMF key was pressed on a system without addresses.
    Dtmf(char),
    /// A transmission on this channel lost its timeslot or transmitter to one of higher priority.
    Displaced(ChannelId),
    /// Something was discarded. A transmission is reported once, not for each packet.
    Dropped(DropCause),
    /// A radio asked something of an address.
    Query {
        /// The radio.
        from: RadioId,
        /// The address that it dialled.
        to: RadioId,
        /// What it asked.
        query: Query,
    },
    /// The radio of a private call on this channel has refused that call, or has hung up.
    HungUp(ChannelId),
    /// A radio has signed off. [`Event::Heard`] says when it is back.
    Deregistered(RadioId),
    /// The far end has shown that it has private calls. See
    /// [`private_calls_unconfirmed`](crate::Capabilities::private_calls_unconfirmed).
    PrivateCallsSupported,
}
