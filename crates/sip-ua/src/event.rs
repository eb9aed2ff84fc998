//! What an endpoint tells its application.

use bytes::Bytes;

use crate::{Hop, Request, Response};

macro_rules! identifiers {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) u64);
    )*};
}

identifiers! {
    /// An INVITE session, in either role. Never reused.
    SessionId,
    /// A subscription, in either role. Never reused.
    SubscriptionId,
    /// A registration that this endpoint keeps alive. Never reused.
    RegistrationId,
    /// A request that the application sent. Never reused.
    RequestId,
    /// A request that the application has to answer. Never reused.
    IncomingId,
}

/// A request to answer with [`Endpoint::respond`](crate::Endpoint::respond). Left alone, an
/// initial INVITE gets 480 after the answer timeout, and any other request 504 after 60 T1.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Incoming {
    /// Names it in the answer.
    pub id: IncomingId,
    /// The hop that sent it.
    pub source: Hop,
    /// The request.
    pub request: Request,
}

/// Something that happened. A session or subscription that the application has ended itself causes
/// no further events.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// A request outside any dialog, other than INVITE. A SUBSCRIBE is accepted with
    /// [`Endpoint::accept_subscription`](crate::Endpoint::accept_subscription).
    Request(Incoming),
    /// The final response to a request that the application sent, in a session or outside one.
    Response {
        /// The request.
        request: RequestId,
        /// Its session, if any.
        session: Option<SessionId>,
        /// The response, which may be [local](Response::is_local).
        response: Response,
    },
    /// A new call.
    Invite {
        /// The session that it starts.
        session: SessionId,
        /// The INVITE.
        incoming: Incoming,
    },
    /// A provisional response, other than 100, to our INVITE.
    Progress {
        /// The session.
        session: SessionId,
        /// The response.
        response: Response,
    },
    /// Our INVITE was accepted, and the ACK has been sent.
    Answered {
        /// The session.
        session: SessionId,
        /// The 2xx.
        response: Response,
    },
    /// The caller acknowledged our 2xx to its initial INVITE.
    Confirmed {
        /// The session.
        session: SessionId,
    },
    /// A re-INVITE or UPDATE that changes something, an INFO or a MESSAGE.
    SessionRequest {
        /// The session.
        session: SessionId,
        /// The request.
        incoming: Incoming,
    },
    /// The peer gave a new session description, in an ACK or PRACK, or in answer to a refresh.
    RemoteDescription {
        /// The session.
        session: SessionId,
        /// The SDP answer.
        sdp: Bytes,
    },
    /// The peer still has a session that
    /// [`Endpoint::check_session`](crate::Endpoint::check_session) asked about.
    Checked {
        /// The session.
        session: SessionId,
    },
    /// A session is over. Requests that were open in it get no [`Event::Response`].
    Ended {
        /// The session.
        session: SessionId,
        /// Why.
        cause: SessionEnd,
    },
    /// A NOTIFY for our subscription, already answered.
    Notify {
        /// The subscription.
        subscription: SubscriptionId,
        /// The NOTIFY.
        request: Request,
    },
    /// A subscriber refreshed its subscription. The application must send it a NOTIFY with the full
    /// state.
    Resubscribed {
        /// The subscription.
        subscription: SubscriptionId,
    },
    /// A subscription is over, in either role.
    SubscriptionEnded {
        /// The subscription.
        subscription: SubscriptionId,
        /// Why.
        cause: SubscriptionEnd,
    },
    /// The outcome of a REGISTER, first or refreshing. After a failure it is tried again.
    Registration {
        /// The registration.
        registration: RegistrationId,
        /// The final response, which may be [local](Response::is_local).
        response: Response,
    },
    /// The endpoint refused a message by itself. For logs and counters.
    Refused {
        /// Who sent it.
        source: Hop,
        /// The status of the refusal, or none if no response could be addressed.
        status: Option<u16>,
        /// Why, from a small fixed set.
        cause: &'static str,
    },
}

/// Why a session ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum SessionEnd {
    /// The peer sent this BYE. Without `Settings::answer_bye`, the application responds to it.
    Bye(Incoming),
    /// The caller sent this CANCEL.
    Cancelled(Request),
    /// Our INVITE failed with this response, which may be [local](Response::is_local).
    Rejected(Response),
    /// The application let the INVITE ring for the whole answer timeout.
    NoAnswer,
    /// Our 2xx, or a reliable provisional response, was never acknowledged.
    NoAck,
    /// The session timer ran out.
    Expired,
    /// A request in the session timed out, could not be sent, or got 481.
    Lost(Response),
}

/// Why a subscription ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum SubscriptionEnd {
    /// Our SUBSCRIBE or NOTIFY failed with this response, which may be [local](Response::is_local).
    Rejected(Response),
    /// The notifier ended it, perhaps with a reason such as `noresource`.
    Terminated(Option<String>),
    /// The subscriber ended it, or only fetched the state once.
    Unsubscribed,
    /// It was not refreshed, or no NOTIFY came.
    Expired,
    /// The subscriber fell too far behind, and was told to subscribe again.
    Overrun,
}
