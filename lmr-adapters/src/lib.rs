//! Land mobile radio network protocols behind one adapter trait.

mod adapter;
mod command;
mod dmr_homebrew;
mod event;
mod keys;
mod radio;
mod registry;
mod speech;
mod usrp;

pub mod p25_issi;

pub use adapter::{Adapter, AdapterKind, Capabilities, Link, Running, Setup, SetupError};
pub use command::{Channel, ChannelId, Command, FloorVerdict, Talker};
pub use event::{DropCause, Event, KeyDownCause, KeyUp, StreamId};
pub use radio::{Destination, Position, Priority, RadioId, Talkgroup};
pub use registry::kinds;
pub use speech::{Codec, Frame};
