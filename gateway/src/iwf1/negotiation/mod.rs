//! SDP offer and answer on one leg (RFC 3264). All media is anchored here, so each leg picks its
//! own codec.

use std::{mem::discriminant, net::SocketAddr};

use mcptt_core::{
    LegId,
    flow::Refusal,
    media::{AmrWbParameters, FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
    wire::{Origin, SessionDescription},
};
use sip_ua::Part;

use super::codec::missing;
use crate::media::plan::{LocalPorts, RtpLeg};

/// What a peer can take in SDP.
#[derive(Debug, Clone, Default)]
pub(crate) struct PeerMedia {}

#[derive(Debug)]
pub(super) struct Negotiation {
    ports: LocalPorts,
    origin: Origin,
    local: Option<SessionDescription>,
    remote: Option<SessionDescription>,
    /// Where floor control really comes from, once NAT learning has seen it.
    learnt_floor: Option<SocketAddr>,
}

fn is_lmr(codec: SpeechCodec) -> bool {
    matches!(codec, SpeechCodec::Imbe | SpeechCodec::AmbePlus2)
}

/// Strikes from an offer the LMR codecs that this node has no use for.
pub(super) fn restrict(offer: &mut Option<SessionDescription>, lmr_codecs: &[SpeechCodec]) {
    for offer in offer.iter_mut() {
        offer
            .media
            .speech
            .retain(|format| !is_lmr(format.codec) || lmr_codecs.contains(&format.codec));
    }
}

/// The part of an offer that this node takes up: the offerer's first choice of codec.
pub(super) fn choose(offer: Option<&SessionDescription>) -> Result<MediaParameters, Refusal> {
    let mut chosen = offer.ok_or_else(|| missing("the SDP offer"))?.media.clone();
    chosen.speech.truncate(1);
    if chosen.speech.is_empty() { Err(Refusal::NoCommonCodec) } else { Ok(chosen) }
}

/// The caller's format if it is AMR-WB, so that it can be relayed, and then all that can be
/// transcoded. Encrypted speech cannot be, so it is offered only as it is.
fn formats_to_offer(wanted: &MediaParameters) -> Vec<SpeechFormat> {
    let mut formats = wanted.speech.clone();
    let no_vocoder =
        !cfg!(feature = "soft-vocoder") && formats.iter().any(|format| is_lmr(format.codec));
    if wanted.encrypted || no_vocoder {
        return formats;
    }
    formats.retain(|format| {
        !matches!(format.codec, SpeechCodec::Pcmu | SpeechCodec::Pcma) && format.payload_type >= 96
    });
    for octet_align in [false, true] {
        let offered = |format: &SpeechFormat| matches!(format.codec, SpeechCodec::AmrWb(amr) if amr.octet_align == octet_align);
        let free =
            (96..128).find(|&number| formats.iter().all(|format| format.payload_type != number));
        if let (false, Some(payload_type)) = (formats.iter().any(offered), free) {
            let mut amr = AmrWbParameters::default();
            amr.octet_align = octet_align;
            formats.push(SpeechFormat { payload_type, codec: SpeechCodec::AmrWb(amr) });
        }
    }
    formats.push(SpeechFormat { payload_type: 0, codec: SpeechCodec::Pcmu });
    formats.push(SpeechFormat { payload_type: 8, codec: SpeechCodec::Pcma });
    formats
}

/// Media sockets have one IP version.
pub(super) fn is_reachable(ports: LocalPorts, remote: &SessionDescription) -> bool {
    let fits = |address: SocketAddr| {
        address.is_ipv4() == ports.speech.is_ipv4() || address.ip().is_unspecified()
    };
    remote.speech_address.into_iter().chain(remote.floor_address).all(fits)
}

impl Negotiation {
    /// `offer` is the other party's, on a leg that it opens.
    pub(super) fn new(ports: LocalPorts, session: u32, offer: Option<SessionDescription>) -> Self {
        let origin = Origin { session: session.into(), version: 0 };
        Self { ports, origin, local: None, remote: offer, learnt_floor: None }
    }

    pub(super) fn offer(&mut self, wanted: &MediaParameters, exactly: bool) -> Part {
        let mut media = wanted.clone();
        if !exactly {
            media.speech = formats_to_offer(wanted);
        }
        // These two SSRCs belong to one hop.
        media.floor.iter_mut().for_each(|floor| (floor.ssrc, floor.floor_ssrc) = (None, None));
        self.describe(SessionDescription::offer(media, self.ports.speech, self.ports.floor))
    }

    /// The session as it stands, for a re-INVITE that changes something else.
    pub(super) fn offer_again(&mut self, implicit_floor_request: bool) -> Option<Part> {
        let mut local = self.local.clone()?;
        local.media.floor = local.media.floor.map(settled);
        local
            .media
            .floor
            .iter_mut()
            .for_each(|floor| floor.implicit_request = implicit_floor_request);
        Some(self.describe(local))
    }

    /// Answers the first offer, with the floor parameters that the procedures have decided.
    pub(super) fn answer(&mut self, mut floor: Option<FloorParameters>) -> Option<Part> {
        let offer = self.remote.as_ref()?;
        let mut media = choose(Some(offer)).ok()?;
        floor.iter_mut().for_each(|floor| floor.floor_ssrc = None);
        media.floor = media.floor.and(floor);
        Some(self.describe(offer.answer(media, self.ports.speech, self.ports.floor)))
    }

    /// Whether a later offer can be answered. It may move the media, but not change their protection.
    pub(super) fn check(&self, offer: &SessionDescription) -> Result<(), Refusal> {
        let chosen = choose(Some(offer))?;
        let same = self.local.as_ref().is_some_and(|local| {
            local.media.encrypted == chosen.encrypted
                && (!chosen.encrypted || local.media.speech.contains(&chosen.speech[0]))
        });
        if same && is_reachable(self.ports, offer) { Ok(()) } else { Err(Refusal::NoCommonCodec) }
    }

    /// Answers a later offer. A re-INVITE without one gets the session as it stands.
    pub(super) fn answer_again(&mut self, offer: Option<SessionDescription>) -> Option<Part> {
        let Some(offer) = offer else { return self.offer_again(false) };
        let floor = self.local.as_ref()?.media.floor.map(settled);
        self.set_remote(offer);
        self.answer(floor)
    }

    pub(super) fn take_answer(
        &mut self,
        answer: Option<SessionDescription>,
    ) -> Result<MediaParameters, Refusal> {
        let (Some(offer), Some(mut answer)) = (&self.local, answer) else {
            return Err(missing("the SDP answer"));
        };
        let offered = |format: &SpeechFormat| {
            offer
                .media
                .speech
                .iter()
                .any(|ours| discriminant(&ours.codec) == discriminant(&format.codec))
        };
        answer.media.speech.retain(offered);
        answer.media.floor = offer.media.floor.and(answer.media.floor);
        if answer.media.encrypted != offer.media.encrypted || !is_reachable(self.ports, &answer) {
            return Err(Refusal::NoCommonCodec);
        }
        let chosen = choose(Some(&answer))?;
        self.set_remote(answer);
        Ok(chosen)
    }

    pub(super) fn rtp_leg(&self, leg: LegId) -> Option<RtpLeg> {
        let (local, remote) = (self.local.as_ref()?, self.remote.as_ref()?);
        let send = *remote.media.speech.first()?;
        let others =
            local.media.speech.iter().filter(|format| format.payload_type != send.payload_type);
        Some(RtpLeg {
            leg,
            remote: remote.speech_address.filter(|_| remote.direction.receives),
            send,
            receive: [send].into_iter().chain(others.copied()).collect(),
            ptime: remote.ptime,
            encrypted: remote.media.encrypted,
        })
    }

    /// Where floor control goes, and the SSRC for its headers.
    pub(super) fn floor_destination(&self) -> Option<(SocketAddr, u32)> {
        let remote = self.remote.as_ref()?;
        let ssrc = self.local.as_ref()?.media.floor.and(remote.media.floor)?.floor_ssrc;
        Some((
            self.learnt_floor.or(remote.floor_address)?,
            ssrc.unwrap_or(self.origin.session as u32),
        ))
    }

    /// Whether floor control from `source` is the other party's.
    pub(super) fn admit_floor(&mut self, source: SocketAddr, nat_learning: bool) -> bool {
        if nat_learning && self.floor_destination().is_some() {
            self.learnt_floor.get_or_insert(source);
        }
        self.floor_destination().is_some_and(|(address, _)| address == source)
    }

    fn set_remote(&mut self, remote: SessionDescription) {
        if self.remote.as_ref().is_some_and(|before| before.floor_address != remote.floor_address) {
            self.learnt_floor = None;
        }
        self.remote = Some(remote);
    }

    fn describe(&mut self, local: SessionDescription) -> Part {
        self.origin.version += u64::from(self.local.as_ref() != Some(&local));
        Part::sdp(self.local.insert(local).to_text(self.origin))
    }
}

/// The parameters that outlast the first exchange.
fn settled(mut floor: FloorParameters) -> FloorParameters {
    (floor.implicit_request, floor.granted, floor.ssrc) = (false, false, None);
    floor
}
