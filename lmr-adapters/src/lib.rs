//! Land mobile radio network protocols behind one adapter trait.
//!
//! [`kinds`] lists the built-in adapters. To add one, implement [`Adapter`], name it with an
//! [`AdapterKind`], and test it with [`conformance`].

mod adapter;
mod command;
mod common;
mod event;
mod radio;
mod registry;
mod speech;

pub mod conformance;

// Wire formats and state machines, for this project's simulators and tests. They may change.
#[doc(hidden)]
pub mod dmr_homebrew;
#[doc(hidden)]
pub mod p25_issi;
#[doc(hidden)]
pub mod usrp;

pub use adapter::{Adapter, AdapterKind, Capabilities, Link, Running, Setup, SetupError};
pub use command::{Channel, ChannelId, Command, FloorVerdict, Talker};
#[doc(hidden)]
pub use common::{notice, udp};
pub use event::{DropCause, Event, KeyDownCause, KeyUp, Query, StreamId};
pub use radio::{Destination, Position, Priority, RadioId, Talkgroup};
pub use registry::kinds;
pub use speech::{Codec, Frame};
