//! The conversation with one chip.

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use iwf_telemetry::{Metric, Metrics};
use lmr_adapters::Codec;
use metrics::{Counter, Gauge};
use tokio::{net::UdpSocket, time::timeout};

use super::packet::{self, ChipRate, Control};
use crate::codec::Coded;

const UP: Metric = Metric { name: "iwf_ambeserver_up", help: "1 while the server's chip answers." };
const FAILURES: Metric = Metric {
    name: "iwf_ambeserver_failures_total",
    help: "Times that a working chip stopped answering or refused a command.",
};

/// A chip answers a frame within about 30 ms, and restarts within about as long.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_DATAGRAM: usize = 512;

/// One chip. It is down until [`Self::check`] has reset it, and again after [`Self::fail`].
pub(super) struct Channel {
    address: SocketAddr,
    /// `None` while the chip is down. Each attempt has a new port, which old answers cannot reach.
    socket: Option<UdpSocket>,
    /// The modes that the chip has taken, in the order in which they are to be set again.
    modes: VecDeque<Control>,
    /// Whether the log says that it is down.
    is_reported_down: bool,
    up: Gauge,
    failures: Counter,
}

impl Channel {
    pub(super) fn new(address: SocketAddr, metrics: &Metrics) -> Self {
        let labels = [("server", &*address.to_string())];
        let (up, failures) = (metrics.gauge(UP, &labels), metrics.counter(FAILURES, &labels));
        Self {
            address,
            socket: None,
            modes: VecDeque::new(),
            is_reported_down: false,
            up,
            failures,
        }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn is_up(&self) -> bool {
        self.socket.is_some()
    }

    /// Checks a chip that is up, and resets one that is down.
    pub(super) async fn check(&mut self) {
        let result = match self.is_up() {
            true => self.refresh().await,
            false => self.reset().await,
        };
        if let Err(error) = result {
            self.fail(&error);
        }
    }

    /// Sets the next of the modes again, which also shows that the chip answers. A chip that has
    /// lost power for a moment has taken its modes from its pins.
    async fn refresh(&mut self) -> io::Result<()> {
        let mode = self.modes.pop_front();
        self.modes.extend(mode);
        self.command(mode.unwrap_or(Control::Init)).await
    }

    /// Sets each mode. A program that emulates a chip may not know these commands, and is used all
    /// the same.
    async fn set_modes(&mut self, socket: &UdpSocket) -> io::Result<()> {
        self.modes.clear();
        for mode in Control::MODES {
            // The first datagram may have been lost.
            if command(socket, mode).await.is_ok() || command(socket, mode).await.is_ok() {
                self.modes.push_back(mode);
            } else {
                // A server that ignores this too is down, and has not merely ignored the mode.
                command(socket, Control::Init).await?;
                let mend = "if speech is distorted, turn companding and noise suppression off at the board";
                tracing::warn!(
                    server = %self.address,
                    ?mode,
                    mend,
                    "AMBEserver does not take a mode"
                );
            }
        }
        Ok(())
    }

    async fn reset(&mut self) -> io::Result<()> {
        let socket = match self.address {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
        };
        socket.connect(self.address).await?;
        // A chip whose pins turn parity on ignores a packet without it.
        let ready = match command(&socket, Control::Reset).await {
            Ok(ready) => ready,
            Err(_) => command(&socket, Control::ResetWithParity).await?,
        };
        if packet::has_parity(&ready) {
            command(&socket, Control::ParityOff).await?;
        }
        self.set_modes(&socket).await?;
        tracing::info!(server = %self.address, "AMBEserver is up");
        (self.socket, self.is_reported_down) = (Some(socket), false);
        self.up.set(1);
        Ok(())
    }

    /// Takes the chip out of service until it has been reset.
    pub(super) fn fail(&mut self, error: &io::Error) {
        if self.socket.take().is_some() {
            self.failures.increment(1);
        }
        self.up.set(0);
        if !std::mem::replace(&mut self.is_reported_down, true) {
            tracing::warn!(server = %self.address, %error, "AMBEserver is down");
        }
    }

    /// Makes the chip ready for a new stream.
    pub(super) async fn prepare(&self, codec: Codec) -> io::Result<()> {
        let rate = ChipRate::of(codec).ok_or(io::ErrorKind::Unsupported)?;
        self.command(Control::Rate(rate)).await?;
        self.command(Control::Init).await
    }

    async fn command(&self, control: Control) -> io::Result<()> {
        command(self.socket()?, control).await.map(drop)
    }

    pub(super) async fn send(&self, codec: Codec, frame: &Coded) -> io::Result<()> {
        self.socket()?.send(&packet::request(codec, frame)).await.map(drop)
    }

    pub(super) async fn receive(&self, codec: Codec) -> io::Result<Coded> {
        receive(self.socket()?, |datagram| packet::answer(codec, datagram)).await
    }

    fn socket(&self) -> io::Result<&UdpSocket> {
        self.socket.as_ref().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.up.set(0);
    }
}

/// Returns the chip's answer, if that says that it obeyed.
async fn command(socket: &UdpSocket, control: Control) -> io::Result<Vec<u8>> {
    socket.send(&control.encode()).await?;
    let read = |datagram: &[u8]| Some((control.outcome(datagram)?, datagram.to_vec()));
    match timeout(ANSWER_TIMEOUT, receive(socket, read)).await?? {
        (true, answer) => Ok(answer),
        (false, _) => Err(io::Error::other(format!("the chip refused {control:?}"))),
    }
}

/// The next datagram that `read` understands.
async fn receive<T>(socket: &UdpSocket, read: impl Fn(&[u8]) -> Option<T>) -> io::Result<T> {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        let len = socket.recv(&mut buffer).await?;
        if let Some(answer) = read(&buffer[..len]) {
            return Ok(answer);
        }
    }
}
