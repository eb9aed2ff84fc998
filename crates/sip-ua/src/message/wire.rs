//! From bytes to messages.

use bytes::Bytes;
use sipx_sip::{HeaderName, Limits};

use super::{Content, Method, NameAddr, ParseError, Request, Response, Uri, Via, grammar::text};

/// A received message.
#[derive(Debug, Clone)]
pub enum Message {
    /// A request.
    Request(Request),
    /// A response.
    Response(Response),
}

impl ParseError {
    pub(crate) const VERSION: Self = Self("unsupported SIP version");
}

impl Message {
    /// Parses one message, and checks the header fields that every message must have.
    pub fn parse(bytes: Bytes) -> Result<Self, ParseError> {
        let bytes = bytes.slice(bytes.len() - bytes.trim_ascii_start().len()..);
        let length = bytes.len();
        let parsed = sipx_sip::parse_datagram(bytes, &Limits::stream()).map_err(|error| {
            ParseError(match error {
                sipx_sip::error::ParseError::Limit { .. } => "message exceeds a size limit",
                sipx_sip::error::ParseError::Framing(_) => {
                    "message is cut short or its length is wrong"
                }
                _ => "malformed start line or header field",
            })
        })?;
        let mut content = Content::with_capacity(length - parsed.body().len());
        for header in parsed.headers().iter() {
            content.add_text(&text(header.name().canonical()), &text(&header.value()));
        }
        content.body = parsed.body().clone();
        match parsed {
            sipx_sip::Message::Request(request) => {
                if !request.version.is_supported() {
                    return Err(ParseError::VERSION);
                }
                let method = Method::from_name(request.method.as_bytes());
                if check_mandatory_fields(&content)? != method {
                    return Err(ParseError("CSeq names another method"));
                }
                let uri = Uri::trusted(&text(&request.uri.to_bytes()));
                Ok(Self::Request(Request { method, uri, content }))
            }
            sipx_sip::Message::Response(parsed) => {
                check_mandatory_fields(&content)?;
                let mut response = Response::new(parsed.status.code());
                response.reason =
                    String::from_utf8_lossy(&parsed.reason).replace(char::is_control, " ").into();
                response.content = content;
                Ok(Self::Response(response))
            }
        }
    }
}

/// Checks the header fields of RFC 3261 8.1.1, and returns the method of CSeq.
fn check_mandatory_fields(content: &Content) -> Result<Method, ParseError> {
    let only = |name| {
        let mut values = content.headers(name);
        values.next().filter(|value| !value.is_empty() && values.next().is_none())
    };
    let address = |name| only(name).and_then(|value| value.parse::<NameAddr>().ok());
    Via::top(content).ok_or(ParseError("missing or malformed Via"))?;
    address("From").ok_or(ParseError("missing or malformed From"))?;
    address("To").ok_or(ParseError("missing or malformed To"))?;
    only("Call-ID").ok_or(ParseError("missing or repeated Call-ID"))?;
    let cseq = only("CSeq").and_then(|_| content.cseq());
    cseq.map(|(_, method)| method).ok_or(ParseError("missing or malformed CSeq"))
}

/// Reads what header fields it can from a message that may be malformed, so that it can be refused.
/// `None` for a response or an ACK, which are never answered.
pub(crate) fn salvage_request(bytes: &[u8]) -> Option<Content> {
    let text = String::from_utf8_lossy(bytes.trim_ascii_start());
    let mut lines = text.lines().take_while(|line| !line.is_empty());
    lines.next().filter(|first| !first.starts_with("SIP/") && !first.starts_with("ACK "))?;
    let mut content = Content::new();
    for (name, value) in lines.filter_map(|line| line.split_once(':')) {
        let name = HeaderName::parse(&Bytes::copy_from_slice(name.trim_end().as_bytes()));
        content.add_header(&String::from_utf8_lossy(name.canonical()), value.trim());
    }
    Some(content)
}

/// The Content-Length of a head. Zero if the field is missing; none if it is unreadable or repeated.
pub(crate) fn content_length(head: &[u8]) -> Option<usize> {
    let mut values = head.split(|&byte| byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        let name = name.trim_ascii_end();
        (name.eq_ignore_ascii_case(b"content-length") || name.eq_ignore_ascii_case(b"l"))
            .then(|| &value[1..])
    });
    match (values.next(), values.next()) {
        (None, _) => Some(0),
        (Some(value), None) => str::from_utf8(value.trim_ascii()).ok()?.parse().ok(),
        _ => None,
    }
}
