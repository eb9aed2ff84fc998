//! Bridges in virtual time. Every time is in milliseconds from the start.

mod copies;
mod declared_codecs;
mod floor_changes;
mod from_radios;
mod outside;
mod ptime;
mod reception;
mod relay;
mod rtcp;
mod to_radios;
#[cfg(feature = "soft-vocoder")]
mod vocoders;

use std::{
    net::Ipv4Addr,
    time::{Duration, SystemTime},
};

use iwf_telemetry::Metrics;
use lmr_adapters::{RadioId, StreamId, Talker};
use lmr_sim::speech::{ALIKE, Clip, from_frames, likeness, narrowed, to_frames};
use mcptt_core::{
    CallId,
    media::{AmrWbParameters, SpeechCodec, SpeechFormat},
};
use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::{fuzz::NoChips, *};
use crate::{
    codec::{Coding, Decoder, Encoder, NARROW, payload},
    plan::{RadioSink, RadioStream, Rtcp, RtpLeg, Source, Vocoder},
};

const ANALOG: LmrId = LmrId(0);
const DMR: LmrId = LmrId(1);
const P25: LmrId = LmrId(2);
/// Analog, with 6 dB of gain towards radios and -6 dB from them.
const LOUD: LmrId = LmrId(3);
const PCMU: SpeechCodec = SpeechCodec::Pcmu;

fn amr(octet_align: bool, mode_set: Option<u16>) -> SpeechCodec {
    let mut parameters = AmrWbParameters::default();
    (parameters.octet_align, parameters.mode_set) = (octet_align, mode_set);
    SpeechCodec::AmrWb(parameters)
}

fn party(leg: u64) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 5000 + leg as u16).into()
}

fn payload_type(codec: SpeechCodec) -> u8 {
    match codec {
        SpeechCodec::Pcmu => 0,
        SpeechCodec::Pcma => 8,
        _ => 97,
    }
}

fn leg(id: u64, codec: SpeechCodec) -> RtpLeg {
    let send = SpeechFormat { payload_type: payload_type(codec), codec };
    let (remote, ptime) = (Some(party(id)), Duration::from_millis(20));
    RtpLeg {
        leg: LegId(id),
        remote,
        source: remote,
        rtcp: Rtcp::Off,
        floor: None,
        send,
        receive: vec![send],
        ptime,
        encrypted: false,
    }
}

fn sink(lmr: LmrId) -> RadioSink {
    RadioSink { lmr, channel: ChannelId(lmr.0.into()), talker: Talker::new(RadioId(1)) }
}

fn route(source: Source, legs: &[u64], radios: &[LmrId]) -> plan::Route {
    let (legs, radios) = (legs.iter().copied().map(LegId), radios.iter().copied().map(sink));
    plan::Route { source, ssrc: None, legs: legs.collect(), radios: radios.collect() }
}

fn from_leg(id: u64) -> Source {
    Source::Leg(LegId(id))
}

fn stream(lmr: LmrId) -> Feed {
    Feed::Main(RadioStream { lmr, id: StreamId(1) })
}

/// An RTP packet, and when it is sent.
#[derive(Debug, Clone, PartialEq)]
struct Rtp {
    at: u64,
    payload_type: u8,
    marker: bool,
    sequence: u16,
    timestamp: u32,
    ssrc: u32,
    payload: Vec<u8>,
}

impl Rtp {
    fn bytes(&self) -> Bytes {
        let header = RtpPacketBuilder::<_, &[u8]>::new()
            .payload_type(self.payload_type)
            .marker_bit(self.marker);
        let header =
            header.sequence_number(self.sequence).timestamp(self.timestamp).ssrc(self.ssrc);
        header.payload(&self.payload[..]).write_vec().unwrap().into()
    }
}

/// Payloads of `ptime` each, in real time from `start`. Both counters wrap on the way.
fn packetise(
    codec: SpeechCodec,
    start: u64,
    ptime: u64,
    payloads: impl Iterator<Item = Vec<u8>>,
) -> Vec<Rtp> {
    let packet = |(n, payload): (u64, _)| Rtp {
        at: start + n * ptime,
        payload_type: payload_type(codec),
        marker: n == 0,
        sequence: (n as u16).wrapping_sub(20),
        timestamp: ((n * ptime) as u32 * (codec.clock_rate() / 1000)).wrapping_sub(8000),
        ssrc: 7,
        payload,
    };
    (0..).zip(payloads).map(packet).collect()
}

fn encode(codec: SpeechCodec, wide: &[i16]) -> Vec<Coded> {
    let coding = Coding::from(codec);
    let pcm = if coding.sample_rate() == 16_000 { wide.to_vec() } else { narrowed(wide) };
    let mut encoder = Encoder::new(coding).unwrap();
    pcm.chunks_exact(coding.samples()).map(|pcm| encoder.encode(pcm)).collect()
}

fn talk(codec: SpeechCodec, wide: &[i16], start: u64, frames_per_packet: usize) -> Vec<Rtp> {
    let frames = encode(codec, wide);
    let payloads =
        frames.chunks(frames_per_packet).map(|frames| payload::pack(codec, frames).unwrap());
    packetise(codec, start, 20 * frames_per_packet as u64, payloads)
}

