//! A simulated DMR repeater, with the radios around it. It deals in coded frames.

mod listener;
mod talk;

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use iwf_telemetry::Tap;
pub use lmr_adapters::dmr_homebrew::Slot;
use lmr_adapters::{
    Frame, Position, RadioId, Talkgroup,
    dmr_homebrew::{
        BURST_INTERVAL, RepeaterId, Slots,
        air::{Call, Csbk},
        packet::{Config, Dmrd, Packet, login_hash},
        writer::StreamWriter,
    },
};
use tokio::{
    sync::{Mutex, mpsc, watch},
    task::JoinSet,
    time,
};

use self::listener::Listener;
pub use self::{
    listener::{Signal, Transmission},
    talk::Talk,
};
use super::site_socket::Port;

const LOGIN_ATTEMPTS: usize = 10;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// Transmissions and signals that nobody has fetched. More are discarded.
const BACKLOG: usize = 256;

/// How a [`Repeater`] logs in.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RepeaterSettings {
    /// The gateway's `listen`, on loopback.
    pub master: SocketAddr,
    /// The repeater's ID.
    pub id: u32,
    /// The gateway's `password`.
    pub password: String,
    /// The timeslot of its radios. Default: 2.
    pub slot: Slot,
    /// Default: 1.
    pub colour_code: u8,
    /// Where it says it stands. Default: nowhere.
    pub position: Option<Position>,
}

impl RepeaterSettings {
    /// A repeater on the defaults.
    pub fn new(master: SocketAddr, id: u32, password: impl Into<String>) -> Self {
        Self {
            master,
            id,
            password: password.into(),
            slot: Slot::Two,
            colour_code: 1,
            position: None,
        }
    }
}

/// A repeater that stays logged in, and logs in again if the gateway forgets it. Dropping it sends
/// no logout, like a power failure.
#[derive(Debug)]
pub struct Repeater {
    site: Arc<Site>,
    answering: watch::Sender<BTreeSet<RadioId>>,
    transmissions: Mutex<mpsc::Receiver<Transmission>>,
    signals: Mutex<mpsc::Receiver<Signal>>,
    listener: JoinSet<io::Result<()>>,
}

impl Repeater {
    /// Fails with `PermissionDenied` if the gateway refuses, and `TimedOut` if it is not there.
    pub async fn log_in(settings: RepeaterSettings, tap: Tap) -> io::Result<Self> {
        let loopback: IpAddr = match settings.master {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        let port = Port::bind((loopback, 0).into(), settings.master, tap).await?;
        let site = Arc::new(Site { port, settings });
        let mut outcome = site.log_in().await;
        for _ in 1..LOGIN_ATTEMPTS {
            if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                outcome = site.log_in().await;
            }
        }
        outcome?;
        let (answering, radios) = watch::channel(BTreeSet::new());
        let (heard, transmissions) = mpsc::channel(BACKLOG);
        let (signalled, signals) = mpsc::channel(BACKLOG);
        let mut listener = JoinSet::new();
        listener.spawn(Listener::new(site.clone(), radios, heard, signalled).run());
        let (transmissions, signals) = (Mutex::new(transmissions), Mutex::new(signals));
        Ok(Self { site, answering, transmissions, signals, listener })
    }

    /// The address of its socket.
    pub fn local_addr(&self) -> SocketAddr {
        self.site.port.local
    }

    /// A radio transmits AMBE+2 `frames` in real time. Silence fills the last burst.
    pub async fn talk(&self, talk: &Talk, frames: &[Frame]) -> io::Result<()> {
        self.site.play(talk.packets(&self.site, frames)).await
    }

    /// Radio `from` sends a call alert to the ID `to`.
    pub async fn call_alert(&self, from: u32, to: u32) -> io::Result<()> {
        self.signal(Csbk::CallAlert { from: RadioId(from), to: RadioId(to) }).await
    }

    /// Radio `from` checks whether the ID `to` is there.
    pub async fn radio_check(&self, from: u32, to: u32) -> io::Result<()> {
        self.signal(Csbk::RadioCheck { from: RadioId(from), to: RadioId(to) }).await
    }

