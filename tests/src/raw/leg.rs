//! One call leg of a raw peer, with its SDP, RTP and floor control.

use iwf_gateway::sim::analog::AnalogChannel;
use mcptt_core::floor::{Body, Granted, Packet};
use tokio::net::UdpSocket;

use super::{RawSip, SipText, bodies::*, drain, receive};
use crate::{Clip, Rig, assert_response, narrow};

/// The SSRC of the speech and floor control that a leg sends.
const SSRC: u32 = 7;
const AD_HOC: (&str, &str) = ("session-type", "adhoc");
const CALLER: (&str, &str) = ("mcptt-calling-user-id", "sip:ana@mc.example");

/// A dialog of the raw peer `mc.example` in Ana's ad hoc call, and its media sockets. The test
/// chooses every line of the SDP, and sees every packet. An empty `sdp` stands for no SDP.
#[derive(Debug)]
pub struct RawLeg<'a> {
    /// The RTP socket.
    pub speech: UdpSocket,
    /// The socket on the port above it.
    pub rtcp: UdpSocket,
    /// The floor control socket.
    pub floor: UdpSocket,
    /// The node's latest message with SDP.
    pub remote_sdp: SipText,
    peer: &'a RawSip,
    call_id: String,
    cseq: u32,
    to: String,
}

impl<'a> RawLeg<'a> {
    /// Binds the media sockets of a leg of `peer`.
    pub async fn bind(rig: &Rig, peer: &'a RawSip) -> Self {
        let [first, _] = rig.ports(3);
        let bind = async |port| UdpSocket::bind(("127.0.0.1", port)).await.unwrap();
        Self {
            peer,
            speech: bind(first).await,
            rtcp: bind(first + 1).await,
            floor: bind(first + 2).await,
            remote_sdp: SipText::default(),
            call_id: peer.new_call_id(),
            cseq: 0,
            to: format!("<{}>", peer.node.psi()),
        }
    }

    /// Octet-aligned AMR-WB as payload type 99, and floor control.
    pub fn sdp(&self) -> String {
        let [speech, floor] = [&self.speech, &self.floor].map(|it| it.local_addr().unwrap().port());
        format!(
            "v=0\r\no=- 1 {} IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {speech} RTP/AVP 99\r\na=rtpmap:99 AMR-WB/16000/1\r\n\
             a=fmtp:99 octet-align=1\r\na=ptime:20\r\n\
             m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=50\r\n",
            self.cseq
        )
    }

    /// [`Self::sdp`], with `new` in place of `old`.
    #[track_caller]
    pub fn sdp_with(&self, old: &str, new: &str) -> String {
        assert!(self.sdp().contains(old), "{old}");
        self.sdp().replace(old, new)
    }

    /// As host: invites the channel. Gives the final response, unacknowledged.
    pub async fn invite_channel(&mut self, sdp: &str) -> SipText {
        let group = format!("sip:adhoc-{}@mc.example", self.call_id);
        let names = [
            AD_HOC,
            ("mcptt-request-uri", "sip:marine@lmr.example"),
            ("mcptt-calling-group-id", &group),
            CALLER,
        ];
        self.invite(sdp, &info(&names)).await
    }

    /// As host: brings the channel into a call.
    pub async fn join(&mut self, sdp: &str) {
        assert_response(&self.invite_channel(sdp).await, 200, "m=audio");
        self.ack("").await;
    }

    /// Asks the IWF to host a call to Ben, who is a user of `mc.example` too.
    pub async fn call_ben(&mut self, sdp: &str) -> SipText {
        self.invite(sdp, &(info(&[AD_HOC, CALLER]) + &list("sip:ben@mc.example"))).await
    }

    /// As Ben: accepts the IWF's next INVITE.
    pub async fn accept(&mut self, sdp: &str) {
        self.remote_sdp = self.peer.claim_request("INVITE").await;
        self.peer.respond_with_sdp(&self.remote_sdp, 200, "ben", sdp).await;
    }

