//! Turns the channel's packets, which come here in order, into speech and DTMF events.
//!
//! The first voice packet begins a transmission. An unkey packet ends it, and so does
//! `stream_timeout` without a packet.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use tracing::{debug, trace};

use super::{
    dtmf::{self, Detector},
    packet::{Body, Packet},
    reasons,
    settings::Settings,
};
use crate::{Codec, Destination, Event, Frame, KeyDownCause, KeyUp, StreamId, common::udp::Outbox};

/// A sequence number further than this from the last one means that the sender has restarted its
/// count.
const MAX_GAP: u32 = 25;
/// A key that comes both as a packet and as tones within this time was pressed once.
const SAME_PRESS: Duration = Duration::from_millis(300);
/// Packets that come back within this time of each other are counted as one echo.
const SAME_ECHO: Duration = Duration::from_secs(1);

/// A parsed packet that owns its contents, so that it can wait for earlier packets.
pub(super) struct Received {
    from: SocketAddr,
    sequence: u32,
    payload: Payload,
}

/// A [`Body`], reduced to what the receiver reads.
enum Payload {
    Voice(Vec<u8>),
    Dtmf(Vec<char>),
    Unkey,
    Information,
    Unsupported,
}

impl Received {
    pub(super) fn new(from: SocketAddr, packet: Packet<'_>) -> Self {
        let payload = match packet.body {
            Body::Voice(samples) => Payload::Voice(samples.to_vec()),
            Body::Dtmf(key) => Payload::Dtmf(vec![key]),
            Body::DialString(keys) => {
                Payload::Dtmf(keys.iter().copied().filter_map(dtmf::key).collect())
            }
            Body::Unkey => Payload::Unkey,
            Body::Talker { .. } | Body::Information => Payload::Information,
            Body::Unsupported => Payload::Unsupported,
        };
        Self { from, sequence: packet.sequence, payload }
    }
}

/// What is coming from the channel: at most one transmission at a time.
pub(super) struct Receiver {
    settings: Settings,
    stream: Option<Stream>,
    next_id: u64,
    /// The time and sequence number of the last packet. All types share one sequence.
    last: Option<(Instant, u32)>,
    /// The last key press, while it has come only as a packet or only as tones.
    press: Option<Press>,
    last_echo: Option<Instant>,
}

struct Stream {
    /// `None` once it has gone on for longer than `max_transmission`. It is then ignored until it
    /// ends.
    id: Option<StreamId>,
    started: Instant,
    last_packet: Instant,
    /// Samples that do not fill a frame yet. AllStarLink sends whatever Asterisk hands it.
    samples: BytesMut,
    detector: Detector,
    duplicate_counted: bool,
}

struct Press {
    key: char,
    as_tones: bool,
    last_seen: Instant,
}

