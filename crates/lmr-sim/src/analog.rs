//! A simulated analog channel behind USRP.

use std::{
    f32::consts::TAU,
    io, mem,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use iwf_telemetry::Tap;
use lmr_adapters::{
    Codec,
    usrp::{
        dtmf,
        packet::{Body, Packet},
    },
};
use tokio::{
    sync::{Mutex, mpsc},
    task::JoinSet,
    time,
};

use super::site_socket::Port;

/// How long a key is held, and the pause after it.
const KEY_PRESS: Duration = Duration::from_millis(100);
const STREAM_TIMEOUT: Duration = Duration::from_secs(3);
/// Transmissions that nobody has fetched. More are discarded.
const BACKLOG: usize = 256;

/// What the gateway sent between keying and unkeying.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Transmission {
    /// The audio, at 8 kHz.
    pub samples: Vec<i16>,
    /// When each frame of 160 samples came.
    pub arrivals: Vec<Instant>,
    /// It ended with an unkey packet, not by falling silent.
    pub unkeyed: bool,
    /// The ID and name of each talker that the gateway announced.
    pub talkers: Vec<(u32, String)>,
}

/// The far end of a gateway's `usrp` system.
#[derive(Debug)]
pub struct AnalogChannel {
    port: Arc<Port>,
    sequence: Mutex<u32>,
    transmissions: Mutex<mpsc::Receiver<Transmission>>,
    _listener: JoinSet<io::Result<()>>,
}

impl AnalogChannel {
    /// Listens on the gateway's `remote`, and sends to the gateway's `listen`.
    pub async fn bind(listen: SocketAddr, gateway: SocketAddr, tap: Tap) -> io::Result<Self> {
        let port = Arc::new(Port::bind(listen, gateway, tap).await?);
        let (heard, transmissions) = mpsc::channel(BACKLOG);
        let mut listener = JoinSet::new();
        listener.spawn(listen_to(port.clone(), heard));
        let (sequence, transmissions) = (Mutex::new(0), Mutex::new(transmissions));
        Ok(Self { port, sequence, transmissions, _listener: listener })
    }

    /// The address of its socket.
    pub fn local_addr(&self) -> SocketAddr {
        self.port.local
    }

    /// Keys, sends 8 kHz `samples` in real time, and unkeys. Drop the future to lose the unkey.
    pub async fn talk(&self, samples: &[i16]) -> io::Result<()> {
        let mut beat = time::interval(Codec::Pcm.frame_duration());
        for frame in samples.chunks(Codec::Pcm.frame_samples()) {
            let mut bytes: Vec<u8> = frame.iter().flat_map(|sample| sample.to_le_bytes()).collect();
            bytes.resize(Codec::Pcm.frame_len(), 0);
            beat.tick().await;
            self.send(Body::Voice(&bytes)).await?;
        }
        beat.tick().await;
        self.send(Body::Unkey).await
    }

    /// Dials `keys` as DTMF packets.
    pub async fn dtmf(&self, keys: &str) -> io::Result<()> {
        let mut beat = time::interval(KEY_PRESS);
        for key in keys.chars() {
            beat.tick().await;
            self.send(Body::Dtmf(key)).await?;
        }
        Ok(())
    }

    /// Dials `keys` in one packet, as DVSwitch's clients do.
    pub async fn dial_string(&self, keys: &str) -> io::Result<()> {
        self.send(Body::DialString(keys.as_bytes())).await
    }

    /// Dials `keys` as tones, in a transmission of their own.
    pub async fn dtmf_tones(&self, keys: &str) -> io::Result<()> {
        let len = KEY_PRESS.as_millis() as usize * 8;
        let mut samples = Vec::new();
        for key in keys.chars() {
            let tones = dtmf::frequencies(key).ok_or(io::ErrorKind::InvalidInput)?;
            samples.extend((0..len).map(|at| {
                let waves = tones.map(|hertz| 6000.0 * (TAU * hertz * at as f32 / 8000.0).sin());
                (waves[0] + waves[1]) as i16
            }));
            samples.resize(samples.len() + len, 0);
        }
        self.talk(&samples).await
    }

    /// Waits for the end of the next transmission from the gateway.
    pub async fn next_transmission(&self) -> Option<Transmission> {
        self.transmissions.lock().await.recv().await
    }

    async fn send(&self, body: Body<'_>) -> io::Result<()> {
        let mut sequence = self.sequence.lock().await;
        *sequence = sequence.wrapping_add(1);
        self.port.send(&Packet { sequence: *sequence, body }.encode()).await
    }
}

async fn listen_to(port: Arc<Port>, heard: mpsc::Sender<Transmission>) -> io::Result<()> {
    let mut current = Transmission::default();
    loop {
        if let Ok(datagram) = time::timeout(STREAM_TIMEOUT, port.receive()).await {
            match Packet::parse(&datagram?).map(|packet| packet.body) {
                Some(Body::Voice(bytes)) => {
                    let samples = bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes);
                    current.samples.extend(samples);
                    current.arrivals.push(Instant::now());
                    continue;
                }
                Some(Body::Talker { radio, name }) => {
                    current.talkers.push((radio.0, String::from_utf8_lossy(name).into_owned()));
                    continue;
                }
                Some(Body::Unkey) => current.unkeyed = true,
                Some(
                    Body::Dtmf(_) | Body::DialString(_) | Body::Information | Body::Unsupported,
                )
                | None => continue,
            }
        }
        // The transmission is over: it was unkeyed, or nothing came for `STREAM_TIMEOUT`.
        let over = mem::take(&mut current);
        if !over.samples.is_empty() {
            _ = heard.try_send(over);
        }
    }
}
