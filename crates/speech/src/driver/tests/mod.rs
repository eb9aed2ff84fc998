//! The media plane on loopback sockets.

mod hardware;
mod sockets;

use std::{
    net::{IpAddr, Ipv4Addr},
    ops::RangeInclusive,
    time::Duration,
};

use lmr_adapters::{ChannelId, Codec, RadioId, StreamId, Talker};
use mcptt_core::CallId;
use tokio::time::{sleep, timeout};

use super::*;
use crate::{
    bridge::tests::metric,
    plan::{RadioSink, RadioStream, Route},
};

const TIMEOUT: Duration = Duration::from_secs(30);
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Below the ephemeral ports. Tests that share it skip each other's.
const PORTS: RangeInclusive<u16> = 21_000..=21_999;
const ANALOG: LmrId = LmrId(0);

struct Node {
    plane: MediaPlane,
    events: mpsc::Receiver<MediaEvent>,
    metrics: Metrics,
}

/// The adapter of an LMR system.
struct Radios {
    commands: mpsc::Receiver<Command>,
    _sender: mpsc::Sender<Command>,
}

impl Node {
    fn new(address: IpAddr, ports: RangeInclusive<u16>, tap: Tap) -> Self {
        let (settings, metrics) =
            (Settings { address, ports, ..Settings::default() }, Metrics::default());
        let (plane, events) = MediaPlane::new(settings, metrics.clone(), tap).unwrap();
        Self { plane, events, metrics }
    }

    fn add(&mut self, lmr: LmrId, codec: Codec, vocoder: Vocoder, capacity: usize) -> Radios {
        let (sender, commands) = mpsc::channel(capacity);
        let speech = LmrSpeech { codec, vocoder, gain_to_radios_db: 0.0, gain_from_radios_db: 0.0 };
        self.plane.add_lmr(lmr, "test", speech, sender.clone());
        Radios { commands, _sender: sender }
    }

    /// Plays all of a radio's `frames` to the systems `to`, in the call `call`.
    fn play(&mut self, call: u64, from: LmrId, frames: &[Frame], to: &[LmrId]) -> Feed {
        let stream = Feed::Main(RadioStream { lmr: from, id: StreamId(call) });
        let (sender, queue) = mpsc::channel(frames.len());
        for frame in frames {
            sender.try_send(frame.clone()).unwrap();
        }
        self.plane.offer_feed(stream, queue);
        let sink = |&lmr| RadioSink {
            lmr,
            channel: ChannelId(call << 8 | u64::from(lmr.0)),
            talker: Talker::new(RadioId(1)),
        };
        let route = Route {
            source: Source::Radio(stream),
            ssrc: None,
            legs: Vec::new(),
            radios: to.iter().map(sink).collect(),
        };
        self.plane
            .apply(BridgeId::Call(CallId(call)), Plan { legs: Vec::new(), routes: vec![route] });
        stream
    }

    async fn event(&mut self, wanted: MediaEvent) {
        while soon(self.events.recv()).await.unwrap() != wanted {}
    }

    async fn reaches(&self, series: &str, value: f64) {
        soon(async {
            while metric(&self.metrics, series) != value {
                sleep(Duration::from_millis(5)).await;
            }
        })
        .await;
    }
}

impl Radios {
    async fn transmission(&mut self) -> Vec<Frame> {
        assert!(matches!(soon(self.commands.recv()).await, Some(Command::Start(..))));
        let mut frames = Vec::new();
        loop {
            match soon(self.commands.recv()).await.unwrap() {
                Command::Frame(_, frame) => frames.push(frame),
                Command::End(_) => return frames,
                other => panic!("{other:?}"),
            }
        }
    }
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(TIMEOUT, future).await.expect("it never happened")
}

/// Loud frames of PCM, each different.
fn ramp(frames: u8) -> Vec<Frame> {
    (0..frames).map(|n| Frame::new(Codec::Pcm, [n, 0x10].repeat(160))).collect()
}
