//! SDP offer and answer on one leg (RFC 3264). All media passes through this node, so each leg
//! agrees on its own codec.
//!
//! Each description is made anew from what the leg can do. Only the order of the streams is taken
//! from the last one, so a hold or a disabled stream lasts no longer than the other party wants it.

mod formats;

use std::{net::SocketAddr, ops::RangeInclusive, time::Instant};

use iwf_speech::{
    latch::Latch,
    plan::{LocalPorts, Rtcp, RtpLeg},
};
use mcptt_core::{
    LegId,
    flow::Refusal,
    media::{FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
    wire::{Origin, SessionDescription},
};
use sip_ua::{Content, Part, Response};

pub(crate) use self::formats::PeerMedia;
pub(super) use self::formats::choose;
use self::formats::is_same_codec;
use super::codec::missing;

/// The forks of one INVITE whose provisional answers are kept.
const MAX_EARLY_ANSWERS: usize = 8;
/// Speech under these could not be told from RTCP on one port (RFC 5761 4).
const RTCP_PAYLOAD_TYPES: RangeInclusive<u8> = 64..=95;

/// The SDP state of one leg.
///
/// The first exchange takes one of three forms:
///
/// - This node invites: [`Self::offer`], [`Self::note_progress`] for each provisional response, and
///   [`Self::take_first_answer`] for the 200.
/// - It is invited with an offer: [`Self::new`] takes that, and [`Self::accept`] gives the answer.
/// - It is invited without one: `accept` gives an offer, and [`Self::take_answer`] takes the answer
///   in the ACK.
///
/// Later, this node offers with [`Self::offer_again`] and `take_answer`. It checks the other
/// party's offer with [`Self::read_offer`], which changes nothing, so that the request can still be
/// refused; [`Self::answer_again`] then puts it into effect. After each exchange, [`Self::rtp_leg`]
/// gives the speech path what was agreed.
#[derive(Debug)]
pub(super) struct Negotiation {
    ports: LocalPorts,
    origin: Origin,
    allowed: PeerMedia,
    /// The floor control that the procedures give this leg, whether or not its stream is enabled.
    floor: Option<FloorParameters>,
    /// The last description that this node sent.
    local: Option<SessionDescription>,
    /// The last of the other party's that was accepted.
    remote: Option<SessionDescription>,
    /// The answers in provisional responses, each with its To tag.
    early_answers: Vec<(String, SessionDescription)>,
    floor_source: Latch,
}

/// Whether packets can be sent to `address`. A leg's sockets have only one IP version.
fn can_reach(ports: LocalPorts, address: SocketAddr) -> bool {
    address.is_ipv4() == ports.speech.is_ipv4() && !address.ip().is_unspecified()
}

/// Whether all addresses in `remote` can be used. The unspecified address is an old way to hold a
/// call (RFC 3264 8.4), so it is accepted.
pub(super) fn is_reachable(ports: LocalPorts, remote: &SessionDescription) -> bool {
    let fits = |address: SocketAddr| can_reach(ports, address) || address.ip().is_unspecified();
    remote.speech_address.into_iter().chain(remote.floor_address).all(fits)
}

fn to_tag(response: &Response) -> String {
    let to = response.address("To");
    to.and_then(|to| Some(to.parameter("tag")?.into_owned())).unwrap_or_default()
}

impl Negotiation {
    /// `offer` is the other party's, on a leg that it opens with one.
    pub(super) fn new(
        ports: LocalPorts,
        session: u32,
        allowed: PeerMedia,
        offer: Option<SessionDescription>,
    ) -> Self {
        let mut negotiation = Self {
            ports,
            origin: Origin { session: session.into(), version: 0 },
            allowed,
            floor: None,
            local: None,
            remote: None,
            early_answers: Vec::new(),
            floor_source: Latch::default(),
        };
        if let Some(offer) = offer {
            negotiation.set_remote(offer);
        }
        negotiation
    }

    /// The first offer. With `exactly`, as in a client, it has only the `wanted` formats. Otherwise
    /// all that can be transcoded are added.
    pub(super) fn offer(
        &mut self,
        wanted: &MediaParameters,
        exactly: bool,
    ) -> Result<Part, Refusal> {
        let mut media = wanted.clone();
        if !exactly {
            media.speech = self.allowed.formats_to_offer(wanted)?;
        }
        media.floor = media.floor.map(|floor| self.allowed.limit(floor));
        // The caller's SSRCs were agreed for its own leg, and mean nothing on this one.
        if let Some(floor) = &mut media.floor {
            (floor.ssrc, floor.floor_ssrc) = (None, None);
        }
        self.floor = media.floor.map(without_one_time_parameters);
        let offer = SessionDescription::offer(media, self.ports.speech, self.ports.floor);
        Ok(self.describe(offer, true))
    }

    /// The SDP of the 200 to the first INVITE, for what the procedures have `decided`. It is the
    /// answer, or the offer if the INVITE had none (RFC 3261 13.3.1.4).
    pub(super) fn accept(&mut self, decided: &MediaParameters, exactly: bool) -> Option<Part> {
        if self.remote.is_none() {
            return self.offer(decided, exactly).ok();
        }
        let mut floor = decided.floor.map(|floor| self.allowed.limit(floor));
        if let Some(floor) = &mut floor {
            floor.floor_ssrc = None;
        }
        // A party that began without floor control may still add the stream (RFC 3264 8.1).
        self.floor = Some(floor.map(without_one_time_parameters).unwrap_or_default());
        self.answer(floor)
    }

    /// Whether the first offer has had its answer.
    pub(super) fn is_complete(&self) -> bool {
        self.local.is_some() && self.remote.is_some()
    }

    /// An offer of the formats in use, for a re-INVITE that changes something else.
    pub(super) fn offer_again(&mut self, implicit_floor_request: bool) -> Option<Part> {
        let speech = self.local.as_ref()?.media.speech.clone();
        self.offer_formats(speech, implicit_floor_request)
    }

    fn offer_formats(&mut self, speech: Vec<SpeechFormat>, implicit_request: bool) -> Option<Part> {
        let local = self.local.as_ref()?;
        let mut media = local.media.clone();
        (media.speech, media.floor) = (speech, self.floor);
        if let Some(floor) = &mut media.floor {
            floor.implicit_request = implicit_request;
        }
        let offer = local.offer_again(media, self.ports.speech, self.ports.floor);
        Some(self.describe(offer, true))
    }

    fn answer(&mut self, floor: Option<FloorParameters>) -> Option<Part> {
        let offer = self.remote.as_ref()?;
        let mut media = choose(&offer.media).ok()?;
        media.floor = media.floor.and(floor);
        let mut answer = offer.answer(media, self.ports.speech, self.ports.floor);
        answer.rtcp_off = offer.rtcp_off;
        Some(self.describe(answer, offer.rtcp_mux))
    }

    /// The SDP of a message in this session, if it has any that can be read.
    pub(super) fn read(&self, message: &Content) -> Option<SessionDescription> {
        let parts = message.parts().ok()?;
        self.parse(parts.iter().find(|part| part.is(SessionDescription::CONTENT_TYPE))?.body())
    }

    pub(super) fn parse(&self, sdp: &[u8]) -> Option<SessionDescription> {
        let known = self.local.as_ref().map_or(&[][..], |local| &local.media.speech);
        SessionDescription::parse_in_session(sdp, known).ok()
    }

    /// The offer of a later request, if it can be answered. It may move the media, but not change
    /// their protection.
    pub(super) fn read_offer(
        &self,
        request: &Content,
        lmr_codecs: &[SpeechCodec],
    ) -> Result<Option<SessionDescription>, Refusal> {
        let Some(mut offer) = self.read(request) else { return Ok(None) };
        self.allowed.restrict(&mut offer.media, lmr_codecs);
        let chosen = choose(&offer.media)?;
        // Encrypted speech is relayed untouched, so its format cannot change either.
        let same = self.local.as_ref().is_some_and(|local| {
            local.media.encrypted == chosen.encrypted
                && (!chosen.encrypted || local.media.speech.contains(&chosen.speech[0]))
        });
        let usable = same && is_reachable(self.ports, &offer);
        if !usable {
            tracing::debug!(
                port = self.ports.speech.port(),
                "a later offer changes the protection, or cannot be reached"
            );
        }
        usable.then_some(Some(offer)).ok_or(Refusal::NoCommonCodec)
    }

    /// Answers a later offer. A re-INVITE without one is offered all that the leg can do, since it
    /// may be on its way to another device (RFC 3261 14.2, RFC 6337 5.1).
    pub(super) fn answer_again(&mut self, offer: Option<SessionDescription>) -> Option<Part> {
        let Some(offer) = offer else {
            let MediaParameters { speech, encrypted, .. } = self.local.as_ref()?.media.clone();
            // Speech that this node may be unable to decode stays in the format that it has.
            let is_fixed = encrypted || speech.iter().any(|format| format.codec.is_lmr());
            let speech = if is_fixed { speech } else { self.allowed.with_alternatives(speech) };
            return self.offer_formats(speech, false);
        };
        let floor = self
            .floor
            .zip(offer.media.floor)
            .map(|(ours, theirs)| common_floor_parameters(ours, theirs));
        self.set_remote(offer);
        self.answer(floor)
    }

    /// Keeps the answer in a provisional response, for a 200 that does not repeat it.
    pub(super) fn note_progress(&mut self, response: &Response) {
        let Some(answer) = self.read(response) else { return };
        let tag = to_tag(response);
        self.early_answers.retain(|(other, _)| *other != tag);
        if self.early_answers.len() < MAX_EARLY_ANSWERS {
            self.early_answers.push((tag, answer));
        }
    }

    /// Takes the answer in the 200 to our first INVITE, or else that which its sender gave earlier.
    pub(super) fn take_first_answer(
        &mut self,
        success: &Response,
    ) -> Result<MediaParameters, Refusal> {
        let mut early = std::mem::take(&mut self.early_answers);
        let tag = to_tag(success);
        // The early answer with the 200's tag goes last, and is used. If none has it, the latest is
        // used, since a server that answers for another may change its tag.
        early.sort_by_key(|(other, _)| *other == tag);
        self.take_answer(self.read(success).or_else(|| Some(early.pop()?.1)))
    }

    /// Takes the answer to this node's last offer, and gives the format that is now in use.
    pub(super) fn take_answer(
        &mut self,
        answer: Option<SessionDescription>,
    ) -> Result<MediaParameters, Refusal> {
        let (Some(offer), Some(mut answer)) = (&self.local, answer) else {
            return Err(missing("the SDP answer"));
        };
        let offered = |format: &SpeechFormat| {
            offer.media.speech.iter().any(|ours| is_same_codec(ours.codec, format.codec))
        };
        answer.media.speech.retain(offered);
        answer.media.floor =
            offer.media.floor.and(answer.media.floor).map(|floor| self.allowed.limit(floor));
        if answer.media.encrypted != offer.media.encrypted || !is_reachable(self.ports, &answer) {
            tracing::debug!(
                port = self.ports.speech.port(),
                "the answer changes the protection, or cannot be reached"
            );
            return Err(Refusal::NoCommonCodec);
        }
        let chosen = choose(&answer.media)?;
        self.set_remote(answer);
        Ok(chosen)
    }

    /// What the speech path needs to know of the leg, once offer and answer are complete.
    pub(super) fn rtp_leg(&self, leg: LegId) -> Option<RtpLeg> {
        let (local, remote) = (self.local.as_ref()?, self.remote.as_ref()?);
        let send = *remote.media.speech.first()?;
        // The other party may send any format that this node listed (RFC 3264 5.1).
        let others =
            local.media.speech.iter().filter(|format| format.payload_type != send.payload_type);
        Some(RtpLeg {
            leg,
            remote: remote.speech_address.filter(|_| remote.direction.receives),
            source: remote.speech_address.filter(|&address| can_reach(self.ports, address)),
            rtcp: self.rtcp(local, remote),
            floor: self.floor_destination().map(|(address, _)| address),
            send,
            receive: [send].into_iter().chain(others.copied()).collect(),
            ptime: remote.ptime,
            encrypted: remote.media.encrypted,
        })
    }

    /// Reports go on during a hold (RFC 3264 5.1). This node has no key for SRTCP.
    fn rtcp(&self, local: &SessionDescription, remote: &SessionDescription) -> Rtcp {
        match remote.rtcp_destination().filter(|&address| can_reach(self.ports, address)) {
            _ if remote.rtcp_off || remote.media.encrypted => Rtcp::Off,
            _ if local.rtcp_mux && remote.rtcp_mux => Rtcp::Muxed,
            address => address.map_or(Rtcp::Off, Rtcp::At),
        }
    }

    /// The other party's floor parameters, while both ends have the stream enabled.
    pub(super) fn remote_floor(&self) -> Option<FloorParameters> {
        self.local.as_ref()?.media.floor.and(self.remote.as_ref()?.media.floor)
    }

    /// Where floor control goes, and the SSRC for its headers.
    pub(super) fn floor_destination(&self) -> Option<(SocketAddr, u32)> {
        let ssrc = self.remote_floor()?.floor_ssrc.unwrap_or(self.origin.session as u32);
        Some((self.floor_source.destination()?, ssrc))
    }

    /// Whether floor control from `source` is the other party's.
    pub(super) fn admit_floor(&mut self, now: Instant, source: SocketAddr, learning: bool) -> bool {
        self.remote_floor().is_some() && self.floor_source.admit(now, source, learning, true)
    }

    fn set_remote(&mut self, remote: SessionDescription) {
        tracing::debug!(
            port = self.ports.speech.port(),
            remote = ?remote.speech_address,
            format = ?remote.media.speech.first(),
            "the other party's SDP is taken"
        );
        self.floor_source.signal(remote.floor_address.filter(|&it| can_reach(self.ports, it)));
        self.remote = Some(remote);
    }

    /// Completes `local` with its RTCP lines, keeps it, and gives it as a body.
    fn describe(&mut self, mut local: SessionDescription, may_mux: bool) -> Part {
        let looks_like_rtcp = |it: &SpeechFormat| RTCP_PAYLOAD_TYPES.contains(&it.payload_type);
        local.rtcp_mux = may_mux && !local.media.speech.iter().any(looks_like_rtcp);
        local.rtcp_address = Some(self.ports.rtcp()).filter(|&rtcp| rtcp == self.ports.speech);
        // The version goes up only if the description has changed (RFC 3264).
        self.origin.version += u64::from(self.local.as_ref() != Some(&local));
        Part::sdp(self.local.insert(local).to_text(self.origin))
    }
}

/// Leaves out the parameters that apply only to the first exchange.
fn without_one_time_parameters(mut floor: FloorParameters) -> FloorParameters {
    (floor.implicit_request, floor.granted, floor.ssrc) = (false, false, None);
    floor
}

/// TS 24.380 14.3.1: an answer has only what was offered.
fn common_floor_parameters(mut ours: FloorParameters, offered: FloorParameters) -> FloorParameters {
    ours.queueing &= offered.queueing;
    ours.priority = ours.priority.min(offered.priority);
    ours
}
