//! Floor control (TS 24.380): who may talk, and how everyone learns of it.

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
