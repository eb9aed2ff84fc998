//! Land mobile radio (LMR) network protocols behind one adapter trait.
//!
//! An adapter connects the gateway to one radio system. It reports what radios do as [`Event`]s,
//! and carries out [`Command`]s. It knows nothing of MCPTT, and passes speech on as coded
//! [`Frame`]s without transcoding it. [`kinds`] lists the built-in adapters: DMR, P25 and analog.
//!
//! # The life of an adapter
//!
//! 1. **Configure.** The `kind` of an `[[lmr]]` table names an [`AdapterKind`]. Its `configure`
//!    function checks the table's keys and makes an [`Adapter`], without touching the network.
//! 2. **Start.** The gateway reads the adapter's [`Capabilities`], and calls [`Adapter::start`]
//!    with a [`Link`], which is a queue in each direction. The adapter binds its sockets and
//!    returns a future, which the gateway runs as a task.
//! 3. **Link up.** The adapter sends [`Event::LinkUp`] once radios can be reached.
//! 4. **A radio talks.** The adapter sends [`Event::KeyUp`], an [`Event::Frame`] for each frame,
//!    and one [`Event::KeyDown`]. The gateway requests the MCPTT floor for the radio, and gives the
//!    result in [`Command::Floor`].
//! 5. **Radios listen.** The gateway opens a [`Channel`] for a call with [`Command::Open`]. For
//!    each talker it sends [`Command::Start`], the frames in real time, and [`Command::End`].
//!    [`Command::Close`] follows when the call is over.
//! 6. **Stop.** The gateway closes the command queue. The adapter ends its transmissions, logs out
//!    and returns. If its future ends or panics before that, the gateway calls `start` again.
//!
//! This program takes the gateway's place for an analog channel:
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! use lmr_adapters::{Command, Event, FloorVerdict, Link, Setup};
//! use tokio::sync::mpsc;
//!
//! let kind = lmr_adapters::kinds().into_iter().find(|kind| kind.name == "usrp");
//! let mut setup = Setup::default();
//! setup.keys = "listen = '127.0.0.1:34001'\nremote = '127.0.0.1:32001'".parse()?;
//! let configure = kind.ok_or("no such kind")?.configure;
//! let adapter = configure(&setup).map_err(|errors| format!("{errors:?}"))?;
//!
//! let (commands, from_gateway) = mpsc::channel(1024);
//! let (to_gateway, mut events) = mpsc::channel(1024);
//! let task = tokio::spawn(adapter.start(Link::new(from_gateway, to_gateway))?);
//!
//! // Let one transmission through, and then stop the adapter.
//! while let Some(event) = events.recv().await {
//!     if let Event::KeyUp(stream, _) = event {
//!         commands.send(Command::Floor(stream, FloorVerdict::Granted)).await?;
//!     } else if let Event::KeyDown(..) = event {
//!         break;
//!     }
//! }
//! drop(commands);
//! task.await??;
//! # Ok(())
//! # }
//! ```
//!
//! # Adding an adapter
//!
//! Implement [`Adapter`], name it with an [`AdapterKind`], and test it with [`conformance`]. Of the
//! built-in adapters, `src/usrp` is the smallest to learn from. Each is a state machine without
//! I/O, so that its tests run in virtual time, and a thin driver that owns the sockets.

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
pub use speech::{Codec, CodecDescription, Frame, FrameDecoder, FrameEncoder};
