//! Frames in RTP payloads: RFC 4867 for AMR-WB, RFC 3551 for G.711, and back to back for the
//! others. The codec table says which packing a format has.

use std::slice;

use codec_core::codecs::{
    amr::{AmrPacket, AmrPayloadCodec, AmrPayloadConfig, AmrPayloadFrame, AmrVariant},
    g711,
};
use lmr_adapters::Frame;
use mcptt_core::media::SpeechCodec;

use super::{AmrFrame, Coded, pcm, table::Packing};

const NO_MODE_REQUEST: u8 = 15;

/// The CMR field of an AMR-WB payload: the highest mode that its sender wishes to receive.
pub(crate) fn mode_request(bytes: &[u8]) -> Option<u8> {
    bytes.first().map(|first| first >> 4).filter(|&cmr| cmr != NO_MODE_REQUEST)
}

/// Whether a payload has no frame with data. A listener sends such a one for its mode request.
pub(crate) fn is_empty(codec: SpeechCodec, bytes: &[u8]) -> bool {
    /// The shortest frame with data, a silence descriptor, takes more octets than this.
    const LONGEST: usize = 6;
    bytes.len() <= LONGEST
        && unpack(codec, bytes).is_some_and(|frames| frames.iter().all(Coded::is_empty))
}

/// The frames of a payload, or `None` if it is empty or malformed. G.711 need not fill its last
/// frame.
pub fn unpack(codec: SpeechCodec, bytes: &[u8]) -> Option<Vec<Coded>> {
    let frames: Vec<_> = match Packing::of(codec)? {
        Packing::AmrWb => {
            let packet = amr_wb(codec)?.unpack(bytes).ok()?;
            packet.frames.into_iter().map(|frame| Coded::AmrWb(AmrFrame(frame))).collect()
        }
        Packing::MuLaw => expand_g711(bytes, g711::ulaw_expand),
        Packing::ALaw => expand_g711(bytes, g711::alaw_expand),
        Packing::WholeFrames(codec) => {
            if !bytes.len().is_multiple_of(codec.frame_len()) {
                return None;
            }
            let frames = bytes.chunks(codec.frame_len());
            frames.map(|bits| Frame::new(codec, bits.to_vec()).into()).collect()
        }
    };
    (!frames.is_empty()).then_some(frames)
}

/// A payload with no mode request. Silence stands for a frame that `codec` cannot carry.
pub fn pack(codec: SpeechCodec, frames: &[Coded]) -> Option<Vec<u8>> {
    match Packing::of(codec)? {
        Packing::AmrWb => {
            let frames = frames.iter().map(|frame| match frame {
                Coded::AmrWb(frame) => frame.0.clone(),
                Coded::Pcm(_) | Coded::Frame(_) | Coded::Missing => AmrPayloadFrame::no_data(),
            });
            let packet = AmrPacket { frames: frames.collect(), ..AmrPacket::default() };
            amr_wb(codec)?.pack(&packet).ok()
        }
        Packing::MuLaw => Some(compress_g711(frames, g711::ulaw_compress)),
        Packing::ALaw => Some(compress_g711(frames, g711::alaw_compress)),
        Packing::WholeFrames(codec) => {
            let bits = frames.iter().flat_map(|it| it.data_of(codec).unwrap_or(codec.silence()));
            Some(bits.copied().collect())
        }
    }
}

/// One frame on its way to many listeners. It is packed once for each format, however many use
/// that.
pub(crate) struct PayloadCache<'a> {
    pub frame: &'a Coded,
    payloads: Vec<(SpeechCodec, Vec<u8>)>,
}

impl<'a> PayloadCache<'a> {
    pub(crate) fn new(frame: &'a Coded) -> Self {
        Self { frame, payloads: Vec::new() }
    }

    /// The payload that holds just this frame.
    pub(crate) fn payload(&mut self, codec: SpeechCodec) -> Option<&[u8]> {
        if self.payloads.iter().all(|(known, _)| *known != codec) {
            self.payloads.push((codec, pack(codec, slice::from_ref(self.frame))?));
        }
        self.payloads.iter().find(|(known, _)| *known == codec).map(|(_, payload)| &payload[..])
    }
}

fn expand_g711(bytes: &[u8], law: impl Fn(u8) -> i16) -> Vec<Coded> {
    let expand = |codes: &[u8]| Coded::Pcm(codes.iter().copied().map(&law).collect());
    bytes.chunks(pcm::SAMPLES).map(expand).collect()
}

fn compress_g711(frames: &[Coded], law: impl Fn(i16) -> u8) -> Vec<u8> {
    let mut codes = Vec::with_capacity(frames.len() * pcm::SAMPLES);
    for frame in frames {
        let pcm = if let Coded::Pcm(pcm) = frame { pcm.as_slice() } else { &[0; pcm::SAMPLES] };
        codes.extend(pcm.iter().copied().map(&law));
    }
    codes
}

fn amr_wb(codec: SpeechCodec) -> Option<AmrPayloadCodec> {
    let SpeechCodec::AmrWb(parameters) = codec else { return None };
    let config = match parameters.octet_align {
        true => AmrPayloadConfig::octet_aligned(AmrVariant::WideBand),
        false => AmrPayloadConfig::bandwidth_efficient(AmrVariant::WideBand),
    };
    AmrPayloadCodec::new(config).ok()
}

#[cfg(test)]
mod tests {
    use mcptt_core::media::AmrWbParameters;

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
