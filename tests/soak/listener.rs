//! What a phone or a radio site plays: packets in their order, after a delay. One that comes after
//! its turn is lost if later ones were there to be played. If none was, the listener has run dry:
//! it plays a gap, and goes on from that packet with a longer delay.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use iwf_tests::sim::{Packet, Protocol, Tap, speech::from_frames, station::Heard};
use lmr_adapters::{
    Codec, Frame,
    dmr_homebrew::{
        BURST_INTERVAL,
        packet::{
            BurstKind, {self as dmr},
        },
    },
    usrp::packet as usrp,
};
use rtp_types::RtpPacket;
use tokio::sync::{Mutex, mpsc};

/// From the arrival of a burst's first packet to its playing.
pub const PLAYOUT_DELAY: Duration = Duration::from_millis(240);
/// The most by which gaps may add to that. Speech that is later still is lost.
const MAX_ADDED_DELAY: Duration = Duration::from_secs(1);
const FRAME: Duration = Duration::from_millis(20);
/// A bandwidth-efficient AMR-WB payload of one SPEECH_LOST frame (RFC 4867 4.3.2).
const SPEECH_LOST: [u8; 2] = [0xF7, 0x40];
const QUEUE: usize = 8192;

struct Arrival<T> {
    time: SystemTime,
    stream: u32,
    /// Its place in the stream, counted in packets from anywhere.
    place: i64,
    content: T,
}

pub struct Listener(Mutex<mpsc::Receiver<Packet>>);

impl Listener {
    pub fn new() -> (Tap, Self) {
        let (tap, packets) = Tap::new(QUEUE);
        (tap, Self(packets.into()))
    }

    /// Takes what has passed the tap so far.
    pub async fn take(&self) -> Vec<Packet> {
        let mut packets = self.0.lock().await;
        std::iter::from_fn(|| packets.try_recv().ok()).collect()
    }
}

/// `like` gives the format.
pub fn at_client(packets: &[Packet], mut like: Heard) -> Vec<i16> {
    let mut first = None;
    let arrivals = packets.iter().filter(|p| p.protocol == Protocol::Rtp).filter_map(|packet| {
        let rtp = RtpPacket::parse(&packet.bytes).ok()?;
        let ticks = rtp.timestamp().wrapping_sub(*first.get_or_insert(rtp.timestamp())) as i32;
        let (place, content) = (i64::from(ticks).div_euclid(320), rtp.payload().to_vec());
        Some(Arrival { time: packet.time, stream: rtp.ssrc(), place, content })
    });
    let payloads = play(arrivals, FRAME).into_iter();
    like.payloads = payloads.map(|payload| payload.unwrap_or(SPEECH_LOST.into())).collect();
    like.samples()
}

pub fn at_repeater(packets: &[Packet], site: SocketAddr) -> Vec<i16> {
    let mut places = BTreeMap::<u32, i64>::new();
    let arrivals = packets.iter().filter(|packet| packet.to == site).filter_map(|packet| {
        let dmr::Packet::Data(_, dmrd) = dmr::Packet::parse(&packet.bytes)? else { return None };
        let place = places.entry(dmrd.stream).or_insert(dmrd.sequence.into());
        *place += i64::from(dmrd.sequence.wrapping_sub(*place as u8) as i8);
        matches!(dmrd.kind, BurstKind::Voice(_)).then(|| Arrival {
            time: packet.time,
            stream: dmrd.stream,
            place: *place,
            content: Vec::from_iter(dmrd.burst.frames()),
        })
    });
    let lost = || vec![Frame::lost(Codec::AmbePlus2); 3];
    let bursts = play(arrivals, BURST_INTERVAL).into_iter();
    from_frames(&bursts.flat_map(|burst| burst.unwrap_or_else(lost)).collect::<Vec<_>>()).unwrap()
}

pub fn at_channel(packets: &[Packet], site: SocketAddr) -> Vec<i16> {
    let inbound = packets.iter().filter(|packet| packet.to == site);
    let parsed: Vec<_> =
        inbound.filter_map(|p| Some((p.time, usrp::Packet::parse(&p.bytes)?))).collect();
    let unkeys = parsed.iter().filter(|(_, packet)| packet.body == usrp::Body::Unkey);
    let unkeys: Vec<_> = unkeys.map(|(_, packet)| packet.sequence).collect();
    let arrivals = parsed.iter().filter_map(|&(time, usrp::Packet { sequence, body })| {
        let usrp::Body::Voice(samples) = body else { return None };
        let stream = unkeys.iter().filter(|&&unkey| unkey < sequence).count() as u32;
        let content = Frame::new(Codec::Pcm, samples.to_vec());
        Some(Arrival { time, stream, place: sequence.into(), content })
    });
    let frames = play(arrivals, FRAME).into_iter();
    from_frames(&frames.map(|frame| frame.unwrap_or(Frame::lost(Codec::Pcm))).collect::<Vec<_>>())
        .unwrap()
}

/// Gives what is played in each turn, with `None` where there is nothing.
///
/// Only the longest stream is played, so a burst that was split scores badly.
fn play<T>(arrivals: impl Iterator<Item = Arrival<T>>, interval: Duration) -> Vec<Option<T>> {
    let mut streams = BTreeMap::<_, Vec<_>>::new();
    for arrival in arrivals {
        streams.entry(arrival.stream).or_default().push(arrival);
    }
    let Some(stream) = streams.into_values().max_by_key(Vec::len) else { return Vec::new() };
    let (start, first) = (stream[0].time, stream[0].place);
    // Each packet that is played, after a gap of so many turns.
    let mut places = BTreeMap::new();
    let (turn, mut added) = (interval.as_secs_f64(), Duration::ZERO);
    for Arrival { time, place, content, .. } in stream {
        let offset = (place - first) as f64 * turn;
        let waited = time.duration_since(start).unwrap_or_default().as_secs_f64();
        let turns_late = (waited - offset - (PLAYOUT_DELAY + added).as_secs_f64()) / turn;
        let is_newest = places.keys().next_back().is_none_or(|&newest| place > newest);
        let gap = turns_late.ceil().max(0.0) as u32;
        let may_wait = is_newest && added + interval * gap <= MAX_ADDED_DELAY;
        // No burst lasts a minute, so such a number is not one of this burst.
        if (gap == 0 || may_wait) && offset < 60.0 {
            added += interval * gap;
            places.entry(place).or_insert((gap, content));
        }
    }
    let mut played = Vec::new();
    for place in *places.keys().next().unwrap()..=*places.keys().next_back().unwrap() {
        let (gap, content) = places.remove(&place).unzip();
        played.extend((0..gap.unwrap_or(0)).map(|_| None));
        played.push(content);
    }
    played
}