/// G.711 in which each frame is loud, and can be told from every other by [`numbers`].
fn count(numbers: std::ops::Range<u8>, start: u64) -> Vec<Rtp> {
    packetise(PCMU, start, 20, numbers.map(|number| vec![number; NARROW]))
}

/// The frames of [`count`] among `frames`. Concealment fades, and so is left out.
fn numbers(frames: &[Frame]) -> Vec<u8> {
    let number = |frame: &Frame| {
        let codes = payload::pack(PCMU, &[frame.clone().into()]).unwrap();
        let last = codes[NARROW - 1];
        (last < 0x7F && codes[40..].iter().all(|&code| code == last)).then_some(last)
    };
    frames.iter().filter_map(number).collect()
}

/// What a client plays if it takes packets as they come, at 8 kHz.
fn listen(codec: SpeechCodec, packets: &[Rtp]) -> Vec<i16> {
    let mut decoder = Decoder::new(codec.into()).unwrap();
    let frames = packets.iter().flat_map(|packet| payload::unpack(codec, &packet.payload).unwrap());
    let pcm: Vec<_> = frames.flat_map(|frame| decoder.decode(&frame)).collect();
    if Coding::from(codec).sample_rate() == 16_000 { narrowed(&pcm) } else { pcm }
}

#[track_caller]
fn assert_heard(clip: Clip, heard: &[i16], least: f32) {
    let other = if clip == Clip::Harbour { Clip::Engine } else { Clip::Harbour };
    let (score, control) = (likeness(&clip.narrow(), heard), likeness(&other.narrow(), heard));
    assert!(score >= least && control < ALIKE - 0.2, "{score}, and {control} for other speech");
}

#[derive(Debug)]
struct Transmission {
    talker: Talker,
    times: Vec<u64>,
    frames: Vec<Frame>,
    end: Option<u64>,
}

impl Transmission {
    fn is_even(&self) -> bool {
        // The script steps in whole milliseconds, and a frame need not be a whole number of them.
        let frame = self.frames[0].codec().frame_duration();
        let due = |n| self.times[0] + (frame * n).as_micros().div_ceil(1_000) as u64;
        (0..).zip(&self.times).all(|(n, &time)| time == due(n))
    }

    fn pcm(&self) -> Vec<i16> {
        from_frames(&self.frames).unwrap()
    }
}

#[derive(Clone)]
enum Input {
    Plan(Plan),
    Rtp(LegId, SocketAddr, Bytes),
    Rtcp(LegId, SocketAddr, Vec<u8>),
    Radio(Feed, Option<Frame>),
}

/// What will happen to a bridge.
#[derive(Default)]
struct Script {
    settings: Settings,
    legs: Vec<RtpLeg>,
    inputs: Vec<(u64, Input)>,
    /// RTP waits for the next timeout while the bridge allows it.
    lazy: bool,
    /// LMR systems beyond the four that are always there.
    systems: Vec<(LmrId, Codec)>,
    /// It runs at least this long.
    end: u64,
}

impl Script {
    fn new(legs: impl IntoIterator<Item = RtpLeg>) -> Self {
        Self { legs: legs.into_iter().collect(), ..Self::default() }
    }

    fn plan(mut self, at: u64, routes: impl IntoIterator<Item = plan::Route>) -> Self {
        let plan = Plan { legs: self.legs.clone(), routes: routes.into_iter().collect() };
        self.inputs.push((at, Input::Plan(plan)));
        self
    }

    fn rtp(self, leg: u64, packets: &[Rtp]) -> Self {
        self.rtp_from(leg, party(leg), packets)
    }

    fn rtp_from(mut self, leg: u64, from: SocketAddr, packets: &[Rtp]) -> Self {
        self.inputs.extend(packets.iter().map(|p| (p.at, Input::Rtp(LegId(leg), from, p.bytes()))));
        self
    }

    /// A radio keys up at 0 and sends three frames at a time, which wait until `granted`.
    fn radio(mut self, lmr: LmrId, frames: &[Frame], granted: u64) -> Self {
        for (n, frame) in (0..).zip(frames.iter().cloned().map(Some).chain([None])) {
            self.inputs.push((granted.max(n / 3 * 60), Input::Radio(stream(lmr), frame)));
        }
        self
    }

