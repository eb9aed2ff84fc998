//! The steps that most scripts take: call, talk, listen, modify and hang up.

use std::{io, time::Instant};

use iwf_speech::codec::{Coding, Encoder, payload};
use lmr_sim::speech::narrowed;
use mcptt_core::{
    GroupId, LegId, Urgency,
    floor::{self, ParticipantEvent},
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest,
        LeaveRequest, Modification, Modified, ModifyRequest, Participants, Refusal, ReleaseReason,
        ReleaseRequest,
    },
    media::{FloorParameters, MediaParameters, SpeechFormat},
};
use rtp_types::RtpPacketBuilder;

use super::{Event, Heard, Station};

/// A station's part in a call.
#[derive(Debug, Clone)]
pub struct Call {
    /// The station's leg.
    pub leg: LegId,
    /// The group of the call.
    pub group: GroupId,
}

impl Station {
    /// The station's SDP offer, with floor control and queueing.
    pub fn offer(&self) -> MediaParameters {
        let codec = self.settings.codec;
        let payload_type = codec.static_payload_type().unwrap_or(96);
        let mut floor = FloorParameters::default();
        (floor.queueing, floor.priority) = (true, Some(u8::MAX));
        let mut offer = MediaParameters::default();
        (offer.speech, offer.floor) = (vec![SpeechFormat { payload_type, codec }], Some(floor));
        offer
    }

    /// The station's plain request for a call.
    pub fn request(&self, participants: Participants) -> AdHocGroupCallRequest {
        AdHocGroupCallRequest::new(self.id().clone().into(), participants, self.offer())
    }

    /// Makes a call. A refusal is an error that holds the [`Refusal`].
    pub async fn call(&self, request: AdHocGroupCallRequest) -> io::Result<Call> {
        let leg = self.open(Flow::CallRequest(request));
        // If no response comes in time, the INVITE is cancelled.
        let cancel = |_: &io::Error| self.leave(leg, ReleaseReason::UserRequested);
        let response = self.response(leg).await.inspect_err(cancel)?;
        response.result.map_err(io::Error::other)?;
        Ok(Call {
            leg,
            group: response.group.ok_or_else(|| io::Error::other("the response names no group"))?,
        })
    }

    /// The next flow on `leg` that `pick` wants.
    pub async fn flow<T>(
        &self,
        leg: LegId,
        what: &str,
        pick: impl Fn(&Flow) -> Option<T>,
    ) -> io::Result<T> {
        self.next(what, |event| match event {
            Event::Flow(on, flow) if *on == leg => pick(flow),
            _ => None,
        })
        .await
    }

    /// The response to the request or invitation that opened `leg`.
    pub async fn response(&self, leg: LegId) -> io::Result<AdHocGroupCallResponse> {
        self.flow(leg, "a response", |flow| {
            if let Flow::CallResponse(response) = flow { Some(response.clone()) } else { None }
        })
        .await
    }

    /// The next invitation.
    pub async fn invitation(&self) -> io::Result<(Call, IwfAdHocGroupCallRequest)> {
        self.next("an invitation", |event| match event {
            Event::Flow(leg, Flow::Invitation(request)) => {
                Some((Call { leg: *leg, group: request.group.clone() }, request.clone()))
            }
            _ => None,
        })
        .await
    }

    /// Asks for a change to the call, and gives the result.
    pub async fn modify(
        &self,
        call: &Call,
        modification: Modification,
    ) -> io::Result<Result<Modified, Refusal>> {
        self.send(
            call.leg,
            Flow::ModifyRequest(ModifyRequest::new(
                self.id().clone().into(),
                call.group.clone(),
                modification,
            )),
        );
        let result = |flow: &Flow| {
            if let Flow::ModifyResponse(response) = flow {
                Some(response.result.clone())
            } else {
                None
            }
        };
        self.flow(call.leg, "a modify response", result).await
    }

    /// Ends the call for everyone.
    pub fn release(&self, call: &Call) {
        let request = ReleaseRequest::new(
            Some(self.id().clone().into()),
            Some(call.group.clone()),
            ReleaseReason::UserRequested,
        );
        self.send(call.leg, Flow::ReleaseRequest(request));
    }

    /// Ends one leg.
    pub fn leave(&self, leg: LegId, reason: ReleaseReason) {
        self.send(leg, Flow::LeaveRequest(LeaveRequest::new(reason)));
    }

