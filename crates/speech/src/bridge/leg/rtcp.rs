//! The RTCP reports of one leg, in both directions (RFC 3550 6).
//!
//! Floor control gives each talker an SSRC, so a leg is sent several streams in turn. A sender
//! report is for the latest of them, and a receiver report has an SSRC of the leg's own.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use rand::Rng;
use rtcp_types::{
    Compound, ReceiverReport, ReportBlock, ReportBlockBuilder, Sdes, SdesChunk, SdesItem,
    SenderReport, prelude::*,
};

/// The minimum of RFC 3550 6.2. Between two parties, no speech codec calls for more.
const INTERVAL: Duration = Duration::from_secs(5);
/// Reports about this many of the latest streams are understood.
const MAX_STREAMS: usize = 8;
/// A longer round trip can only come from a wrong report.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(30);
/// A party that keeps time in coarse steps can make a short round trip seem negative.
const CLOCK_STEP: Duration = Duration::from_millis(20);
const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;

/// The time of day as RTCP gives it. It never jumps, whatever is done to the system's clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NtpClock {
    origin: Instant,
    since_1900: Duration,
}

impl NtpClock {
    /// It is `time` at `now`.
    pub(crate) fn new(now: Instant, time: SystemTime) -> Self {
        let since_1970 = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            origin: now,
            since_1900: since_1970 + Duration::from_secs(SECONDS_FROM_1900_TO_1970),
        }
    }

    /// Seconds, with 32 bits of fraction.
    fn read(&self, now: Instant) -> u64 {
        let time = self.since_1900 + now.saturating_duration_since(self.origin);
        let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
        (time.as_secs() << 32) | fraction
    }
}

/// The form of an NTP timestamp in report blocks: seconds, with 16 bits of fraction.
pub(super) fn compact(ntp: u64) -> u32 {
    (ntp >> 16) as u32
}

/// The time until the next report, varied so that legs do not fall into step (RFC 3550 6.3.1).
pub(in crate::bridge) fn interval(is_first: bool, rng: &mut impl Rng) -> Duration {
    let mean = if is_first { INTERVAL / 2 } else { INTERVAL };
    mean.mul_f32(rng.random_range(0.5..1.5))
}

/// A sender or receiver report from the other party.
#[derive(Debug)]
pub(super) struct Report<'a> {
    /// The SSRC and the NTP timestamp of a sender.
    pub sender: Option<(u32, u64)>,
    pub blocks: Vec<ReportBlock<'a>>,
}

/// The reports of a compound packet, or `None` if it is malformed (RFC 3550 A.2). Packets of other
/// types are not used, so they are not looked into.
pub(super) fn parse(mut bytes: &[u8]) -> Option<Vec<Report<'_>>> {
    Compound::parse(bytes).ok()?;
    let mut reports = Vec::new();
    while let [_, packet_type, high, low, ..] = *bytes {
        let length = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
        let packet;
        (packet, bytes) = bytes.split_at_checked(length)?;
        if packet_type == SenderReport::PACKET_TYPE {
            let report = SenderReport::parse(packet).ok()?;
            let sender = Some((report.ssrc(), report.ntp_timestamp()));
            reports.push(Report { sender, blocks: report.report_blocks().collect() });
        } else if packet_type == ReceiverReport::PACKET_TYPE {
            let report = ReceiverReport::parse(packet).ok()?;
            reports.push(Report { sender: None, blocks: report.report_blocks().collect() });
        }
    }
    Some(reports)
}

/// What a report block says that is new.
#[derive(Debug)]
pub(in crate::bridge) struct Feedback {
    pub lost: u32,
    pub round_trip: Option<Duration>,
}

/// An RTP packet that was sent.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    pub time: Instant,
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
    pub clock_rate: u32,
    pub octets: usize,
}

/// What was sent under one SSRC.
#[derive(Debug)]
struct Stream {
    newest: Sent,
    packets: u32,
    octets: u32,
    /// How many sequence numbers it has used. No report can have lost more.
    numbers: u32,
    /// A leg has one numbering, so a stream that resumes after another has a gap that is no loss.
    numbers_of_others: u32,
    reported_lost: u32,
}

/// Writes a leg's reports, and reads the party's reports about what the leg was sent.
#[derive(Debug)]
pub(super) struct Reporter {
    pub ssrc: u32,
    /// A random CNAME says nothing about the node (RFC 7022).
    cname: [u32; 3],
    /// The latest is last.
    streams: Vec<Stream>,
    /// The node counts as a sender for two reports after its last packet (RFC 3550 6.4).
    sender_reports_left: u8,
}

impl Reporter {
    pub(super) fn new(rng: &mut impl Rng) -> Self {
        let (ssrc, cname) = rng.random();
        Self { ssrc, cname, streams: Vec::new(), sender_reports_left: 0 }
    }

