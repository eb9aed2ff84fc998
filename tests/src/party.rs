//! A client, proxy or peer that is played by writing SIP as text.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU64, Ordering},
};

use md5::{Digest, Md5};
use tokio::net::UdpSocket;

use crate::{Invite, PASSWORD, Place, within};

/// A message, read without the product's parser.
#[derive(Debug, Clone)]
pub struct Text(pub String);

impl Text {
    /// The method or the status.
    pub fn kind(&self) -> &str {
        self.0.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
    }

    /// The Request-URI.
    pub fn uri(&self) -> &str {
        self.0.split(' ').nth(1).unwrap()
    }

    /// The value of each field of this name.
    pub fn all(&self, name: &str) -> Vec<&str> {
        let head = self.0.lines().take_while(|line| !line.is_empty());
        head.filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    /// The value of the first field of this name, or nothing.
    pub fn field(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    /// The text of the first XML element of this name, without its wrapper.
    pub fn element(&self, name: &str) -> Option<&str> {
        let starts = [format!("<{name}>"), format!("<{name} ")];
        let start = starts.iter().filter_map(|start| self.0.find(start)).min()?;
        let mut texts = self.0[start..].split('<').filter_map(|tag| Some(tag.split_once('>')?.1));
        texts.find(|text| !text.trim().is_empty()).map(str::trim)
    }

    /// A parameter of the first challenge or answer in the field `name`.
    pub fn digest(&self, name: &str, parameter: &str) -> &str {
        let mut pairs = self.field(name).split([',', ' ']).filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| *key == parameter).unwrap().1.trim_matches('"')
    }

    /// The MD5 answer to this 401, for a request with this method and Request-URI.
    pub fn authorization(&self, name: &str, method: &str, uri: &str) -> String {
        let nonce = self.digest("WWW-Authenticate", "nonce");
        let response =
            md5_digest([name, "lmr.example", PASSWORD], [nonce, "00000001", "c"], [method, uri]);
        format!(
            r#"Authorization: Digest username="{name}", realm="lmr.example", nonce="{nonce}", uri="{uri}", response="{response}", qop=auth, nc=00000001, cnonce="c""#
        )
    }
}

/// RFC 7616 3.4.1.
pub fn md5_digest(secret: [&str; 3], nonces: [&str; 3], request: [&str; 2]) -> String {
    let hash = |pieces: &[&str]| format!("{:x}", Md5::digest(pieces.join(":")));
    hash(&[&hash(&secret), &nonces.join(":"), "auth", &hash(&request)])
}

/// A UDP socket that talks to one node.
#[derive(Debug)]
pub struct Party {
    socket: UdpSocket,
    node: SocketAddr,
}

impl Party {
    /// Binds `address`.
    pub async fn at(address: SocketAddr, node: Place) -> Self {
        Self { socket: UdpSocket::bind(address).await.unwrap(), node: node.sip }
    }

    /// Where it is.
    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// Sends one datagram.
    pub async fn send(&self, text: &str) {
        self.socket.send_to(text.as_bytes(), self.node).await.unwrap();
    }

    /// The next message that `is_wanted`. The others are dropped.
    pub async fn find(&self, is_wanted: impl Fn(&Text) -> bool) -> Text {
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
    pub async fn next(&self, kind: &str) -> Text {
        self.find(|text| text.kind() == kind).await
    }

    /// Sends a request, and gives its final response.
    pub async fn exchange(&self, request: String) -> Text {
        self.send(&request).await;
        let request = Text(request);
        let is_same = |text: &Text, name| text.field(name) == request.field(name);
        let is_final = |text: &Text| text.0.starts_with("SIP/") && !text.kind().starts_with('1');
        self.find(|text| is_final(text) && is_same(text, "Call-ID") && is_same(text, "CSeq")).await
    }

    /// [`Self::exchange`], for a new request made from `request`.
    pub async fn ask(&self, request: &Invite) -> Text {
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
    pub fn in_dialog(&self, response: &Text, cseq: &str, fields: &[&str]) -> String {
        let [from, to, call] = ["From", "To", "Call-ID"].map(|name| response.field(name));
        let method = cseq.split_once(' ').unwrap().1;
        self.request(&format!("{method} sip:{}", self.node), [from, to, call, cseq], fields)
    }

    /// Sends one REGISTER.
    pub async fn try_register(&self, identity: &str, fields: &[&str]) -> Text {
        let (to, call) = (format!("<{identity}>"), format!("r{}", serial()));
        let dialog = [&format!("{to};tag=1"), &to, &call, "1 REGISTER"];
        self.exchange(self.request("REGISTER sip:lmr.example", dialog, fields)).await
    }

    /// Registers with the digest user name `name`.
    pub async fn register(&self, identity: &str, name: &str, fields: &[&str]) -> Text {
        let challenge = self.try_register(identity, fields).await;
        let proof = challenge.authorization(name, "REGISTER", "sip:lmr.example");
        self.try_register(identity, &[fields, &[&proof]].concat()).await
    }

    /// Its own address as a Contact field.
    pub fn contact(&self) -> String {
        format!("Contact: <sip:phone@{}>", self.address())
    }

    /// Responds to `request` with these further fields.
    pub async fn respond(&self, request: &Text, status: u16, fields: &[&str]) {
        self.respond_with(request, status, fields, "").await;
    }

    /// [`Self::respond`], with a body whose Content-Type is among the fields.
    pub async fn respond_with(&self, request: &Text, status: u16, fields: &[&str], body: &str) {
        let mut copied = ["Via", "From", "To", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}", request.field(name)));
        if !copied[2].contains("tag=") {
            copied[2] += ";tag=party";
        }
        let fields = copied.iter().map(String::as_str).chain(fields.iter().copied());
        let head: String = fields.map(|field| format!("{field}\r\n")).collect();
        let length = body.len();
        self.send(&format!(
            "SIP/2.0 {status} Whatever\r\n{head}Content-Length: {length}\r\n\r\n{body}"
        ))
        .await;
    }
}

fn serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    SERIAL.fetch_add(1, Ordering::Relaxed)
}