    /// Runs until the bridge has nothing left to do but RTCP.
    fn run(mut self) -> Outcome {
        let system = |codec, gain: f32| LmrSpeech {
            codec,
            vocoder: if Coding::from(codec).needs_vocoder() {
                Vocoder::Software
            } else {
                Vocoder::None
            },
            gain_to_radios_db: gain,
            gain_from_radios_db: -gain,
        };
        let mut systems = BTreeMap::from([
            (ANALOG, system(Codec::Pcm, 0.0)),
            (DMR, system(Codec::AmbePlus2, 0.0)),
            (P25, system(Codec::Imbe, 0.0)),
            (LOUD, system(Codec::Pcm, 6.0)),
        ]);
        systems.extend(self.systems.iter().map(|&(lmr, codec)| (lmr, system(codec, 0.0))));
        let systems = Arc::new(systems);
        let mut outcome = Outcome::default();
        let meters = Meters::new(&outcome.metrics);
        let start = Instant::now();
        let (chips, ntp) = (Box::new(NoChips), NtpClock::new(start, SystemTime::UNIX_EPOCH));
        let env = Arc::new(Environment { settings: self.settings, meters, chips, ntp });
        let mut bridge = Bridge::new(start, BridgeId::Call(CallId(1)), env, 1);
        self.inputs.sort_by_key(|(at, _)| *at);
        let mut inputs = self.inputs.into_iter().peekable();
        for at in 0..120_000 {
            let now = start + Duration::from_millis(at);
            if self.lazy && bridge.only_buffers() && bridge.poll_timeout() > Some(now) {
                continue;
            }
            while let Some((due, input)) = inputs.next_if(|(due, _)| *due <= at) {
                let now = start + Duration::from_millis(due);
                match input {
                    Input::Plan(plan) => bridge.handle_plan(now, plan, systems.clone()),
                    Input::Rtp(leg, from, bytes) => bridge.handle_rtp(now, leg, from, bytes),
                    Input::Rtcp(leg, from, bytes) => bridge.handle_rtcp(now, leg, from, &bytes),
                    Input::Radio(stream, frame) => bridge.handle_radio(now, stream, frame),
                }
            }
            bridge.handle_timeout(now);
            outcome.outputs.extend(std::iter::from_fn(|| bridge.poll_output()).map(|o| (at, o)));
            if at == 500 {
                outcome.transcoders = outcome.metric("iwf_transcoders_active");
            }
            if at >= self.end
                && inputs.peek().is_none()
                && bridge.cx.timers.next_deadline().is_none()
            {
                assert_eq!(outcome.metric("iwf_transcoders_active"), 0.0);
                return outcome;
            }
        }
        panic!("the bridge never came to rest");
    }
}

#[derive(Default)]
struct Outcome {
    outputs: Vec<(u64, Output)>,
    metrics: Metrics,
    /// At 500 ms.
    transcoders: f64,
}

pub(crate) fn metric(metrics: &Metrics, series: &str) -> f64 {
    let text = metrics.render();
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series}")).parse().unwrap()
}

impl Outcome {
    fn metric(&self, series: &str) -> f64 {
        metric(&self.metrics, series)
    }

    fn dropped(&self, cause: &str) -> usize {
        self.metric(&format!("iwf_media_dropped_total{{cause=\"{cause}\"}}")) as usize
    }

    fn datagrams(&self, id: u64) -> impl Iterator<Item = (u64, SocketAddr, &Bytes)> {
        self.outputs.iter().filter_map(move |(at, output)| match output {
            Output::Rtp { leg, to, packet } if leg.0 == id => Some((*at, *to, packet)),
            _ => None,
        })
    }

    fn packets(&self, id: u64) -> Vec<Rtp> {
        let parse = |(at, to, packet): (_, _, &Bytes)| {
            assert_eq!(to, party(id));
            let rtp = RtpPacket::parse(packet).unwrap();
            Rtp {
                at,
                payload_type: rtp.payload_type(),
                marker: rtp.marker_bit(),
                sequence: rtp.sequence_number(),
                timestamp: rtp.timestamp(),
                ssrc: rtp.ssrc(),
                payload: rtp.payload().to_vec(),
            }
        };
        self.datagrams(id).map(parse).collect()
    }

    /// Each was started, and ended before the next.
    fn transmissions(&self, system: LmrId) -> Vec<Transmission> {
        let mut all: Vec<Transmission> = Vec::new();
        for (at, output) in &self.outputs {
            let open = all.last_mut().filter(|last| last.end.is_none());
            match (output, open) {
                (Output::Radio(lmr, _), _) if *lmr != system => {}
                (Output::Radio(_, Command::Start(_, talker)), None) => {
                    all.push(Transmission {
                        talker: talker.clone(),
                        times: vec![],
                        frames: vec![],
                        end: None,
                    });
                }
                (Output::Radio(_, Command::Frame(_, frame)), Some(open)) => {
                    open.times.push(*at);
                    open.frames.push(frame.clone());
                }
                (Output::Radio(_, Command::End(_)), Some(open)) => open.end = Some(*at),
                (Output::Radio(_, command), _) => panic!("{command:?} out of turn at {at}"),
                _ => {}
            }
        }
        assert!(all.iter().all(|transmission| transmission.end.is_some()));
        all
    }

    #[track_caller]
    fn transmission(&self, system: LmrId) -> Transmission {
        let mut all = self.transmissions(system);
        assert_eq!(all.len(), 1);
        all.remove(0)
    }

    fn times_of(&self, event: MediaEvent) -> Vec<u64> {
        let event = Output::Event(event);
        self.outputs.iter().filter(|(_, output)| *output == event).map(|(at, _)| *at).collect()
    }
}
