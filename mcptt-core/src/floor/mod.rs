//! Floor control (TS 24.380): who may talk, and how everyone learns of it.
//!
//! The host of a call runs one floor control server, the *arbiter*, inside
//! [`System`](crate::system::System). Each talker runs a [`Participant`]. They exchange
//! [`Message`]s, which travel as RTCP APP [`Packet`]s over UDP. Any of them may be lost, so both
//! sides repeat theirs by the timers of [`Settings`].

mod arbiter;
mod message;
mod packet;
mod participant;
mod settings;

pub(crate) use arbiter::{Arbiter, ArbiterEvent, Member};
pub use message::{Body, DenyCause, Granted, Indicator, Message, Request, RevokeCause, Taken};
pub use packet::{Packet, PacketError};
pub use participant::{Participant, ParticipantEvent};
pub use settings::Settings;

// The Source field of a Floor Ack (8.2.3.12).
const SOURCE_PARTICIPANT: u16 = 0;
const SOURCE_CONTROLLING: u16 = 2;
pub(crate) const SOURCE_NON_CONTROLLING: u16 = 3;
