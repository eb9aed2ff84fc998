//! A scripted MCPTT client, or peer system, for `iwf call`, the demos and the tests.
//!
//! A [`Station`] runs on real sockets, and speaks through the same IWF-1 code as a node. Where a node
//! has its procedures, a station has a script, which sends flows and waits for [`Event`]s.
//!
//! `state.rs` is the part without I/O, which the simulation uses too. `audio.rs` has the media
//! sockets and records what is heard. `calls.rs` has the usual steps of a script.

mod audio;
mod calls;
pub(crate) mod state;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use iwf_telemetry::{Protocol, Tap};
use mcptt_core::{
    LegId, McpttId, floor,
    flow::{Flow, Message, Refusal},
    media::{AmrWbParameters, SpeechCodec},
};
use sip_ua::{
    Hop,
    net::{SocketSettings, Sockets},
};
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use self::audio::{Audio, Datagram};
pub use self::{audio::Heard, calls::Call};
use crate::runtime::wake_at;

type State = state::State<Audio>;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);

/// What a station does about an invitation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answering {
    /// Accepts at once.
    Accept,
    /// Refuses at once.
    Decline,
    /// Leaves it to the script.
    Ignore,
}

/// Who a station is, and whom it talks to.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StationSettings {
    /// A client's MCPTT ID, or a peer's PSI.
    pub id: McpttId,
    /// With a password it is a client: it registers, and runs a floor participant on each leg.
    pub password: Option<String>,
    /// Its SIP address.
    pub listen: SocketAddr,
    /// Its media ports are numbered upwards from this one. With `None`, the operating system
    /// chooses.
    pub first_media_port: Option<u16>,
    /// The PSI of the node.
    pub node: McpttId,
    /// Where the node is.
    pub hop: Hop,
    /// The codec that it offers.
    pub codec: SpeechCodec,
    /// What it does about invitations.
    pub answering: Answering,
    /// Gets a copy of what it receives.
    pub received: Tap,
    /// How long a method that waits for an event may take before it fails.
    pub timeout: Duration,
}

impl StationSettings {
    /// A peer on any port, with bandwidth-efficient AMR-WB, that accepts invitations.
    pub fn new(id: McpttId, node: McpttId, hop: Hop) -> Self {
        let (listen, codec) =
            ((hop.address.ip(), 0).into(), SpeechCodec::AmrWb(AmrWbParameters::default()));
        Self {
            id,
            password: None,
            listen,
            first_media_port: None,
            node,
            hop,
            codec,
            answering: Answering::Accept,
            received: Tap::default(),
            timeout: DEFAULT_TIMEOUT,
        }
    }
}

/// Something that a station has received.
#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A flow on a leg.
    Flow(LegId, Flow),
    /// A floor control message, at a peer.
    Floor(LegId, floor::Message),
    /// What a client's floor participant reports.
    Participant(LegId, floor::ParticipantEvent),
    /// A flow without a leg.
    Message(Message),
    /// The answer to a message that the station sent.
    Outcome(Message, Result<(), Refusal>),
    /// The answer to a REGISTER.
    Registered(bool),
}

/// What a script shares with its station's task.
#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    /// Wakes the task, which sends what the state has queued.
    work: Notify,
    /// Wakes whoever waits for an event.
    changed: watch::Sender<()>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A running station.
///
/// A background task serves its sockets and timers. The methods that send return at once, and that
/// task transmits. What arrives is queued as an [`Event`] until [`Self::next`] takes it, so a
/// script misses nothing by looking late.
///
/// Dropping a station acts like a crash: it sends no BYE, and does not remove its registration.
#[derive(Debug)]
pub struct Station {
    shared: Arc<Shared>,
    settings: StationSettings,
    _task: AbortOnDropHandle<()>,
}

