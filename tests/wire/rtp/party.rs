//! An MC system whose SIP, SDP and RTP are written out by hand, so that a scenario sees and chooses
//! every line.

use std::{cell::RefCell, net::SocketAddr, time::Duration};

use iwf_tests::{sim::analog::AnalogChannel, *};
use mcptt_core::floor::{Body, Granted, Packet};
use tokio::{net::UdpSocket, time::timeout};

/// Of the speech that a [`Leg`] sends.
const SSRC: u32 = 7;
const POLL: Duration = Duration::from_millis(10);
const TAGS: &str = "+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// What follows `start` in the first line of `message` that begins with it.
#[track_caller]
pub fn line<'a>(message: &'a str, start: &str) -> &'a str {
    let found = message.lines().find_map(|line| line.strip_prefix(start));
    found.unwrap_or_else(|| panic!("no {start:?} in {message}")).trim()
}

/// The address of the `audio` or `application` stream in `message`.
#[track_caller]
pub fn address(message: &str, stream: &str) -> SocketAddr {
    let port = line(message, &format!("m={stream} ")).split(' ').next().unwrap();
    ([127, 0, 0, 1], port.parse().unwrap()).into()
}

/// An octet-aligned AMR-WB payload with this many frames of 12.65 kbit/s.
pub fn frames(count: usize) -> Vec<u8> {
    [vec![0xF0], vec![0x94; count - 1], vec![0x14], vec![0; 32 * count]].concat()
}

pub async fn receive(socket: &UdpSocket, what: &str) -> Vec<u8> {
    let mut buffer = [0; 8192];
    let length = within(what, socket.recv(&mut buffer)).await.unwrap();
    buffer[..length].to_vec()
}

/// All that comes until nothing has for 600 ms.
pub async fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    while let Ok(datagram) = timeout(Duration::from_millis(600), receive(socket, "")).await {
        datagrams.push(datagram);
    }
    datagrams
}

/// The IWF with the channel `marine`, and the SIP socket of its peer `mc.example`.
pub struct Bed {
    pub node: Node,
    pub analog: AnalogChannel,
    iwf: SocketAddr,
    sip: UdpSocket,
    unclaimed: RefCell<Vec<String>>,
    pub lab: Lab,
}

impl Bed {
    pub async fn new() -> Self {
        Self::with_keys("", "").await
    }

    /// With more keys in `[media]`, and in the table of the peer.
    pub async fn with_keys(media: &str, peer: &str) -> Self {
        let lab = Lab::new().await;
        let (iwf, mc) = (lab.place("lmr.example"), lab.place("mc.example"));
        let (marine, analog) = lab.analog(iwf.domain).await;
        let tables = format!("{media}\n{}may_originate = true\n{peer}\n{marine}", mc.peer());
        let sip = UdpSocket::bind(mc.sip).await.unwrap();
        let node = lab.node(iwf, &tables).await;
        Self { node, analog, iwf: iwf.sip, sip, unclaimed: RefCell::default(), lab }
    }

