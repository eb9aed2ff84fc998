//! Every deadline of an endpoint, in one table.

use crate::{
    IncomingId, RegistrationId, SessionId, SubscriptionId,
    endpoint::{ClientId, TimerKind},
};

/// Names one deadline. [`Endpoint::handle_timeout`](crate::Endpoint::handle_timeout) dispatches on
/// it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Timer {
    /// A timer of a client transaction.
    Client(ClientId, TimerKind),
    /// A timer of a server transaction.
    Server(IncomingId, TimerKind),
    /// The pause before a re-INVITE or UPDATE is tried again, as after a 491 (RFC 3261 14.1).
    Glare(SessionId),
    /// The repetition of a reliable provisional response (RFC 3262 3).
    Provisional(SessionId),
    /// It is our turn to refresh the session (RFC 4028).
    SessionRefresh(SessionId),
    /// The session has not been refreshed in time (RFC 4028 10).
    SessionExpiry(SessionId),
    /// The deadline of a session check, or the end of the wait for a BYE after a 481.
    CheckExpiry(SessionId),
    /// A session check is sent again over TCP or TLS.
    CheckRepeat(SessionId),
    /// Our subscription is due to be refreshed.
    SubscriptionRefresh(SubscriptionId),
    /// A subscription expires, or its NOTIFY has not come (Timer N of RFC 6665).
    SubscriptionExpiry(SubscriptionId),
    /// The next REGISTER is due, as a refresh or as a retry.
    Registration(RegistrationId),
}

pub(crate) type Timers = iwf_common::Timers<Timer>;
