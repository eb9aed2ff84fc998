//! A valid INVITE as text, which a test changes into what no well-behaved station would send.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU64, Ordering},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream, UdpSocket},
};

use crate::within;

const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000/1\r\n";
const INFO: &str = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><session-type>adhoc</session-type>\
    <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:3100102@lmr.example</mcpttURI></mcptt-request-uri>\
    <mcptt-calling-user-id type=\"Normal\"><mcpttURI>sip:ana@mc.example</mcpttURI></mcptt-calling-user-id>\
    <mcptt-calling-group-id type=\"Normal\"><mcpttURI>sip:adhoc-9@mc.example</mcpttURI></mcptt-calling-group-id>\
    </mcptt-Params></mcpttinfo>";

/// A good INVITE from `mc.example` for radio 3100102 of `lmr.example`, in the group `adhoc-9`.
#[derive(Debug, Clone)]
pub struct Invite {
    head: String,
    body: String,
}

impl Default for Invite {
    fn default() -> Self {
        Self {
            head: "INVITE sip:iwf@lmr.example SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{n}\r\nMax-Forwards: 70\r\n\
                From: <sip:cf@mc.example>;tag={n}\r\nTo: <sip:iwf@lmr.example>\r\nCall-ID: {n}\r\nCSeq: 1 INVITE\r\n\
                Contact: <sip:call@{from}>;isfocus\r\nContent-Type: multipart/mixed;boundary=b\r\n"
                .to_owned(),
            body: format!(
                "--b\r\nContent-Type:application/sdp\r\n\r\n{SDP}\r\n--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n{INFO}\r\n--b--\r\n"
            ),
        }
    }
}

impl Invite {
    /// With `new` wherever it had `old`.
    #[track_caller]
    pub fn with(&self, old: &str, new: &str) -> Self {
        assert!(self.head.contains(old) || self.body.contains(old), "{old}");
        Self { head: self.head.replace(old, new), body: self.body.replace(old, new) }
    }

    /// With these elements in its mcptt-Params.
    pub fn with_elements(&self, xml: &str) -> Self {
        self.with("</session-type>", &format!("</session-type>{xml}"))
    }

    /// With one more body part.
    pub fn with_part(&self, content_type: &str, content: &str) -> Self {
        self.with(
            "--b--",
            &format!("--b\r\nContent-Type: {content_type}\r\n\r\n{content}\r\n--b--"),
        )
    }

    /// As a MESSAGE, which has neither SDP nor a session type.
    pub fn as_message(&self) -> Self {
        self.with("INVITE", "MESSAGE")
            .with(&format!("--b\r\nContent-Type:application/sdp\r\n\r\n{SDP}\r\n"), "")
            .with("<session-type>adhoc</session-type>", "")
    }

    /// A new request each time.
    pub fn text(&self, from: SocketAddr) -> String {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed).to_string();
        let head = self.head.replace("{from}", &from.to_string()).replace("{n}", &serial);
        format!("{head}Content-Length: {}\r\n\r\n{}", self.body.len(), self.body)
    }

    /// Sends it from a new port, and gives the final response.
    pub async fn by_udp(&self, node: SocketAddr) -> String {
        self.send_from(&UdpSocket::bind("127.0.0.1:0").await.unwrap(), node).await
    }

    /// Sends it from `socket`, and gives the next final response there.
    pub async fn send_from(&self, socket: &UdpSocket, node: SocketAddr) -> String {
        socket.send_to(self.text(socket.local_addr().unwrap()).as_bytes(), node).await.unwrap();
        loop {
            let mut response = [0; 4096];
            let length = within("a response", socket.recv(&mut response)).await.unwrap();
            if !response.starts_with(b"SIP/2.0 1") {
                return String::from_utf8_lossy(&response[..length]).into_owned();
            }
        }
    }

    /// Sends it on `stream`, and gives the head of the final response, unless the stream ends.
    pub async fn send_on(&self, stream: &mut TcpStream) -> Option<String> {
        let text = self.with("/UDP", "/TCP").text(stream.local_addr().ok()?);
        // A node may answer, and close, before it has read everything.
        _ = stream.write_all(text.as_bytes()).await;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(within("a response", stream.read_u8()).await.ok()?.into());
            if head.starts_with("SIP/2.0 1") && head.ends_with("\r\n\r\n") {
                head.clear();
            }
        }
        Some(head)
    }
}

/// Connects from 127.0.0.`host`. Only host 1 is a peer.
pub async fn connect_from(host: u8, to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, host], 0).into()).unwrap();
    socket.connect(to).await.unwrap()
}

/// `response` has this status, and says this.
#[track_caller]
pub fn assert_response(response: &str, status: u16, says: &str) {
    assert!(
        response.starts_with(&format!("SIP/2.0 {status} ")) && response.contains(says),
        "not {status} {says:?}: {response}"
    );
}
