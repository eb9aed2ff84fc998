//! A client, proxy or peer that is played by writing SIP as text, and a node for it to talk to.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU64, Ordering},
};

use iwf_tests::{sim::analog::AnalogChannel, *};
use mcptt_core::flow::{Flow, Participants};
use md5::{Digest, Md5};
use tokio::net::UdpSocket;

pub(super) const DESK: &str = "sip:desk@lmr.example";

/// The node `lmr.example` with the channel `marine`, the clients `ana` and `desk`, and one peer.
pub(super) struct Site {
    pub node: Node,
    pub place: Place,
    pub peer: Party,
    pub lab: Lab,
    _analog: AnalogChannel,
}

impl Site {
    /// Each of `keys` is added after the first line of the file that contains its other half.
    pub(super) async fn new(keys: &[(&str, &str)]) -> Self {
        let lab = Lab::new().await;
        let (place, mc) = (lab.place("lmr.example"), lab.place("mc.example"));
        let (marine, _analog) = lab.analog(place.domain).await;
        let tables = [mc.peer(), marine, place.user("ana"), place.user("desk")].concat();
        let (config, ops) = lab.configure(place, &tables);
        let mut text = std::fs::read_to_string(&config).unwrap();
        for (line, keys) in keys {
            let start = text.find(line).unwrap();
            text.insert_str(start + text[start..].find('\n').unwrap(), &format!("\n{keys}"));
        }
        std::fs::write(&config, text).unwrap();
        let peer = Party::at(mc.sip, place).await;
        Self { node: Node::start(config, ops).await, place, peer, lab, _analog }
    }

    /// Somebody on another host than the peer.
    pub(super) async fn party(&self) -> Party {
        Party::at(([127, 0, 0, 2], 0).into(), self.place).await
    }

    /// Ana starts to call `user`. The call lasts while she does.
    pub(super) async fn call(&self, user: &str) -> sim::station::Station {
        let ana = self.place.client("ana").await;
        ana.open(Flow::CallRequest(ana.request(Participants::List(vec![id(user)]))));
        ana
    }
}

/// A good INVITE of the peer's for the channel.
pub(super) fn invitation() -> Invite {
    Invite::default().with("sip:3100102@", "sip:marine@")
}

/// A good INVITE for the channel, of a client with this SIP identity.
pub(super) fn call_from(identity: &str) -> Invite {
    let list = r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="sip:marine@lmr.example"/></list></resource-lists>"#;
    let tags = "Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
    ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id"]
        .into_iter()
        .fold(Invite::default(), |invite, element| invite.with(element, "unknown"))
        .with("sip:cf@mc.example", identity)
        .with(";isfocus", &format!("\r\n{tags}"))
        .with_part("application/resource-lists+xml", list)
}

/// A message, read without the product's parser.
#[derive(Debug, Clone)]
pub(super) struct Text(pub String);

impl Text {
    /// The method or the status.
    pub(super) fn kind(&self) -> &str {
        self.0.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
    }

    pub(super) fn uri(&self) -> &str {
        self.0.split(' ').nth(1).unwrap()
    }

