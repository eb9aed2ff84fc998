//! Frames in RTP payloads: RFC 4867 for AMR-WB, RFC 3551 for G.711, back to back for the others.

use std::slice;

use codec_core::codecs::{
    amr::{AmrPacket, AmrPayloadCodec, AmrPayloadConfig, AmrPayloadFrame, AmrVariant},
    g711,
};
use lmr_adapters::Frame;
use mcptt_core::media::{AmrWbParameters, SpeechCodec};

use super::{AmrFrame, Coded, Coding, NARROW};

const NO_MODE_REQUEST: u8 = 15;

/// The CMR field of an AMR-WB payload: the highest mode that its sender wishes to receive.
pub fn mode_request(bytes: &[u8]) -> Option<u8> {
    bytes.first().map(|first| first >> 4).filter(|&cmr| cmr != NO_MODE_REQUEST)
}

/// Whether a payload has no frame with data. A listener sends such a one for its mode request.
pub fn is_empty(codec: SpeechCodec, bytes: &[u8]) -> bool {
    /// The shortest frame with data, a silence descriptor, takes more octets than this.
    const LONGEST: usize = 6;
    bytes.len() <= LONGEST
        && unpack(codec, bytes).is_some_and(|frames| frames.iter().all(Coded::is_empty))
}

/// `None` if the payload is empty or malformed. G.711 need not fill its last frame.
pub fn unpack(codec: SpeechCodec, bytes: &[u8]) -> Option<Vec<Coded>> {
    let expand = |law: fn(u8) -> i16| {
        bytes
            .chunks(NARROW)
            .map(|codes| Coded::Pcm(codes.iter().copied().map(law).collect()))
            .collect()
    };
    let frames: Vec<_> = match (codec, Coding::from(codec)) {
        (SpeechCodec::AmrWb(parameters), _) => {
            let packet = amr_wb(parameters)?.unpack(bytes).ok()?;
            packet.frames.into_iter().map(|frame| Coded::AmrWb(AmrFrame(frame))).collect()
        }
        (SpeechCodec::Pcmu, _) => expand(g711::ulaw_expand),
        (SpeechCodec::Pcma, _) => expand(g711::alaw_expand),
        (_, Coding::Mbe(codec)) if bytes.len().is_multiple_of(codec.frame_len()) => {
            let frames = bytes.chunks(codec.frame_len());
            frames.map(|bits| Frame::new(codec, bits.to_vec()).into()).collect()
        }
        _ => return None,
    };
    (!frames.is_empty()).then_some(frames)
}

/// A payload with no mode request. Silence stands for a frame that `codec` cannot carry.
pub fn pack(codec: SpeechCodec, frames: &[Coded]) -> Option<Vec<u8>> {
    let compress = |law: fn(i16) -> u8| {
        let mut codes = Vec::with_capacity(frames.len() * NARROW);
        for frame in frames {
            let pcm = if let Coded::Pcm(pcm) = frame { pcm.as_slice() } else { &[0; NARROW] };
            codes.extend(pcm.iter().copied().map(law));
        }
        Some(codes)
    };
    match (codec, Coding::from(codec)) {
        (SpeechCodec::AmrWb(parameters), _) => {
            let frames = frames.iter().map(|frame| match frame {
                Coded::AmrWb(frame) => frame.0.clone(),
                _ => AmrPayloadFrame::no_data(),
            });
            let packet = AmrPacket { frames: frames.collect(), ..AmrPacket::default() };
            amr_wb(parameters)?.pack(&packet).ok()
        }
        (SpeechCodec::Pcmu, _) => compress(g711::ulaw_compress),
        (SpeechCodec::Pcma, _) => compress(g711::alaw_compress),
        (_, Coding::Mbe(codec)) => {
            let bits = frames.iter().flat_map(|frame| match frame {
                Coded::Mbe(frame) => frame.data().unwrap_or(codec.silence()),
                _ => codec.silence(),
            });
            Some(bits.copied().collect())
        }
        _ => None,
    }
}

/// One frame on its way to many listeners, packed once for each codec.
pub struct Shared<'a> {
    pub frame: &'a Coded,
    payloads: Vec<(SpeechCodec, Vec<u8>)>,
}

impl<'a> Shared<'a> {
    pub fn new(frame: &'a Coded) -> Self {
        Self { frame, payloads: Vec::new() }
    }

    /// The payload that holds it alone.
    pub fn payload(&mut self, codec: SpeechCodec) -> Option<&[u8]> {
        if self.payloads.iter().all(|(known, _)| *known != codec) {
            self.payloads.push((codec, pack(codec, slice::from_ref(self.frame))?));
        }
        self.payloads.iter().find(|(known, _)| *known == codec).map(|(_, payload)| &payload[..])
    }
}

fn amr_wb(parameters: AmrWbParameters) -> Option<AmrPayloadCodec> {
    let config = match parameters.octet_align {
        true => AmrPayloadConfig::octet_aligned(AmrVariant::WideBand),
        false => AmrPayloadConfig::bandwidth_efficient(AmrVariant::WideBand),
    };
    AmrPayloadCodec::new(config).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn amr(octet_align: bool) -> SpeechCodec {
        let mut parameters = AmrWbParameters::default();
        parameters.octet_align = octet_align;
        SpeechCodec::AmrWb(parameters)
    }

    /// Laid out from RFC 4867 4.3 and 4.4: a silence descriptor of forty ones, then no data.
    #[test]
    fn both_packings_of_amr_wb_hold_the_same_frames() {
        let aligned = [0x10, 0xCC, 0x7C, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF];
        let efficient = [0x1C, 0xDF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF];
        let payload = unpack(amr(true), &aligned).unwrap();
        assert_eq!((payload.len(), mode_request(&aligned)), (2, Some(1)));
        assert_eq!(unpack(amr(false), &efficient).unwrap(), payload);
        let packed = pack(amr(false), &payload).unwrap();
        assert_eq!(packed, [0xFC, 0xDF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF]);
    }

    #[test]
    fn a_payload_that_is_cut_short_is_refused() {
        assert_eq!(unpack(amr(true), &[0xF0, 0x14, 0, 0]), None);
        assert_eq!(unpack(SpeechCodec::Imbe, &[0; 21]), None);
        assert_eq!(unpack(SpeechCodec::Pcmu, &[]), None);
    }
}
