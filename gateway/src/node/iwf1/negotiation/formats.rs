//! Which speech formats and floor priority a party is offered, and which of its own are taken up.

use std::mem::discriminant;

use mcptt_core::{
    flow::Refusal,
    media::{AmrWbParameters, FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
};

/// RFC 3551 3.
const DYNAMIC_PAYLOAD_TYPES: std::ops::Range<u8> = 96..128;

/// What a peer can take in SDP.
#[derive(Debug, Clone)]
pub(crate) struct PeerMedia {
    /// The formats that it is offered, in this order. If there are none, it may have any.
    pub codecs: Vec<SpeechCodec>,
    /// The highest `mc_priority` in SDP to it.
    pub max_floor_priority: u8,
}

impl Default for PeerMedia {
    fn default() -> Self {
        Self { codecs: Vec::new(), max_floor_priority: u8::MAX }
    }
}

fn amr_wb(octet_align: bool) -> SpeechCodec {
    let mut parameters = AmrWbParameters::default();
    parameters.octet_align = octet_align;
    SpeechCodec::AmrWb(parameters)
}

/// The same codec, whatever its parameters.
pub(super) fn is_same_codec(a: SpeechCodec, b: SpeechCodec) -> bool {
    discriminant(&a) == discriminant(&b)
}

/// The same codec in the same packing, whatever its modes.
fn is_same_format(a: SpeechCodec, b: SpeechCodec) -> bool {
    match (a, b) {
        (SpeechCodec::AmrWb(a), SpeechCodec::AmrWb(b)) => a.octet_align == b.octet_align,
        _ => a == b,
    }
}

/// `codec` under its static payload type, or else under the first that `taken` does not use.
fn numbered(codec: SpeechCodec, taken: &[SpeechFormat]) -> Option<SpeechFormat> {
    let is_free = |number: &u8| taken.iter().all(|format| format.payload_type != *number);
    let payload_type = match codec.static_payload_type() {
        Some(assigned) => Some(assigned).filter(is_free),
        None => DYNAMIC_PAYLOAD_TYPES.into_iter().find(is_free),
    };
    Some(SpeechFormat { payload_type: payload_type?, codec })
}

impl PeerMedia {
    fn allows(&self, codec: SpeechCodec) -> bool {
        self.codecs.is_empty() || self.codecs.iter().any(|&listed| is_same_codec(listed, codec))
    }

    /// Removes from the party's offer the codecs that it may not have, and the LMR codecs that are
    /// not among `lmr`, those of this node's radio systems.
    pub(in crate::node::iwf1) fn restrict(&self, offer: &mut MediaParameters, lmr: &[SpeechCodec]) {
        offer.speech.retain(|&SpeechFormat { codec, .. }| {
            self.allows(codec) && (!codec.is_lmr() || lmr.contains(&codec))
        });
        offer.floor = offer.floor.map(|floor| self.limit(floor));
    }

    /// Lowers the floor priority to the highest that the party takes.
    pub(super) fn limit(&self, mut floor: FloorParameters) -> FloorParameters {
        floor.priority = floor.priority.map(|priority| priority.min(self.max_floor_priority));
        floor
    }

    /// The offer that the procedures are given for an INVITE without SDP. It has all that the
    /// sender may turn out to want, but no implicit floor request.
    pub(in crate::node::iwf1) fn presumed_offer(&self, encrypted: bool) -> MediaParameters {
        let mut floor = FloorParameters::default();
        (floor.queueing, floor.priority) = (true, Some(self.max_floor_priority));
        let mut offer = MediaParameters::default();
        offer.speech.extend(self.candidates().into_iter().filter_map(|it| numbered(it, &[])));
        (offer.encrypted, offer.floor) = (encrypted, Some(floor));
        offer
    }

    /// The formats that the party is offered, best first. LMR codecs are not offered by default,
    /// since few peers know them.
    fn candidates(&self) -> Vec<SpeechCodec> {
        match self.codecs.is_empty() {
            true => vec![amr_wb(false), amr_wb(true), SpeechCodec::Pcmu, SpeechCodec::Pcma],
            false => self.codecs.clone(),
        }
    }

    /// `formats`, followed by every other format that the party may have and that can be
    /// transcoded.
    pub(super) fn with_alternatives(&self, mut formats: Vec<SpeechFormat>) -> Vec<SpeechFormat> {
        for codec in self.candidates().into_iter().filter(|&codec| !codec.is_lmr()) {
            if !formats.iter().any(|format| is_same_format(format.codec, codec)) {
                formats.extend(numbered(codec, &formats));
            }
        }
        formats
    }

    /// The formats for an offer to the party: first the caller's, so that its speech can be
    /// relayed, and then all that can be transcoded. Speech that this node cannot decode is offered
    /// only as it is.
    pub(super) fn formats_to_offer(
        &self,
        wanted: &MediaParameters,
    ) -> Result<Vec<SpeechFormat>, Refusal> {
        let mut formats = wanted.speech.clone();
        let no_vocoder =
            !cfg!(feature = "soft-vocoder") && formats.iter().any(|format| format.codec.is_lmr());
        if wanted.encrypted || no_vocoder {
            formats.retain(|format| self.allows(format.codec));
        } else {
            let place = |format: &SpeechFormat| {
                self.codecs.iter().position(|&listed| is_same_format(listed, format.codec))
            };
            // A caller's G.711 does not go first, or a narrowband caller would make the party's
            // whole call narrowband. It comes back among the alternatives.
            formats.retain(|format| {
                let is_g711 = matches!(format.codec, SpeechCodec::Pcmu | SpeechCodec::Pcma);
                let has_proper_type = DYNAMIC_PAYLOAD_TYPES.contains(&format.payload_type)
                    || format.codec.static_payload_type() == Some(format.payload_type);
                !is_g711 && has_proper_type && (self.codecs.is_empty() || place(format).is_some())
            });
            formats = self.with_alternatives(formats);
            formats.sort_by_key(place);
        }
        if formats.is_empty() { Err(Refusal::NoCommonCodec) } else { Ok(formats) }
    }
}

/// The part of an offer that this node takes up: the offerer's first choice of codec.
pub(in crate::node::iwf1) fn choose(offer: &MediaParameters) -> Result<MediaParameters, Refusal> {
    let mut chosen = offer.clone();
    chosen.speech.truncate(1);
    if chosen.speech.is_empty() { Err(Refusal::NoCommonCodec) } else { Ok(chosen) }
}