    /// Radio `from` asks whether the ID `to` would take a private call.
    pub async fn call_request(&self, from: u32, to: u32) -> io::Result<()> {
        self.signal(Csbk::CallRequest { from: RadioId(from), to: RadioId(to) }).await
    }

    /// The emergency button of `radio` is pressed.
    pub async fn emergency_alarm(&self, radio: u32, talkgroup: u32) -> io::Result<()> {
        self.signal(Csbk::EmergencyAlarm { from: RadioId(radio), to: Talkgroup(talkgroup) }).await
    }

    /// From now on these radios, and no others, answer call alerts, radio checks and call requests
    /// here.
    pub fn acknowledge_alerts_for(&self, radios: impl IntoIterator<Item = u32>) {
        self.answering.send_replace(radios.into_iter().map(RadioId).collect());
    }

    /// Waits for the end of the next transmission from the gateway.
    pub async fn next_transmission(&self) -> Option<Transmission> {
        self.transmissions.lock().await.recv().await
    }

    /// Waits for the next call alert or acknowledgement from the gateway.
    pub async fn next_signal(&self) -> Option<Signal> {
        self.signals.lock().await.recv().await
    }

    /// Logs out, as a repeater that is shut down properly does.
    pub async fn log_out(mut self) -> io::Result<()> {
        self.listener.shutdown().await;
        self.site.send(&Packet::Logout(self.site.id())).await
    }

    /// Sends a control block behind two preambles.
    async fn signal(&self, csbk: Csbk) -> io::Result<()> {
        let mut writer = self.site.signal_stream(&csbk, self.site.settings.slot);
        let train = [csbk.preamble(2), csbk.preamble(1), csbk];
        self.site.play(train.iter().map(|block| Some(writer.csbk(block))).collect()).await
    }
}

/// What the repeater and its listener share.
#[derive(Debug)]
struct Site {
    port: Port,
    settings: RepeaterSettings,
}

impl Site {
    fn id(&self) -> RepeaterId {
        RepeaterId(self.settings.id)
    }

    fn stream(&self, call: Call, slot: Slot) -> StreamWriter {
        StreamWriter::new(call, slot, self.settings.colour_code, rand::random())
    }

    fn signal_stream(&self, csbk: &Csbk, slot: Slot) -> StreamWriter {
        let (source, destination) = csbk.addresses();
        self.stream(Call::new(source, destination), slot)
    }

    async fn send(&self, packet: &Packet) -> io::Result<()> {
        self.port.send(&packet.encode()).await
    }

    /// Sends one burst in each timeslot. `None` is one that gets lost.
    async fn play(&self, bursts: Vec<Option<Dmrd>>) -> io::Result<()> {
        let mut beat = time::interval(BURST_INTERVAL);
        for burst in bursts {
            beat.tick().await;
            if let Some(dmrd) = burst {
                self.send(&Packet::Data(self.id(), dmrd)).await?;
            }
        }
        Ok(())
    }

    async fn log_in(&self) -> io::Result<()> {
        let RepeaterSettings { ref password, colour_code, position, .. } = self.settings;
        let salt = self.ask(&Packet::Login(self.id())).await?;
        self.ask(&Packet::Key(self.id(), login_hash(salt, password))).await?;
        let config = Config { callsign: "SIM".into(), colour_code, position, slots: Slots::Both };
        self.ask(&Packet::Config(self.id(), config)).await.map(drop)
    }

    /// Sends a step of the login, and gives the value in its acknowledgement.
    async fn ask(&self, packet: &Packet) -> io::Result<u32> {
        self.send(packet).await?;
        let deadline = time::Instant::now() + ANSWER_TIMEOUT;
        loop {
            match Packet::parse(&time::timeout_at(deadline, self.port.receive()).await??) {
                Some(Packet::Ack(value)) => return Ok(value),
                Some(Packet::Nak(_)) => return Err(io::ErrorKind::PermissionDenied.into()),
                other => {
                    tracing::trace!(is_readable = other.is_some(), "no answer to the login yet")
                }
            }
        }
    }
}
