//! Responses.

use std::borrow::Cow;

use super::{Content, Quoted, carries_content, grammar::is_token};
use crate::Refresher;

/// A response. It dereferences to its [`Content`].
///
/// The endpoint adds the fields that are copied from the request, and a Contact where one is
/// needed and missing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Response {
    status: u16,
    pub(super) reason: Cow<'static, str>,
    local: bool,
    pub(crate) refresher: Option<Refresher>,
    pub(crate) content: Content,
}

carries_content!(Response);

impl Response {
    /// A response with the usual reason phrase. A status outside 100 to 699 becomes 500.
    pub fn new(status: u16) -> Self {
        let status = if (100..700).contains(&status) { status } else { 500 };
        let reason = reason_phrase(status).into();
        Self { status, reason, local: false, refresher: None, content: Content::new() }
    }

    /// With a Warning from the host `agent`.
    pub fn with_warning(self, code: u16, agent: &str, text: &str) -> Self {
        let agent = agent.replace(|c| !is_token(c) && !"[:]".contains(c), "");
        self.with_header("Warning", format_args!("{code} {agent} {}", Quoted(text)))
    }

    /// In a 2xx to INVITE: who should refresh the session, if the caller leaves the choice.
    /// Default: the caller.
    pub fn with_refresher(self, refresher: Refresher) -> Self {
        Self { refresher: Some(refresher), ..self }
    }

    /// The status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The reason phrase.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether it is a 2xx.
    pub fn is_success(&self) -> bool {
        self.status / 100 == 2
    }

    /// Whether the endpoint generated it itself: 408 when no response came, 503 when the request
    /// could not be sent (RFC 3261 8.1.3.1).
    pub fn is_local(&self) -> bool {
        self.local
    }

    pub(crate) fn local(status: u16) -> Self {
        Self { local: true, ..Self::new(status) }
    }

    pub(crate) fn is_final(&self) -> bool {
        self.status >= 200
    }

    /// Whether it shows that the peer no longer has the dialog (RFC 3261 12.2.1.2).
    pub(crate) fn ends_dialog(&self) -> bool {
        self.local || matches!(self.status, 408 | 481)
    }
}

fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        200 => "OK",
        202 => "Accepted",
        302 => "Moved Temporarily",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        410 => "Gone",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        469 => "Bad Info Package",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        483 => "Too Many Hops",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        600 => "Busy Everywhere",
        603 => "Decline",
        ..200 => "Progress",
        201..300 => "Success",
        _ => "Failure",
    }
}