impl Station {
    /// Binds the station's SIP port. A client returns once it has registered.
    pub async fn start(mut settings: StationSettings, tap: Tap) -> io::Result<Self> {
        let sockets = Sockets::bind(settings.listen, SocketSettings::default()).await?;
        settings.listen = sockets.local_addr();
        let (audio, datagrams) =
            Audio::new(settings.listen.ip(), settings.first_media_port, tap.clone());
        let state = State::new(Instant::now(), &settings, audio, rand::random());
        let taps = [tap, settings.received.clone()];
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            work: Notify::new(),
            changed: watch::Sender::new(()),
        });
        let task =
            AbortOnDropHandle::new(tokio::spawn(run(shared.clone(), sockets, datagrams, taps)));
        let station = Self { shared, settings, _task: task };
        if station.settings.password.is_some() {
            station.act(State::register);
            let outcome =
                |event: &Event| if let Event::Registered(ok) = event { Some(*ok) } else { None };
            if !station.next("registration", outcome).await? {
                return Err(io::Error::new(
                    io::ErrorKind::PermissionDenied,
                    "nothing answers there, or it refuses",
                ));
            }
        }
        Ok(station)
    }

    /// Its MCPTT ID or PSI.
    pub fn id(&self) -> &McpttId {
        &self.settings.id
    }

    /// Its SIP address.
    pub fn local_addr(&self) -> SocketAddr {
        self.settings.listen
    }

    /// Opens a leg with a request, an invitation or a subscription.
    pub fn open(&self, flow: Flow) -> LegId {
        self.act(|state, now| state.open(now, flow))
    }

    /// Sends a flow on a leg.
    pub fn send(&self, leg: LegId, flow: Flow) {
        self.act(|state, now| state.send(now, leg, flow));
    }

    /// Sends a floor control message on a leg.
    pub fn send_floor(&self, leg: LegId, message: impl Into<floor::Message>) {
        self.act(|state, _| state.send_floor(leg, message.into()));
    }

    /// Sends a flow that needs no leg, and waits for its answer.
    pub async fn tell(&self, message: Message) -> io::Result<Result<(), Refusal>> {
        self.act(|state, now| state.tell(now, message.clone()));
        let outcome = |event: &Event| match event {
            Event::Outcome(sent, outcome) if *sent == message => Some(outcome.clone()),
            _ => None,
        };
        self.next(message.name(), outcome).await
    }

    /// Removes a client's registration.
    pub async fn sign_off(&self) {
        self.act(State::unregister);
        // The REGISTER may be challenged once, and nothing reports its end.
        tokio::time::sleep(Duration::from_millis(200)).await;
    }

    /// Takes the oldest event that `pick` wants, waiting for one if need be. `what` names it in the error.
    pub async fn next<T>(
        &self,
        what: &str,
        mut pick: impl FnMut(&Event) -> Option<T>,
    ) -> io::Result<T> {
        self.wait(what, |state| {
            let (index, picked) = state
                .inbox()
                .iter()
                .enumerate()
                .find_map(|(index, event)| Some((index, pick(event)?)))?;
            state.inbox().remove(index);
            Some(picked)
        })
        .await
    }

    /// The events that nobody has taken.
    pub fn untaken(&self) -> Vec<Event> {
        self.shared.lock().inbox().clone()
    }

    /// Changes the state, and wakes the task to send what that has queued.
    fn act<T>(&self, act: impl FnOnce(&mut State, Instant) -> T) -> T {
        let outcome = act(&mut self.shared.lock(), Instant::now());
        self.shared.work.notify_one();
        outcome
    }

    /// Waits until `ready` gives something, or the time is up.
    async fn wait<T>(
        &self,
        what: &str,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> io::Result<T> {
        // Subscribing before the first look ensures that no change is missed.
        let mut changed = self.shared.changed.subscribe();
        let deadline = Instant::now() + self.settings.timeout;
        while Instant::now() < deadline {
            if let Some(outcome) = ready(&mut self.shared.lock()) {
                return Ok(outcome);
            }
            // A burst of speech ends by silence, which wakes nobody, so the state is also polled.
            _ = tokio::time::timeout(Duration::from_millis(50), changed.changed()).await;
        }
        Err(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("{} waited in vain for {what}", self.id()),
        ))
    }
}

fn handle_datagram(state: &mut State, now: Instant, datagram: &Datagram) {
    if datagram.is_floor {
        return state.handle_floor(now, datagram.leg, datagram.from, &datagram.bytes);
    }
    state.handle_speech(now, datagram.leg);
    if let Some(rtp) = state.iwf1.rtp_leg(datagram.leg) {
        state.audio.record(now, &rtp, &datagram.bytes);
    }
}

/// The station's task: it sends what is queued, and then waits for the next input.
async fn run(
    shared: Arc<Shared>,
    mut sockets: Sockets,
    mut datagrams: audio::Inbox,
    [sent, received]: [Tap; 2],
) {
    let local = sockets.local_addr();
    loop {
        let (transmits, wake) = shared.lock().flush(Instant::now());
        for transmit in transmits {
            sent.copy(Protocol::Sip, local, transmit.to.address, &transmit.bytes);
            sockets.send(transmit);
        }
        shared.changed.send_replace(());
        tokio::select! {
            input = sockets.recv() => {
                if let sip_ua::Input::Message { source, bytes } = &input {
                    received.copy(Protocol::Sip, source.address, local, bytes);
                }
                shared.lock().handle_sip(Instant::now(), input);
            }
            Some(datagram) = datagrams.recv() => {
                let protocol = if datagram.is_floor { Protocol::Floor } else { Protocol::Rtp };
                received.copy(protocol, datagram.from, local, &datagram.bytes);
                handle_datagram(&mut shared.lock(), Instant::now(), &datagram);
            }
            () = wake_at(wake) => shared.lock().handle_timeout(Instant::now()),
            () = shared.work.notified() => {}
        }
    }
}
