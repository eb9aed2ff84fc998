//! What the gateway asks of an adapter.

use std::sync::Arc;

use crate::{Destination, Frame, Priority, RadioId, StreamId, Talkgroup};

/// Names an open [`Channel`]. The gateway assigns it and never reuses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub u64);

/// The downlink of one call: the address and the radios to which its speech is sent.
///
/// It is not a radio frequency, and holds no timeslot while nobody talks.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channel {
    /// How its transmissions are addressed.
    pub destination: Destination,
    /// The radios that must hear it. Empty if they are not known: it then goes everywhere.
    pub members: Vec<RadioId>,
    /// The priority of the call.
    pub priority: Priority,
    /// On a channel to one radio: who calls it, if that is known before anybody talks.
    pub caller: Option<RadioId>,
}

impl Channel {
    /// A channel of normal priority, whose members are not known.
    pub fn new(destination: Destination) -> Self {
        Self { destination, members: Vec::new(), priority: Priority::Normal, caller: None }
    }
}

/// Who the radios are told is talking.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Talker {
    /// The source address.
    pub radio: RadioId,
    /// A name to show, where the protocol carries one.
    pub name: Option<Arc<str>>,
    /// Set if the speech comes from this same system. The site that sent it must not get it back.
    pub relay_of: Option<StreamId>,
}

impl Talker {
    /// A talker outside this system, with no name.
    pub fn new(radio: RadioId) -> Self {
        Self { radio, name: None, relay_of: None }
    }
}

/// The result of the floor request that the gateway made for a radio's transmission.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FloorVerdict {
    /// It has the floor.
    Granted,
    /// It is queued.
    Wait,
    /// It may not talk.
    Denied,
    /// It had the floor and must stop.
    Revoked,
}

/// A request to an adapter. One that names a channel or stream that is gone is ignored.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Opens a channel, or changes the members or priority of an open one.
    Open(ChannelId, Channel),
    /// Closes a channel, and ends any transmission on it properly.
    Close(ChannelId),
    /// Starts a transmission, after ending any that runs on the channel.
    Start(ChannelId, Talker),
    /// The next frame of the transmission. Frames come evenly, in real time.
    Frame(ChannelId, Frame),
    /// Ends the transmission once its frames are sent.
    End(ChannelId),
    /// Tells a talking radio about the floor, as far as the protocol allows.
    Floor(StreamId, FloorVerdict),
    /// Sends one call alert. [`Event::AlertAcknowledged`](crate::Event) follows if it is heard.
    Alert {
        /// The radio to alert.
        to: RadioId,
        /// The caller that it is shown.
        from: RadioId,
    },
    /// Answers an [`Event::Alert`](crate::Event) or [`Event::Query`](crate::Event), so that the
    /// radio stops repeating it.
    Acknowledge {
        /// The radio that sent it.
        radio: RadioId,
        /// The address that it dialled.
        dialled: RadioId,
    },
    /// Answers an [`Event::EmergencyAlarm`](crate::Event).
    AcknowledgeAlarm {
        /// The radio that raised the alarm.
        radio: RadioId,
        /// The talkgroup on which it did.
        talkgroup: Talkgroup,
    },
    /// The reply to an [`Event::Alert`](crate::Event) or [`Event::Query`](crate::Event) from one
    /// radio to another. The adapter passes that very signal on to the sites that have not heard it,
    /// and carries the answer back without reporting it. Only an adapter with
    /// [`signals_between_radios`](crate::Capabilities::signals_between_radios) gets this.
    Forward {
        /// The radio that was addressed.
        to: RadioId,
        /// The radio that sent the signal.
        from: RadioId,
    },
}
