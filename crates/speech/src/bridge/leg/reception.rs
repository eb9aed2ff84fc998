//! Which of a party's packets belong to its stream, and what is reported about them (RFC 3550 A.1,
//! A.3 and A.8).

use std::time::{Duration, Instant};

use rtcp_types::{ReportBlock, ReportBlockBuilder};

use super::Packet;

/// A sequence number this far ahead, or further behind than `MAX_MISORDER`, is a jump (RFC 3550
/// A.1).
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;
/// A source that is silent for this long has stopped, and a packet this far behind is too late to
/// be played. A sender in DTX is heard every 160 ms.
const PAUSE: Duration = Duration::from_millis(500);
/// Two packets this close in sequence end a probation. More than 1 allows for loss and reordering.
const MAX_PROBATION_GAP: u16 = 3;
/// The talkers before the present one who are still to be reported on.
const MAX_ENDED: usize = 3;
/// The cumulative number of packets lost has 24 bits, with a sign.
const MAX_LOST: i64 = 0x7F_FFFF;

#[derive(Debug, Default)]
pub(super) struct Reception {
    source: Option<Source>,
    /// Earlier sources that have not had their last report.
    ended: Vec<Source>,
    /// A packet that seems to begin a new source or a new numbering. The next packet confirms that
    /// or not.
    on_probation: Option<Packet>,
}

/// What became of a packet, and of the one that was on probation.
#[derive(Debug, Default)]
pub(in crate::bridge) struct Received {
    pub packets: [Option<Packet>; 2],
    /// A packet has failed its probation.
    pub stray: bool,
}

impl Reception {
    /// A packet on probation is held and not dropped, so a change of talker clips nothing.
    pub(super) fn offer(&mut self, packet: Packet, clock_rate: u32) -> Received {
        if let Some(source) = self.source.as_mut().filter(|source| source.expects(&packet)) {
            source.count(&packet);
            let stray = self.on_probation.take_if(|held| held.arrival + PAUSE < packet.arrival);
            return Received { packets: [Some(packet), None], stray: stray.is_some() };
        }
        let held = self.on_probation.take();
        let is_confirmed = held.as_ref().is_some_and(|held| {
            let gap = packet.sequence.wrapping_sub(held.sequence).cast_signed().unsigned_abs();
            held.ssrc == packet.ssrc
                && (1..=MAX_PROBATION_GAP).contains(&gap)
                && packet.arrival <= held.arrival + PAUSE
        });
        // The first packet of a talk burst after a pause needs no probation: it comes from the
        // party's address, and there is no running stream that it could disturb.
        let begins_burst = (self.source.as_ref())
            .is_none_or(|source| packet.marker && source.last_arrival + PAUSE < packet.arrival);
        let stray = held.is_some() && !is_confirmed;
        let packets = match held {
            Some(held) if is_confirmed => [Some(held), Some(packet)],
            _ if begins_burst => [Some(packet), None],
            _ => {
                self.on_probation = Some(packet);
                return Received { packets: [None, None], stray };
            }
        };
        self.restart(&packets, clock_rate);
        Received { packets, stray }
    }

    /// Makes the sender of `packets` the current source.
    fn restart(&mut self, packets: &[Option<Packet>], clock_rate: u32) {
        let mut packets = packets.iter().flatten();
        let Some(first) = packets.next() else { return };
        let mut source = Source::new(first, clock_rate);
        tracing::debug!(leg = %first.leg, ssrc = first.ssrc, "a new RTP stream is received");
        for packet in packets {
            source.count(packet);
        }
        self.ended.extend(self.source.replace(source).filter(Source::has_unreported_packets));
        self.ended.retain(|ended| ended.ssrc != first.ssrc);
        if self.ended.len() > MAX_ENDED {
            self.ended.remove(0);
        }
    }

    /// A keep-alive may take a number of the stream, which is then not lost (RFC 6263 4.6).
    pub(super) fn note_keep_alive(&mut self, ssrc: u32, sequence: u16) {
        if let Some(source) = self.source.as_mut().filter(|source| source.ssrc == ssrc)
            && source.ahead(sequence) == 1
        {
            source.highest += 1;
            source.received += 1;
        }
    }

    /// `ntp` is the middle 32 bits of the report's NTP timestamp.
    pub(super) fn note_sender_report(&mut self, now: Instant, ssrc: u32, ntp: u32) {
        for source in self.sources().filter(|source| source.ssrc == ssrc) {
            source.last_report = Some((ntp, now));
        }
    }

