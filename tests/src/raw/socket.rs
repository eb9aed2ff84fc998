//! The socket of a raw party, and plain SIP on it: transactions, dialogs and registration.

use std::{
    net::SocketAddr,
    sync::{
        Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use tokio::{net::UdpSocket, time::timeout};

use super::{Invite, SipText, receive};
use crate::{McSystem, wait::bind_when_free, within};

/// How often [`RawSip::claim`] looks at what another waiting task has put aside.
const CLAIM_INTERVAL: Duration = Duration::from_millis(10);

/// A client, proxy or peer that a test plays by writing SIP as text, over UDP to one node.
///
/// It does nothing by itself: it neither retransmits, nor acknowledges, nor answers. Header fields
/// are given as whole lines, such as `"Expires: 0"`.
///
/// There are two ways to wait. [`Self::find`], and all that is built on it, drops the messages
/// that it does not want, retransmissions among them. [`Self::claim`] keeps them, for several
/// [`RawLeg`](super::RawLeg)s that share the socket.
#[derive(Debug)]
pub struct RawSip {
    /// The URI in the From field of its MCPTT requests.
    pub id: String,
    pub(super) node: McSystem,
    socket: UdpSocket,
    serial: AtomicU32,
    unclaimed: Mutex<Vec<SipText>>,
}

impl RawSip {
    /// Binds `address`. [`McSystem`] has shorter ways to make a peer or a registered client.
    pub async fn bind(address: SocketAddr, node: McSystem) -> Self {
        Self {
            id: "sip:anonymous@anonymous.invalid".to_owned(),
            node,
            socket: bind_when_free(async || UdpSocket::bind(address).await).await,
            serial: AtomicU32::new(1),
            unclaimed: Mutex::default(),
        }
    }

    /// The address of its socket.
    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// That address as a Contact field.
    pub fn contact(&self) -> String {
        format!("Contact: <sip:phone@{}>", self.address())
    }

    /// Sends one datagram.
    pub async fn send(&self, text: &str) {
        self.socket.send_to(text.as_bytes(), self.node.sip).await.unwrap();
    }

    async fn receive(&self) -> SipText {
        SipText(String::from_utf8_lossy(&receive(&self.socket, "a SIP message").await).into_owned())
    }

    /// The next message that `is_wanted`. The others are dropped.
    pub async fn find(&self, is_wanted: impl Fn(&SipText) -> bool) -> SipText {
        let search = async {
            loop {
                let message = self.receive().await;
                if is_wanted(&message) {
                    return message;
                }
            }
        };
        within("a SIP message", search).await
    }

    /// The next message with this method or status.
    pub async fn next(&self, kind: &str) -> SipText {
        self.find(|message| message.kind() == kind).await
    }

    /// The oldest message that `is_wanted`. The others are kept for a later claim, except that the
    /// OPTIONS and UPDATE with which the node checks its dialogs get a 200.
    pub async fn claim(&self, is_wanted: impl Fn(&SipText) -> bool) -> SipText {
        let take = || self.unclaimed.lock().unwrap().extract_if(.., |it| is_wanted(it)).next();
        let search = async {
            loop {
                if let Some(message) = take() {
                    return message;
                }
                // Another leg may be waiting too, and may read this one's message.
                let Ok(message) = timeout(CLAIM_INTERVAL, self.receive()).await else { continue };
                if matches!(message.kind(), "OPTIONS" | "UPDATE") {
                    self.respond_with_sdp(&message, 200, "mc", "").await;
                } else {
                    self.unclaimed.lock().unwrap().push(message);
                }
            }
        };
        within("a SIP message", search).await
    }

    /// Claims the node's next request of this method.
    pub async fn claim_request(&self, method: &str) -> SipText {
        self.claim(|message| message.kind() == method).await
    }

    /// Sends a request, and gives its final response.
    pub async fn exchange(&self, request: String) -> SipText {
        self.send(&request).await;
        let request = SipText(request);
        self.find(|message| message.is_final_response_to(&request)).await
    }

    /// [`Self::exchange`], for a new request that is made from `template`.
    pub async fn ask(&self, template: &Invite) -> SipText {
        self.exchange(template.text(self.address())).await
    }

    /// A number that this party has not used yet. It only grows, so it also serves as a CSeq.
    pub(super) fn serial(&self) -> u32 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    /// A Call-ID that no party has used.
    pub(super) fn new_call_id(&self) -> String {
        format!("{}-{}", self.address().port(), self.serial())
    }

    /// A request to `uri` in a new transaction. Its method is the one in `cseq`.
    pub(super) fn request_text(
        &self,
        uri: &str,
        [from, to, call_id, cseq]: [&str; 4],
        fields: &[&str],
        body: &str,
    ) -> String {
        let method = cseq.split_once(' ').unwrap().1;
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bKr{}", self.address(), self.serial());
        message_text(
            &format!("{method} {uri} SIP/2.0"),
            [&via, from, to, call_id, cseq],
            fields,
            body,
        )
    }

    /// A request without a body in the dialog that `response` made. `cseq` is such as `2 BYE`.
    pub fn in_dialog(&self, response: &SipText, cseq: &str, fields: &[&str]) -> String {
        let [from, to, call_id] = ["From", "To", "Call-ID"].map(|name| response.field(name));
        self.request_text(&format!("sip:{}", self.node.sip), [from, to, call_id, cseq], fields, "")
    }

    /// Sends one REGISTER, and gives its response.
    pub async fn try_register(&self, identity: &str, fields: &[&str]) -> SipText {
        let (to, call_id) = (format!("<{identity}>"), self.new_call_id());
        let dialog = [&format!("{to};tag=1"), &to, &call_id, "1 REGISTER"];
        self.exchange(self.request_text("sip:lmr.example", dialog, fields, "")).await
    }

    /// Registers at `lmr.example`, and answers its challenge with the digest user name `name`.
    pub async fn register(&self, identity: &str, name: &str, fields: &[&str]) -> SipText {
        let challenge = self.try_register(identity, fields).await;
        let proof = challenge.authorization(name, "REGISTER", "sip:lmr.example");
        self.try_register(identity, &[fields, &[&proof]].concat()).await
    }

    /// Responds to `request` with these further fields.
    pub async fn respond(&self, request: &SipText, status: u16, fields: &[&str]) {
        self.respond_with(request, status, fields, "").await;
    }

    /// [`Self::respond`], with a body whose Content-Type is among the fields.
    pub async fn respond_with(&self, request: &SipText, status: u16, fields: &[&str], body: &str) {
        self.send(&response_text(request, status, TO_TAG, fields, body)).await;
    }
}

/// The tag that a raw party adds to the To field, unless a test chooses one.
pub(super) const TO_TAG: &str = "raw";

/// A response to `request`. Its To field gets `tag` unless it has one (RFC 3261 8.2.6.2).
pub(super) fn response_text(
    request: &SipText,
    status: u16,
    tag: &str,
    fields: &[&str],
    body: &str,
) -> String {
    let [via, from, to, call_id, cseq] = COMMON_FIELDS.map(|name| request.field(name));
    let to = if to.contains("tag=") { to.to_owned() } else { format!("{to};tag={tag}") };
    message_text(
        &format!("SIP/2.0 {status} Whatever"),
        [via, from, &to, call_id, cseq],
        fields,
        body,
    )
}

const COMMON_FIELDS: [&str; 5] = ["Via", "From", "To", "Call-ID", "CSeq"];

/// `common` has the values of [`COMMON_FIELDS`].
fn message_text(start_line: &str, common: [&str; 5], fields: &[&str], body: &str) -> String {
    let mut text = format!("{start_line}\r\n");
    for (name, value) in COMMON_FIELDS.iter().zip(common) {
        text += &format!("{name}: {value}\r\n");
    }
    for field in fields {
        text += &format!("{field}\r\n");
    }
    format!("{text}Content-Length: {}\r\n\r\n{body}", body.len())
}
