//! The ways in which speech enters and leaves a tool, a frame to a packet.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use iwf_gateway::sim::speech::{from_payloads, narrowed, to_payloads};
use lmr_adapters::usrp::packet::{Body, Packet};
use mcptt_core::media::{AmrWbParameters, SpeechCodec};
use rtp_types::{RtpPacket, RtpPacketBuilder};

pub(super) const FRAME: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Format {
    /// G.711 µ-law in RTP.
    Pcmu,
    /// 12.65 kbit/s, bandwidth-efficient.
    AmrWb,
    /// An analog channel: linear PCM at 8 kHz over USRP.
    Analog,
}

impl Format {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Pcmu => "G.711",
            Self::AmrWb => "AMR-WB",
            Self::Analog => "analog",
        }
    }

    /// The length of a payload. Another would mean another mode or packet time, or DTX.
    pub(super) fn payload_len(self) -> usize {
        match self {
            Self::Pcmu => 160,
            Self::AmrWb => 33,
            Self::Analog => 320,
        }
    }

    /// The codec, its payload type, and a frame in units of the timestamp.
    fn rtp(self) -> Option<(SpeechCodec, u8, u32)> {
        match self {
            Self::Pcmu => Some((SpeechCodec::Pcmu, 0, 160)),
            Self::AmrWb => Some((SpeechCodec::AmrWb(AmrWbParameters::default()), 96, 320)),
            Self::Analog => None,
        }
    }

    /// The SDP of a party at `speech`, which more media may follow.
    pub(super) fn describe(self, speech: SocketAddr) -> String {
        let format = match self {
            Self::AmrWb => "96\r\na=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 mode-set=2",
            Self::Pcmu | Self::Analog => "0\r\na=rtpmap:0 PCMU/8000",
        };
        // RTCP goes to the discard port, because the one above speech may be another call's.
        let (ip, port) = (speech.ip(), speech.port());
        format!(
            "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
             m=audio {port} RTP/AVP {format}\r\na=ptime:20\r\na=rtcp:9\r\n"
        )
    }

    /// The payloads for speech at 16 kHz.
    pub(super) fn encode(self, wide: &[i16]) -> Result<Vec<Vec<u8>>> {
        let linear = |pcm: &[i16]| pcm.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        match self.rtp() {
            Some((codec, ..)) => to_payloads(codec, wide).context("the codec is missing"),
            None => Ok(narrowed(wide).chunks(160).map(linear).collect()),
        }
    }

    /// The speech of `payloads`, at 8 kHz.
    pub(super) fn decode(self, payloads: &[Vec<u8>]) -> Result<Vec<i16>> {
        match self.rtp() {
            Some((codec, ..)) => from_payloads(codec, payloads).context("the codec is missing"),
            None => Ok(payloads
                .concat()
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(i16::from_le_bytes)
                .collect()),
        }
    }

    /// The packet for frame `number` of a talk burst.
    pub(super) fn packet(self, ssrc: u32, number: u32, payload: &[u8]) -> Result<Vec<u8>> {
        let Some((_, payload_type, step)) = self.rtp() else {
            return Ok(Packet { sequence: number + 1, body: Body::Voice(payload) }.encode());
        };
        let packet = RtpPacketBuilder::<_, &[u8]>::new()
            .payload_type(payload_type)
            .marker_bit(number == 0)
            .sequence_number(number as u16 + 1)
            .timestamp((number + 1) * step)
            .ssrc(ssrc)
            .payload(payload);
        Ok(packet.write_vec()?)
    }

    /// If `datagram` is speech: its stamp, how much that grows with each frame, and its payload.
    pub(super) fn parse(self, datagram: &[u8]) -> Option<(u32, u32, Vec<u8>)> {
        match (self.rtp(), Packet::parse(datagram)) {
            (Some((_, payload_type, step)), _) => {
                let rtp = RtpPacket::parse(datagram).ok()?;
                (rtp.payload_type() == payload_type)
                    .then(|| (rtp.timestamp(), step, rtp.payload().to_vec()))
            }
            (None, Some(Packet { sequence, body: Body::Voice(pcm) })) => {
                Some((sequence, 1, pcm.to_vec()))
            }
            (None, _) => None,
        }
    }
}

/// Where the SDP in `message` wants this kind of media. Every tool is on loopback.
pub(super) fn media_address(message: &str, media: &str) -> Result<SocketAddr> {
    let port =
        message.split_once(&format!("m={media} ")).and_then(|(_, rest)| rest.split(' ').next());
    Ok(([127, 0, 0, 1], port.with_context(|| format!("no {media} in {message}"))?.parse()?).into())
}