    /// A dialog that is still to begin, with its media sockets.
    pub async fn leg(&self) -> Leg<'_> {
        let [first, _] = self.lab.ports(3);
        let bind = async |port| UdpSocket::bind(("127.0.0.1", port)).await.unwrap();
        Leg {
            bed: self,
            speech: bind(first).await,
            rtcp: bind(first + 1).await,
            floor: bind(first + 2).await,
            theirs: String::new(),
            call_id: first,
            cseq: 0,
            to: "<sip:iwf@lmr.example>".to_owned(),
        }
    }

    /// The first message from the IWF that is `wanted`. Its checks of dialogs are answered.
    async fn next(&self, wanted: impl Fn(&str) -> bool) -> String {
        let claim = || self.unclaimed.borrow_mut().extract_if(.., |it| wanted(it)).next();
        let wait = async {
            loop {
                if let Some(message) = claim() {
                    return message;
                }
                // Another leg may be waiting too, and may read this one's message.
                let Ok(datagram) = timeout(POLL, receive(&self.sip, "SIP")).await else { continue };
                let message = String::from_utf8(datagram).unwrap();
                if message.starts_with("OPTIONS") || message.starts_with("UPDATE") {
                    self.respond(&message, 200, "mc", "").await;
                } else {
                    self.unclaimed.borrow_mut().push(message);
                }
            }
        };
        within("a SIP message", wait).await
    }

    /// The IWF's next request of this method.
    pub async fn request(&self, method: &str) -> String {
        self.next(|message| message.starts_with(method)).await
    }

    pub async fn respond(&self, request: &str, status: u16, tag: &str, sdp: &str) {
        let copied = ["Via:", "From:", "Call-ID:", "CSeq:"]
            .map(|name| format!("{name} {}\r\n", line(request, name)));
        let to = line(request, "To:");
        let tag = if to.contains("tag=") { String::new() } else { format!(";tag={tag}") };
        self.send(&format!("SIP/2.0 {status} -\r\n{}To: {to}{tag}\r\n", copied.concat()), sdp, "")
            .await;
    }

    /// Sends `head`, a Contact, any SDP, and any further body parts.
    async fn send(&self, head: &str, sdp: &str, parts: &str) {
        let (kind, body) = match (sdp, parts) {
            ("", "") => ("", String::new()),
            (_, "") => ("Content-Type: application/sdp\r\n", sdp.to_owned()),
            _ => {
                let sdp = if sdp.is_empty() { String::new() } else { part("sdp", sdp) };
                ("Content-Type: multipart/mixed;boundary=b\r\n", format!("{sdp}{parts}--b--\r\n"))
            }
        };
        let contact = format!("<sip:call@{}>;{TAGS};isfocus", self.sip.local_addr().unwrap());
        let length = body.len();
        let text =
            format!("{head}Contact: {contact}\r\n{kind}Content-Length: {length}\r\n\r\n{body}");
        self.sip.send_to(text.as_bytes(), self.iwf).await.unwrap();
    }
}

fn part(subtype: &str, content: &str) -> String {
    format!("--b\r\nContent-Type: application/{subtype}\r\n\r\n{content}\r\n")
}

/// The mcptt-info of Ana's ad hoc call, with more identities.
fn info(identities: &[(&str, &str)]) -> String {
    let element = |(name, uri): &(&str, &str)| {
        format!("<mcptt-{name} type=\"Normal\"><mcpttURI>{uri}</mcpttURI></mcptt-{name}>")
    };
    let all = identities.iter().chain([&("calling-user-id", "sip:ana@mc.example")]);
    let xml = format!(
        "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>\
         <session-type>adhoc</session-type>{}</mcptt-Params></mcpttinfo>",
        all.map(element).collect::<String>()
    );
    part("vnd.3gpp.mcptt-info+xml", &xml)
}

pub struct Leg<'a> {
    bed: &'a Bed,
    pub speech: UdpSocket,
    /// On the port above speech.
    pub rtcp: UdpSocket,
    pub floor: UdpSocket,
    /// The IWF's latest message with SDP.
    pub theirs: String,
    call_id: u16,
    cseq: u32,
    to: String,
}