impl Receiver {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, stream: None, next_id: 0, last: None, press: None, last_echo: None }
    }

    pub(super) fn handle_packet(&mut self, now: Instant, packet: Received, out: &mut Outbox) {
        let missing = self.check_sequence(now, packet.sequence);
        match (packet.payload, missing) {
            (Payload::Voice(samples), Some(missing)) => {
                self.handle_voice(now, missing, &samples, out)
            }
            (Payload::Dtmf(keys), Some(_)) => {
                for key in keys {
                    self.press(now, key, false, out);
                }
            }
            (Payload::Voice(_) | Payload::Dtmf(_), None) => {
                // Copies are counted once for each transmission.
                let counted = self.stream.as_mut().map(|stream| &mut stream.duplicate_counted);
                if !counted.is_some_and(|counted| std::mem::replace(counted, true)) {
                    out.notice(&reasons::COPY, packet.from);
                }
            }
            // An unkey counts whatever its sequence number is.
            (Payload::Unkey, _) => self.end(KeyDownCause::Ended, out),
            (Payload::Information, _) => out.notice(&reasons::INFORMATION, packet.from),
            (Payload::Unsupported, _) => out.notice(&reasons::UNSUPPORTED, packet.from),
        }
    }

    /// Takes a packet of our own that came back.
    pub(super) fn handle_echo(&mut self, now: Instant, from: SocketAddr, out: &mut Outbox) {
        if self.last_echo.replace(now).is_none_or(|last| now >= last + SAME_ECHO) {
            out.notice(&reasons::ECHO, from);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outbox) {
        if self.poll_timeout().is_some_and(|deadline| deadline <= now) {
            self.end(KeyDownCause::TimedOut, out);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        Some(self.stream.as_ref()?.last_packet + self.settings.stream_timeout)
    }

    /// Ends the transmission, if there is one. Silence fills its last frame.
    pub(super) fn end(&mut self, cause: KeyDownCause, out: &mut Outbox) {
        let Some(Stream { id: Some(id), mut samples, .. }) = self.stream.take() else { return };
        if !samples.is_empty() {
            samples.resize(Codec::Pcm.frame_len(), 0);
            out.event(Event::Frame(id, Frame::new(Codec::Pcm, samples)));
        }
        debug!(stream = id.0, ?cause, "key-down reported");
        out.event(Event::KeyDown(id, cause));
    }

    /// Notes a sequence number, and returns how many packets are missing before it. `None` if the
    /// packet is a copy, or too late.
    fn check_sequence(&mut self, now: Instant, sequence: u32) -> Option<u32> {
        let last = self.last.filter(|(at, _)| now < *at + self.settings.stream_timeout);
        let missing = match last.map(|(_, last)| last) {
            // Some senders never count, and some count each transmission from zero or one.
            _ if sequence == 0 || (sequence == 1 && self.stream.is_none()) => 0,
            Some(last) if last.wrapping_sub(sequence) <= MAX_GAP => return None,
            Some(last) if sequence.wrapping_sub(last) <= MAX_GAP => sequence.wrapping_sub(last) - 1,
            _ => 0,
        };
        self.last = Some((now, sequence));
        Some(missing)
    }

    fn handle_voice(&mut self, now: Instant, missing: u32, samples: &[u8], out: &mut Outbox) {
        // A gap before the first packet of a transmission is not lost speech.
        let missing = if self.stream.is_some() { missing } else { 0 };
        let stream = self.stream.get_or_insert_with(|| {
            self.next_id += 1;
            let id = StreamId(self.next_id);
            debug!(stream = id.0, "key-up reported");
            out.event(Event::KeyUp(id, KeyUp::new(None, Destination::Everyone)));
            let detector = Detector::default();
            Stream {
                id: Some(id),
                started: now,
                last_packet: now,
                samples: BytesMut::new(),
                detector,
                duplicate_counted: false,
            }
        });
        stream.last_packet = now;
        if let Some(id) =
            stream.id.take_if(|_| now >= stream.started + self.settings.max_transmission)
        {
            debug!(stream = id.0, "transmission cut off at `max_transmission`");
            out.event(Event::KeyDown(id, KeyDownCause::TooLong));
        }
        let Some(id) = stream.id else { return };
        if missing > 0 {
            trace!(stream = id.0, packets = missing, "packets lost");
        }
        // The packets that are missing are taken to have been as long as this one.
        let frame_len = Codec::Pcm.frame_len();
        for _ in 0..missing as usize * samples.len() / frame_len {
            out.event(Event::Frame(id, Frame::lost(Codec::Pcm)));
        }
        stream.samples.extend_from_slice(samples);
        while stream.samples.len() >= frame_len {
            out.event(Event::Frame(id, Frame::new(Codec::Pcm, stream.samples.split_to(frame_len))));
        }
        if !self.settings.detect_dtmf {
            return;
        }
        if let Some(key) = stream.detector.push(samples) {
            self.press(now, key, true, out);
        } else if let Some(press) = &mut self.press
            && press.as_tones
            && stream.detector.pressed() == Some(press.key)
        {
            // The key is still held. Its DTMF packet may come only when it is released.
            press.last_seen = now;
        }
    }

    /// Reports a key, unless the same press has just been reported in its other form.
    fn press(&mut self, now: Instant, key: char, as_tones: bool, out: &mut Outbox) {
        let known = self.press.take().is_some_and(|press| {
            press.key == key && press.as_tones != as_tones && now < press.last_seen + SAME_PRESS
        });
        if !known {
            self.press = Some(Press { key, as_tones, last_seen: now });
            // The key itself is left out, since a dial string may hold an access code.
            debug!(as_tones, "DTMF key reported");
            out.event(Event::Dtmf(key));
        }
    }
}