    /// A block for each source that was heard since this was last asked.
    pub(super) fn report(&mut self, now: Instant) -> Vec<ReportBlockBuilder> {
        let heard = self.sources().filter(|source| source.has_unreported_packets());
        let blocks = heard.map(|source| source.report(now)).collect();
        self.ended = Vec::new();
        blocks
    }

    fn sources(&mut self) -> impl Iterator<Item = &mut Source> {
        self.ended.iter_mut().chain(&mut self.source)
    }
}

/// The reception statistics of one SSRC, named as in RFC 3550 A.1.
#[derive(Debug)]
struct Source {
    ssrc: u32,
    clock_rate: u32,
    /// Sequence numbers, extended by the count of their wraps.
    first: i64,
    highest: i64,
    /// The timestamp of the packet with the highest sequence number.
    newest_timestamp: u32,
    received: i64,
    expected_prior: i64,
    received_prior: i64,
    last_arrival: Instant,
    last_timestamp: u32,
    /// In timestamp units.
    jitter: f64,
    /// The NTP timestamp of its last sender report, and when that arrived.
    last_report: Option<(u32, Instant)>,
}

impl Source {
    fn new(packet: &Packet, clock_rate: u32) -> Self {
        Self {
            ssrc: packet.ssrc,
            clock_rate,
            first: packet.sequence.into(),
            highest: packet.sequence.into(),
            newest_timestamp: packet.timestamp,
            received: 1,
            expected_prior: 0,
            received_prior: 0,
            last_arrival: packet.arrival,
            last_timestamp: packet.timestamp,
            jitter: 0.0,
            last_report: None,
        }
    }

    fn ahead(&self, sequence: u16) -> i16 {
        sequence.wrapping_sub(self.highest as u16).cast_signed()
    }

    fn units(&self, time: Duration) -> f64 {
        time.as_secs_f64() * f64::from(self.clock_rate)
    }

    /// Whether it is in order, a duplicate, or late but of use.
    fn expects(&self, packet: &Packet) -> bool {
        let ahead = self.ahead(packet.sequence);
        let step = packet.timestamp.wrapping_sub(self.newest_timestamp).cast_signed();
        let is_recent = f64::from(step.unsigned_abs()) <= self.units(PAUSE);
        packet.ssrc == self.ssrc
            && ((1..MAX_DROPOUT).contains(&ahead)
                || (-MAX_MISORDER..=0).contains(&ahead) && is_recent)
    }

    fn count(&mut self, packet: &Packet) {
        let sequence = self.highest + i64::from(self.ahead(packet.sequence));
        if sequence > self.highest {
            (self.highest, self.newest_timestamp) = (sequence, packet.timestamp);
        }
        self.first = self.first.min(sequence);
        self.received += 1;
        // Many senders stop their clock between talk bursts, which is no jitter.
        if !packet.marker {
            let elapsed = self.units(packet.arrival.saturating_duration_since(self.last_arrival));
            let step = packet.timestamp.wrapping_sub(self.last_timestamp).cast_signed();
            self.jitter += ((elapsed - f64::from(step)).abs() - self.jitter) / 16.0;
        }
        (self.last_arrival, self.last_timestamp) = (packet.arrival, packet.timestamp);
    }

    fn has_unreported_packets(&self) -> bool {
        self.received > self.received_prior
    }

    fn report(&mut self, now: Instant) -> ReportBlockBuilder {
        let expected = self.highest - self.first + 1;
        let expected_lately = expected - std::mem::replace(&mut self.expected_prior, expected);
        let received_lately =
            self.received - std::mem::replace(&mut self.received_prior, self.received);
        let fraction = (expected_lately - received_lately).max(0) * 256 / expected_lately.max(1);
        let lost = (expected - self.received).clamp(-MAX_LOST, MAX_LOST);
        let (ntp, delay) = self.last_report.map_or((0, Duration::ZERO), |(ntp, arrival)| {
            (ntp, now.saturating_duration_since(arrival))
        });
        ReportBlock::builder(self.ssrc)
            .fraction_lost(fraction as u8)
            .cumulative_lost(lost as u32 & 0xFF_FFFF)
            .extended_sequence_number(self.highest as u32)
            .interarrival_jitter(self.jitter as u32)
            .last_sender_report_timestamp(ntp)
            .delay_since_last_sender_report_timestamp((delay.as_secs_f64() * 65_536.0) as u32)
    }
}