impl Leg<'_> {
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

    #[track_caller]
    pub fn sdp_with(&self, old: &str, new: &str) -> String {
        assert!(self.sdp().contains(old), "{old}");
        self.sdp().replace(old, new)
    }

    /// As host: invites the channel. Gives the final response, unacknowledged.
    pub async fn invite_channel(&mut self, sdp: &str) -> String {
        let group = format!("sip:adhoc-{}@mc.example", self.call_id);
        let parts =
            info(&[("request-uri", "sip:marine@lmr.example"), ("calling-group-id", &group)]);
        self.invite(sdp, &parts).await
    }

    /// As host: has the channel in a call.
    pub async fn join(&mut self, sdp: &str) {
        assert_response(&self.invite_channel(sdp).await, 200, "m=audio");
        self.ack("").await;
    }

    /// Asks the IWF to host a call to Ben, who is a user of `mc.example` too.
    pub async fn call_ben(&mut self, sdp: &str) -> String {
        let list = "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>\
            <entry uri=\"sip:ben@mc.example\"/></list></resource-lists>";
        self.invite(sdp, &(info(&[]) + &part("resource-lists+xml", list))).await
    }

    /// As Ben: accepts the IWF's next INVITE.
    pub async fn accept(&mut self, sdp: &str) {
        self.theirs = self.bed.request("INVITE").await;
        self.bed.respond(&self.theirs, 200, "ben", sdp).await;
    }

    /// Makes a new offer, which must be accepted. Gives the answer.
    pub async fn offer(&mut self, sdp: &str) -> String {
        let answer = self.invite(sdp, "").await;
        assert_response(&answer, 200, "m=audio");
        self.ack("").await;
        answer
    }

    pub async fn invite(&mut self, sdp: &str, parts: &str) -> String {
        let response = self.transact("INVITE", sdp, parts).await;
        if response.starts_with("SIP/2.0 200") {
            self.to = line(&response, "To:").to_owned();
            self.theirs.clone_from(&response);
        }
        response
    }

    pub async fn ack(&self, sdp: &str) {
        self.bed.send(&self.head("ACK"), sdp, "").await;
    }

    pub async fn hang_up(&mut self) {
        assert_response(&self.transact("BYE", "", "").await, 200, "");
    }

    async fn transact(&mut self, method: &str, sdp: &str, parts: &str) -> String {
        self.cseq += 1;
        self.bed.send(&self.head(method), sdp, parts).await;
        let branch = self.branch(method);
        let is_final = |it: &str| it.starts_with("SIP/2.0") && !it.starts_with("SIP/2.0 1");
        self.bed.next(|message| is_final(message) && message.contains(&branch)).await
    }

    fn branch(&self, method: &str) -> String {
        format!("z9hG4bK-{}-{}-{method}", self.call_id, self.cseq)
    }

    fn head(&self, method: &str) -> String {
        let Self { call_id, cseq, to, .. } = self;
        let (from, branch) = (self.bed.sip.local_addr().unwrap(), self.branch(method));
        format!(
            "{method} sip:iwf@lmr.example SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch={branch}\r\n\
             Max-Forwards: 70\r\nFrom: <sip:iwf@mc.example>;tag=1\r\nTo: {to}\r\n\
             Call-ID: {call_id}\r\nCSeq: {cseq} {method}\r\nAccept-Contact: *;{TAGS}\r\n"
        )
    }

    /// Sends RTP whose timestamp is that of the frame with this number.
    pub async fn send_rtp(&self, from: &UdpSocket, sequence: u16, frame: u32, payload: &[u8]) {
        let header = [[0x80, 99], sequence.to_be_bytes()].concat();
        let packet = [&header, &(frame * 320).to_be_bytes()[..], &SSRC.to_be_bytes(), payload];
        from.send_to(&packet.concat(), address(&self.theirs, "audio")).await.unwrap();
    }

    pub async fn take_floor(&self) {
        self.send_floor(Body::Request(Default::default())).await;
        self.floor_message(|body| matches!(body, Body::Granted(_))).await;
    }

    pub async fn send_floor(&self, body: Body) {
        let packet = Packet { ssrc: 7, message: body.into() }.encode();
        self.floor.send_to(&packet, address(&self.theirs, "application")).await.unwrap();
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
    pub async fn hear_channel(&self) -> Vec<Vec<u8>> {
        let speech = narrow(Clip::Engine);
        let host = async {
            self.floor_message(|body| matches!(body, Body::Request(_))).await;
            self.send_floor(Body::Granted(Granted::default())).await;
            self.floor_message(|body| matches!(body, Body::Release(_))).await;
            self.send_floor(Body::Idle(None)).await;
        };
        tokio::join!(self.bed.analog.talk(&speech[..8000]), host).0.unwrap();
        drain(&self.speech).await
    }
}