    pub(super) fn all(&self, name: &str) -> Vec<&str> {
        let head = self.0.lines().take_while(|line| !line.is_empty());
        head.filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    pub(super) fn field(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    /// A parameter of the first challenge or answer in the field `name`.
    pub(super) fn digest(&self, name: &str, parameter: &str) -> &str {
        let rest = self.field(name).split_once(&format!(" {parameter}=")).unwrap().1;
        rest.split(',').next().unwrap().trim_matches('"')
    }

    /// The MD5 answer to this 401, for a request with this method and Request-URI.
    pub(super) fn authorization(&self, name: &str, method: &str, uri: &str) -> String {
        let nonce = self.digest("WWW-Authenticate", "nonce");
        let response =
            md5_digest([name, "lmr.example", PASSWORD], [nonce, "00000001", "c"], [method, uri]);
        format!(
            r#"Authorization: Digest username="{name}", realm="lmr.example", nonce="{nonce}", uri="{uri}", response="{response}", qop=auth, nc=00000001, cnonce="c""#
        )
    }
}

/// RFC 7616 3.4.1.
pub(super) fn md5_digest(secret: [&str; 3], nonces: [&str; 3], request: [&str; 2]) -> String {
    let hash = |pieces: &[&str]| format!("{:x}", Md5::digest(pieces.join(":")));
    hash(&[&hash(&secret), &nonces.join(":"), "auth", &hash(&request)])
}

pub(super) struct Party {
    socket: UdpSocket,
    node: SocketAddr,
}

impl Party {
    pub(super) async fn at(address: SocketAddr, node: Place) -> Self {
        Self { socket: UdpSocket::bind(address).await.unwrap(), node: node.sip }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub(super) async fn send(&self, text: &str) {
        self.socket.send_to(text.as_bytes(), self.node).await.unwrap();
    }

    /// The next message that `is_wanted`. The others are dropped.
    pub(super) async fn find(&self, is_wanted: impl Fn(&Text) -> bool) -> Text {
        let search = async {
            loop {
                let mut datagram = [0; 8192];
                let length = self.socket.recv(&mut datagram).await.unwrap();
                let text = Text(String::from_utf8_lossy(&datagram[..length]).into_owned());
                if is_wanted(&text) {
                    return text;
                }
            }
        };
        within("a SIP message", search).await
    }

    /// The next message with this method or status.
    pub(super) async fn next(&self, kind: &str) -> Text {
        self.find(|text| text.kind() == kind).await
    }

    /// Sends a request, and gives its final response.
    pub(super) async fn exchange(&self, request: String) -> Text {
        self.send(&request).await;
        let request = Text(request);
        let is_same = |text: &Text, name| text.field(name) == request.field(name);
        let is_final = |text: &Text| text.0.starts_with("SIP/") && !text.kind().starts_with('1');
        self.find(|text| is_final(text) && is_same(text, "Call-ID") && is_same(text, "CSeq")).await
    }

    pub(super) async fn ask(&self, request: &Invite) -> Text {
        self.exchange(request.text(self.address())).await
    }

    fn request(&self, start: &str, dialog: [&str; 4], fields: &[&str]) -> String {
        let ([from, to, call, cseq], branch) = (dialog, serial());
        let fields: String = fields.iter().map(|field| format!("{field}\r\n")).collect();
        format!(
            "{start} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bKp{branch}\r\nFrom: {from}\r\nTo: {to}\r\n\
             Call-ID: {call}\r\nCSeq: {cseq}\r\n{fields}Content-Length: 0\r\n\r\n",
            self.address()
        )
    }

    /// A request in the dialog that `response` made.
    pub(super) fn in_dialog(&self, response: &Text, cseq: &str, fields: &[&str]) -> String {
        let [from, to, call] = ["From", "To", "Call-ID"].map(|name| response.field(name));
        let method = cseq.split_once(' ').unwrap().1;
        self.request(&format!("{method} sip:{}", self.node), [from, to, call, cseq], fields)
    }

    /// Sends one REGISTER.
    pub(super) async fn try_register(&self, identity: &str, fields: &[&str]) -> Text {
        let (to, call) = (format!("<{identity}>"), format!("r{}", serial()));
        let dialog = [&format!("{to};tag=1"), &to, &call, "1 REGISTER"];
        self.exchange(self.request("REGISTER sip:lmr.example", dialog, fields)).await
    }

    /// Registers with the digest user name `name`.
    pub(super) async fn register(&self, identity: &str, name: &str, fields: &[&str]) -> Text {
        let challenge = self.try_register(identity, fields).await;
        let proof = challenge.authorization(name, "REGISTER", "sip:lmr.example");
        self.try_register(identity, &[fields, &[&proof]].concat()).await
    }

    /// Its own address as a Contact field.
    pub(super) fn contact(&self) -> String {
        format!("Contact: <sip:phone@{}>", self.address())
    }

    pub(super) async fn respond(&self, request: &Text, status: u16, fields: &[&str]) {
        let mut copied = ["Via", "From", "To", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}", request.field(name)));
        if !copied[2].contains("tag=") {
            copied[2] += ";tag=party";
        }
        let fields = copied.iter().map(String::as_str).chain(fields.iter().copied());
        let head: String = fields.map(|field| format!("{field}\r\n")).collect();
        self.send(&format!("SIP/2.0 {status} Whatever\r\n{head}Content-Length: 0\r\n\r\n")).await;
    }
}

fn serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    SERIAL.fetch_add(1, Ordering::Relaxed)
}
