//! Requests.

use bytes::Bytes;

use super::{Content, Method, NameAddr, Uri, carries_content};

/// A request. It dereferences to its [`Content`].
///
/// The endpoint adds Via, CSeq, Max-Forwards and the From tag. It also adds Call-ID, From, To and
/// Contact where they are missing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) content: Content,
}

carries_content!(Request);

impl Request {
    /// A request to `uri`.
    pub fn new(method: Method, uri: Uri) -> Self {
        Self { method, uri: uri.without_headers(), content: Content::new() }
    }

    /// With this From. Default: the endpoint's own address.
    pub fn with_from(mut self, from: impl Into<NameAddr>) -> Self {
        self.set_header("From", from.into());
        self
    }

    /// With this To. Default: the Request-URI, or for REGISTER the From.
    pub fn with_to(mut self, to: impl Into<NameAddr>) -> Self {
        self.set_header("To", to.into());
        self
    }

    /// The method.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The Request-URI.
    pub fn uri(&self) -> &Uri {
        &self.uri
    }

    pub(crate) fn encode(&self, via: &str) -> Bytes {
        self.content.encode(format_args!("{} {} SIP/2.0\r\nVia: {via}\r\n", self.method, self.uri))
    }
}
