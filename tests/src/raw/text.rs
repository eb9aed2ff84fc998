//! Reading SIP without the product's parser, so that a fault there cannot hide itself.

use std::{fmt, net::SocketAddr, ops::Deref};

use md5::{Digest, Md5};

use crate::PASSWORD;

/// A SIP message as text. It dereferences to `str`.
#[derive(Debug, Clone, Default)]
pub struct SipText(pub String);

impl Deref for SipText {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SipText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl SipText {
    /// Whether this is the final response to `request`.
    pub fn is_final_response_to(&self, request: &Self) -> bool {
        let is_same = |name| self.field(name) == request.field(name);
        let is_final = self.starts_with("SIP/") && !self.kind().starts_with('1');
        is_final && is_same("Call-ID") && is_same("CSeq")
    }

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

    /// What follows `start` in the first line that begins with it, as in the SDP.
    #[track_caller]
    pub fn line(&self, start: &str) -> &str {
        let found = self.lines().find_map(|line| line.strip_prefix(start));
        found.unwrap_or_else(|| panic!("no {start:?} in {self}")).trim()
    }

    /// The loopback address of the `audio` or `application` stream in the SDP.
    #[track_caller]
    pub fn media_address(&self, stream: &str) -> SocketAddr {
        let port = self.line(&format!("m={stream} ")).split(' ').next().unwrap();
        ([127, 0, 0, 1], port.parse().unwrap()).into()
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

    /// The MD5 answer to this 401 of `lmr.example`, for a request with this method and Request-URI.
    pub fn authorization(&self, name: &str, method: &str, uri: &str) -> String {
        let nonce = self.digest("WWW-Authenticate", "nonce");
        let response =
            md5_digest([name, "lmr.example", PASSWORD], [nonce, "00000001", "c"], [method, uri]);
        format!(
            r#"Authorization: Digest username="{name}", realm="lmr.example", nonce="{nonce}", uri="{uri}", response="{response}", qop=auth, nc=00000001, cnonce="c""#
        )
    }
}

/// The digest response of RFC 7616 3.4.1, with `qop=auth`.
pub fn md5_digest(secret: [&str; 3], nonces: [&str; 3], request: [&str; 2]) -> String {
    let hash = |pieces: &[&str]| format!("{:x}", Md5::digest(pieces.join(":")));
    hash(&[&hash(&secret), &nonces.join(":"), "auth", &hash(&request)])
}