    pub(super) fn note_sent(&mut self, sent: Sent) {
        self.sender_reports_left = 2;
        if self.streams.last().is_none_or(|stream| stream.newest.ssrc != sent.ssrc) {
            self.switch_to(sent);
        }
        let Some(stream) = self.streams.last_mut() else { return };
        stream.packets = stream.packets.wrapping_add(1);
        stream.octets = stream.octets.wrapping_add(sent.octets as u32);
        if let ahead @ 1.. = sent.sequence.wrapping_sub(stream.newest.sequence).cast_signed() {
            stream.numbers = stream.numbers.saturating_add(ahead.unsigned_abs().into());
            stream.newest = sent;
        }
    }

    /// Makes the stream of `sent` the latest. A talker who had the floor before goes on with their
    /// counts.
    fn switch_to(&mut self, sent: Sent) {
        let newest = Sent { sequence: sent.sequence.wrapping_sub(1), ..sent };
        let stream = match self.streams.iter().position(|it| it.newest.ssrc == sent.ssrc) {
            Some(index) => {
                let stream = self.streams.remove(index);
                let gap = newest.sequence.wrapping_sub(stream.newest.sequence);
                let numbers_of_others = stream.numbers_of_others.saturating_add(gap.into());
                Stream { newest, numbers_of_others, ..stream }
            }
            None => Stream {
                newest,
                packets: 0,
                octets: 0,
                numbers: 0,
                numbers_of_others: 0,
                reported_lost: 0,
            },
        };
        if self.streams.len() == MAX_STREAMS {
            self.streams.remove(0);
        }
        self.streams.push(stream);
    }

    /// When the leg was last sent speech.
    pub(super) fn last_sent(&self) -> Option<Instant> {
        Some(self.streams.last()?.newest.time)
    }

    /// The next report, with `blocks` on what was received.
    pub(super) fn report(
        &mut self,
        now: Instant,
        clock: &NtpClock,
        blocks: Vec<ReportBlockBuilder>,
    ) -> Option<Bytes> {
        let sending = self.streams.last().filter(|_| self.sender_reports_left > 0);
        self.sender_reports_left = self.sender_reports_left.saturating_sub(1);
        let Some(Stream { newest, packets, octets, .. }) = sending else {
            return self.receiver_report(blocks);
        };
        let elapsed = now.saturating_duration_since(newest.time).as_secs_f64();
        // The RTP timestamp of a sender report is for the same instant as its NTP timestamp (RFC
        // 3550 6.4.1).
        let units = (elapsed * f64::from(newest.clock_rate)) as u32;
        let report = SenderReport::builder(newest.ssrc)
            .ntp_timestamp(clock.read(now))
            .rtp_timestamp(newest.timestamp.wrapping_add(units))
            .packet_count(*packets)
            .octet_count(*octets);
        let report = blocks.into_iter().fold(report, |it, block| it.add_report_block(block));
        self.compound(newest.ssrc, report)
    }

    pub(super) fn receiver_report(&self, blocks: Vec<ReportBlockBuilder>) -> Option<Bytes> {
        let report = ReceiverReport::builder(self.ssrc);
        let report = blocks.into_iter().fold(report, |it, block| it.add_report_block(block));
        self.compound(self.ssrc, report)
    }

    /// RFC 3550 6.1: a report first, and always a CNAME.
    fn compound(&self, ssrc: u32, report: impl RtcpPacketWriter) -> Option<Bytes> {
        let cname = self.cname.map(|word| format!("{word:08x}")).concat();
        let chunk = SdesChunk::builder(ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &cname));
        let compound =
            Compound::builder().add_packet(report).add_packet(Sdes::builder().add_chunk(chunk));
        let mut bytes = vec![0; compound.calculate_size().ok()?];
        compound.write_into(&mut bytes).ok()?;
        Some(bytes.into())
    }

    /// `None` for a block about a stream that this leg was not sent.
    pub(super) fn read(
        &mut self,
        now: Instant,
        clock: &NtpClock,
        block: &ReportBlock<'_>,
    ) -> Option<Feedback> {
        let stream = self.streams.iter_mut().find(|it| it.newest.ssrc == block.ssrc())?;
        // Duplicates can make this number of 24 bits negative.
        let cumulative = (block.cumulative_lost() << 8).cast_signed() >> 8;
        let lost = cumulative.max(0).unsigned_abs().saturating_sub(stream.numbers_of_others);
        let lost = lost.min(stream.numbers).saturating_sub(stream.reported_lost);
        stream.reported_lost += lost;
        Some(Feedback { lost, round_trip: round_trip(compact(clock.read(now)), block) })
    }
}

/// RFC 3550 6.4.1.
fn round_trip(arrival: u32, block: &ReportBlock<'_>) -> Option<Duration> {
    let sent = Some(block.last_sender_report_timestamp()).filter(|&sent| sent != 0)?;
    let units =
        arrival.wrapping_sub(sent).wrapping_sub(block.delay_since_last_sender_report_timestamp());
    let seconds = f64::from(units.cast_signed()) / 65_536.0;
    let is_plausible = (-CLOCK_STEP.as_secs_f64()..MAX_ROUND_TRIP.as_secs_f64()).contains(&seconds);
    is_plausible.then(|| Duration::from_secs_f64(seconds.max(0.0)))
}