    /// Waits until the node ends `leg`, and gives its reason.
    pub async fn ended(&self, leg: LegId) -> io::Result<ReleaseReason> {
        self.flow(leg, "the end of a leg", |flow| match flow {
            Flow::ReleaseRequest(request) => Some(request.reason),
            Flow::LeaveRequest(request) => Some(request.reason),
            _ => None,
        })
        .await
    }

    /// A client asks for the floor, and gives the SSRC to use once it has it.
    pub async fn take_floor(&self, leg: LegId) -> io::Result<u32> {
        self.with_participant(leg, |participant, now| {
            participant.request(now, floor::Request::default(), Urgency::Normal)
        });
        let verdict = |event: &Event| match event {
            Event::Participant(on, ParticipantEvent::Granted(granted)) if *on == leg => {
                Some(Ok(granted.ssrc.unwrap_or(1)))
            }
            Event::Participant(
                on,
                refusal @ (ParticipantEvent::Denied(_) | ParticipantEvent::Unanswered),
            ) if *on == leg => Some(Err(io::Error::other(format!("no floor: {refusal:?}")))),
            _ => None,
        };
        self.next("the floor", verdict).await?
    }

    /// A client takes the floor, says `speech` (16 kHz), and releases the floor.
    pub async fn talk(&self, leg: LegId, speech: &[i16]) -> io::Result<()> {
        let ssrc = self.take_floor(leg).await?;
        self.play(&[leg], ssrc, speech).await?;
        self.with_participant(leg, floor::Participant::release);
        Ok(())
    }

    /// Sends `speech` (16 kHz) as RTP in real time, on each of `legs` for as long as it lasts.
    pub async fn play(&self, legs: &[LegId], ssrc: u32, speech: &[i16]) -> io::Result<()> {
        let terms = legs.first().and_then(|&leg| self.shared.lock().iwf1.rtp_leg(leg));
        let format = terms.ok_or_else(|| io::Error::other("the leg has no media"))?.send;
        let coding = Coding::from(format.codec);
        let mut encoder =
            Encoder::new(coding).ok_or_else(|| io::Error::other("this build lacks the codec"))?;
        let mut pcm =
            if coding.sample_rate() == 8_000 { narrowed(speech) } else { speech.to_vec() };
        // Silence at the end pushes the last speech through the encoder's delay.
        pcm.resize(pcm.len() + (coding.delay_frames() + 1) * coding.samples(), 0);
        let (first_sequence, first_timestamp): (u16, u32) = rand::random();
        let frame_units =
            coding.samples() as u32 * format.codec.clock_rate() / coding.sample_rate();
        let mut clock = tokio::time::interval(coding.frame_duration());
        for (frame, n) in pcm.chunks_exact(coding.samples()).zip(0_u16..) {
            let payload = payload::pack(format.codec, &[encoder.encode(frame)]).unwrap_or_default();
            clock.tick().await;
            // Each leg has its own numbering, as it has from a real host.
            for (&leg, offset) in legs.iter().zip((0_u16..).map(|index| index.wrapping_mul(7919))) {
                let frames = u32::from(n) + u32::from(offset);
                let packet = RtpPacketBuilder::<_, &[u8]>::new()
                    .payload_type(format.payload_type)
                    .marker_bit(n == 0)
                    .sequence_number(first_sequence.wrapping_add(frames as u16))
                    .timestamp(first_timestamp.wrapping_add(frames * frame_units))
                    .ssrc(ssrc)
                    .payload(payload.as_slice());
                self.send_rtp(leg, &packet.write_vec().map_err(io::Error::other)?);
            }
        }
        Ok(())
    }

    /// Sends one datagram from the speech port of `leg`.
    pub fn send_rtp(&self, leg: LegId, packet: &[u8]) {
        let mut state = self.shared.lock();
        if let Some(participant) = state.participants.get_mut(&leg) {
            participant.handle_speech_sent();
        }
        if let Some(to) = state.iwf1.rtp_leg(leg).and_then(|terms| terms.remote) {
            state.audio.send(leg, false, to, packet);
        }
    }

    /// Waits for the end of the next talk burst on `leg`.
    pub async fn heard(&self, leg: LegId) -> io::Result<Heard> {
        self.wait("speech", |state| state.audio.take_burst(leg)).await
    }

    /// Whether any speech on `leg` has yet to be taken.
    pub fn has_heard(&self, leg: LegId) -> bool {
        self.shared.lock().audio.has_heard(leg)
    }

    fn with_participant(&self, leg: LegId, act: impl FnOnce(&mut floor::Participant, Instant)) {
        self.act(|state, now| {
            if let Some(participant) = state.participants.get_mut(&leg) {
                act(participant, now);
            }
        });
    }
}