    /// Makes a new offer, which must be accepted. Gives the answer.
    pub async fn offer(&mut self, sdp: &str) -> SipText {
        let answer = self.invite(sdp, "").await;
        assert_response(&answer, 200, "m=audio");
        self.ack("").await;
        answer
    }

    /// Sends an INVITE or re-INVITE with these further body parts. Gives its final response.
    pub async fn invite(&mut self, sdp: &str, parts: &str) -> SipText {
        let response = self.exchange("INVITE", sdp, parts).await;
        if response.kind() == "200" {
            self.to = response.field("To").to_owned();
            self.remote_sdp.clone_from(&response);
        }
        response
    }

    /// Acknowledges the 200 of the latest INVITE.
    pub async fn ack(&self, sdp: &str) {
        self.peer.send(&self.request_text("ACK", sdp, "")).await;
    }

    /// Sends a BYE, which must be accepted.
    pub async fn hang_up(&mut self) {
        assert_response(&self.exchange("BYE", "", "").await, 200, "");
    }

    async fn exchange(&mut self, method: &str, sdp: &str, parts: &str) -> SipText {
        self.cseq += 1;
        let request = self.request_text(method, sdp, parts);
        self.peer.send(&request).await;
        self.peer.claim(|message| message.is_final_response_to(&request)).await
    }

    fn request_text(&self, method: &str, sdp: &str, parts: &str) -> SipText {
        let (content_type, body) = match (sdp, parts) {
            ("", "") => (None, String::new()),
            (_, "") => (Some(SDP), sdp.to_owned()),
            ("", _) => (Some(MULTIPART), body(&[parts.to_owned()])),
            _ => (Some(MULTIPART), body(&[part("sdp", sdp), parts.to_owned()])),
        };
        let (accept, focus) = (format!("Accept-Contact: *;{TAGS}"), self.peer.focus());
        let mut fields = vec!["Max-Forwards: 70", &accept, &focus];
        fields.extend(content_type);
        let (from, cseq) = (format!("<{}>;tag=1", self.peer.id), format!("{} {method}", self.cseq));
        let dialog = [&*from, &self.to, &self.call_id, &cseq];
        SipText(self.peer.request_text(&self.peer.node.psi(), dialog, &fields, &body))
    }

    /// Sends RTP whose timestamp is that of the frame with this number.
    pub async fn send_rtp(&self, from: &UdpSocket, sequence: u16, frame: u32, payload: &[u8]) {
        let header = [[0x80, 99], sequence.to_be_bytes()].concat();
        let packet = [&header, &(frame * 320).to_be_bytes()[..], &SSRC.to_be_bytes(), payload];
        from.send_to(&packet.concat(), self.remote_sdp.media_address("audio")).await.unwrap();
    }

    /// Requests the floor, and waits until it is granted.
    pub async fn take_floor(&self) {
        self.send_floor(Body::Request(Default::default())).await;
        self.floor_message(|body| matches!(body, Body::Granted(_))).await;
    }

    /// Sends a floor control message.
    pub async fn send_floor(&self, body: Body) {
        let packet = Packet { ssrc: SSRC, message: body.into() }.encode();
        self.floor.send_to(&packet, self.remote_sdp.media_address("application")).await.unwrap();
    }

    /// Waits for a floor control message of this kind.
    pub async fn floor_message(&self, is_it: fn(&Body) -> bool) -> Body {
        loop {
            let packets = Packet::parse(&receive(&self.floor, "floor control").await).unwrap();
            if let Some(body) = packets.into_iter().map(|it| it.message.body).find(is_it) {
                return body;
            }
        }
    }

    /// As host: lets the channel talk for a second. Gives its RTP packets.
    pub async fn hear_channel(&self, channel: &AnalogChannel) -> Vec<Vec<u8>> {
        let speech = narrow(Clip::Engine);
        let host = async {
            self.floor_message(|body| matches!(body, Body::Request(_))).await;
            self.send_floor(Body::Granted(Granted::default())).await;
            self.floor_message(|body| matches!(body, Body::Release(_))).await;
            self.send_floor(Body::Idle(None)).await;
        };
        tokio::join!(channel.talk(&speech[..8000]), host).0.unwrap();
        drain(&self.speech).await
    }
}
