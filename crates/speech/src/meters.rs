//! The metrics of the speech path.

use iwf_telemetry::{Metric, Metrics};
use metrics::{Counter, Gauge, Histogram};

use super::codec::AmrWbCodec;

const TRANSCODERS: Metric = Metric {
    name: "iwf_transcoders_active",
    help: "Talkers whose speech is being transcoded, however many listen.",
};
const TRANSCODED: Metric =
    Metric { name: "iwf_transcoded_frames_total", help: "Frames that a transcoder produced." };
const PACKETS: Metric = Metric { name: "iwf_rtp_packets_total", help: "RTP packets." };
const LOST: Metric =
    Metric { name: "iwf_rtp_packets_lost_total", help: "RTP packets of a talker that never came." };
const RTCP_PACKETS: Metric = Metric { name: "iwf_rtcp_packets_total", help: "RTCP reports." };
const RTCP_DROPPED: Metric = Metric {
    name: "iwf_rtcp_dropped_total",
    help: "RTCP packets that were malformed, or not from the negotiated party.",
};
const REPORTED_LOST: Metric = Metric {
    name: "iwf_rtcp_packets_lost_total",
    help: "RTP packets that listeners report as lost.",
};
const ROUND_TRIP: Metric = Metric {
    name: "iwf_rtcp_round_trip_seconds",
    help: "The round trip to listeners, from their RTCP reports.",
};
const DROPPED: Metric =
    Metric { name: "iwf_media_dropped_total", help: "Packets and frames that went no further." };
const JITTER: Metric = Metric {
    name: "iwf_rtp_jitter_seconds",
    help: "How late the latest packet of each decoded talk burst was.",
};
const LATE: Metric = Metric {
    name: "iwf_speech_late_frames_total",
    help: "Frames that this node played more than 20 ms after they were due.",
};
const DELAY: Metric = Metric {
    name: "iwf_speech_delay_seconds",
    help: "How long frames waited between arriving and being played, sampled.",
};
const AMR_WB_CODEC: Metric =
    Metric { name: "iwf_amr_wb_codec_info", help: "1 for the AMR-WB codec that is in use." };
const PORTS: Metric = Metric { name: "iwf_media_ports_in_use", help: "Bound media ports." };

/// Says in the log and in a metric which AMR-WB codec is in use.
pub fn announce_codec(wanted: AmrWbCodec, metrics: &Metrics) {
    let codec = wanted.in_use();
    metrics.gauge(AMR_WB_CODEC, &[("codec", codec)]).set(1);
    match wanted.load_error() {
        None => tracing::info!(codec, "AMR-WB is ready"),
        Some(why) => tracing::info!(codec, why, "AMR-WB is ready; the system's would be faster"),
    }
}

/// Why a packet or a frame went no further.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DropCause {
    /// It is not from the negotiated party.
    UnknownSource,
    Malformed,
    /// Its payload type was not negotiated.
    PayloadType,
    /// No route plays its sender's speech.
    NoFloor,
    Duplicate,
    /// It fits no stream, and no packet followed it (RFC 3550 A.1).
    Stray,
    /// Its turn to be played had passed.
    Late,
    /// Too much speech was waiting.
    Overflow,
    /// It is encrypted, and a listener has no key.
    Encrypted,
    NoVocoder,
    /// The queue of an adapter or a bridge was full.
    Congested,
    SendFailed,
}

impl DropCause {
    /// In the order of the variants.
    const LABELS: [&str; 12] = [
        "stranger",
        "malformed",
        "payload_type",
        "no_floor",
        "duplicate",
        "stray",
        "late",
        "overflow",
        "encrypted",
        "no_vocoder",
        "congested",
        "send_failed",
    ];

    pub(super) fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }
}

#[derive(Debug)]
pub(super) struct Meters {
    pub transcoders: Gauge,
    pub transcoded: Counter,
    pub received: Counter,
    pub sent: Counter,
    pub lost: Counter,
    pub rtcp_received: Counter,
    pub rtcp_sent: Counter,
    pub rtcp_dropped: Counter,
    pub reported_lost: Counter,
    pub round_trip: Histogram,
    pub jitter: Histogram,
    pub late: Counter,
    pub delay: Histogram,
    pub ports: Gauge,
    dropped: [Counter; DropCause::LABELS.len()],
}

impl Meters {
    pub(super) fn new(metrics: &Metrics) -> Self {
        Self {
            transcoders: metrics.gauge(TRANSCODERS, &[]),
            transcoded: metrics.counter(TRANSCODED, &[]),
            received: metrics.counter(PACKETS, &[("direction", "received")]),
            sent: metrics.counter(PACKETS, &[("direction", "sent")]),
            lost: metrics.counter(LOST, &[]),
            rtcp_received: metrics.counter(RTCP_PACKETS, &[("direction", "received")]),
            rtcp_sent: metrics.counter(RTCP_PACKETS, &[("direction", "sent")]),
            rtcp_dropped: metrics.counter(RTCP_DROPPED, &[]),
            reported_lost: metrics.counter(REPORTED_LOST, &[]),
            round_trip: metrics.histogram(ROUND_TRIP, &[]),
            jitter: metrics.histogram(JITTER, &[]),
            late: metrics.counter(LATE, &[]),
            delay: metrics.histogram(DELAY, &[]),
            ports: metrics.gauge(PORTS, &[]),
            dropped: DropCause::LABELS.map(|cause| metrics.counter(DROPPED, &[("cause", cause)])),
        }
    }

    pub(super) fn dropped(&self, cause: DropCause, count: usize) {
        self.dropped[cause as usize].increment(count as u64);
    }
}

/// Adds one to a gauge for as long as it lives.
#[derive(Debug)]
pub(super) struct Counted(Gauge);

impl Counted {
    pub(super) fn new(gauge: &Gauge) -> Self {
        gauge.increment(1);
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
