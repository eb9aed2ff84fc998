//! The interface between the gateway and an LMR system.

use std::{future::Future, io, pin::Pin};

use tokio::sync::mpsc;

use crate::{Codec, Command, Event, Talkgroup};

/// What an LMR system can do.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// The codec of every frame, in both directions.
    pub codec: Codec,
    /// The highest radio ID, if radios have individual addresses. Otherwise the whole system is
    /// one participant.
    pub max_radio_id: Option<u32>,
    /// The highest talkgroup, if the system has talkgroups.
    pub max_talkgroup: Option<u32>,
    /// A transmission can be addressed to one radio.
    pub private_calls: bool,
    /// The adapter has private calls, but the far end may lack them. Until the adapter reports
    /// [`Event::PrivateCallsSupported`], an MCPTT private call reaches its radio on a talkgroup.
    pub private_calls_unconfirmed: bool,
    /// Radios acknowledge call alerts.
    pub acknowledgement: bool,
    /// A radio can be told to wait or to stop.
    pub floor_control: bool,
    /// The adapter moves a channel's members onto its talkgroup over the air.
    pub regrouping: bool,
    /// The adapter reports which radios it hears.
    pub presence: bool,
    /// The adapter reports where radios are.
    pub location: bool,
    /// Emergency is signalled in both directions.
    pub emergency: bool,
    /// The adapter can pass one radio's call alert or query on to another radio, and the answer
    /// back. See [`Command::Forward`].
    pub signals_between_radios: bool,
    /// The far end is somebody else's network, which may discard a source ID that it does not know.
    pub filters_sources: bool,
}

impl Capabilities {
    /// A system that carries `codec` and can do nothing else.
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            max_radio_id: None,
            max_talkgroup: None,
            private_calls: false,
            private_calls_unconfirmed: false,
            acknowledgement: false,
            floor_control: false,
            regrouping: false,
            presence: false,
            location: false,
            emergency: false,
            signals_between_radios: false,
            filters_sources: false,
        }
    }
}

/// The adapter's ends of its two queues to the gateway.
#[derive(Debug)]
#[non_exhaustive]
pub struct Link {
    /// The gateway's commands. When this queue closes, the adapter ends its transmissions, logs out
    /// of its system and returns.
    pub commands: mpsc::Receiver<Command>,
    /// The adapter's events. The gateway drains this queue promptly, so the adapter may wait for
    /// room in it.
    pub events: mpsc::Sender<Event>,
}

impl Link {
    /// Joins the two queues.
    pub fn new(commands: mpsc::Receiver<Command>, events: mpsc::Sender<Event>) -> Self {
        Self { commands, events }
    }
}

/// The task of a started adapter. It returns an error only if it cannot go on, and the gateway then
/// starts the adapter again.
pub type Running = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// One configured LMR system.
///
/// The value holds only settings. All state belongs to the task that [`start`](Self::start)
/// returns, because `start` is called again after that task has failed. Each task begins with its
/// link down and no channel open, and promises that:
///
/// - every [`Event::KeyUp`] gets exactly one [`Event::KeyDown`], even if the radio or its site
///   vanishes;
/// - every transmission to radios is ended as the protocol requires, also at shutdown;
/// - relayed speech does not return to the site that it came from;
/// - a command for a channel or stream that is gone is ignored;
/// - bad input from the network is counted with [`Event::Dropped`], and does not stop the task.
///
/// [`conformance`](crate::conformance) checks these promises.
pub trait Adapter: Send + Sync + std::fmt::Debug {
    /// What this system can do.
    fn capabilities(&self) -> Capabilities;

    /// Binds the adapter's sockets, and returns the task that serves them. It is called inside a
    /// tokio runtime.
    fn start(&self, link: Link) -> io::Result<Running>;

    /// Whether the adapter uses the talkgroups of its [`Setup`]. If it does not, they can change
    /// without a restart of the adapter.
    fn reads_talkgroups(&self) -> bool {
        true
    }
}

/// What an `[[lmr]]` table says to its adapter.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// The keys that the gateway does not read itself.
    pub keys: toml::Table,
    /// The talkgroups that the gateway owns: its pool, its triggers and its own standing groups.
    pub home_talkgroups: Vec<Talkgroup>,
    /// The talkgroups of standing groups, whoever owns them.
    pub standing_talkgroups: Vec<Talkgroup>,
}

/// A mistake in an `[[lmr]]` table.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
#[non_exhaustive]
pub struct SetupError {
    /// The key that is wrong or missing.
    pub key: String,
    /// What is wrong, and how to mend it. Never the value of a secret.
    pub message: String,
}

impl SetupError {
    /// A mistake at `key`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }
}

/// A protocol that `kind` can name in an `[[lmr]]` table.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct AdapterKind {
    /// The value of `kind`.
    pub name: &'static str,
    /// The keys that the adapter reads. The gateway refuses any other.
    pub keys: &'static [&'static str],
    /// Checks the keys and makes the adapter, without touching the network.
    pub configure: Configure,
}

type Configure = fn(&Setup) -> Result<Box<dyn Adapter>, Vec<SetupError>>;

impl AdapterKind {
    /// The kind called `name`.
    pub const fn new(
        name: &'static str,
        keys: &'static [&'static str],
        configure: Configure,
    ) -> Self {
        Self { name, keys, configure }
    }
}
