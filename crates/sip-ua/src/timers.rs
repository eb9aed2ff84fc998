//! Every deadline of an endpoint, in one table.

use crate::{
    IncomingId, RegistrationId, SessionId, SubscriptionId,
    endpoint::{ClientId, Slot},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Timer {
    Client(ClientId, Slot),
    Server(IncomingId, Slot),
    /// The pause after a 491 (RFC 3261 14.1).
    Glare(SessionId),
    /// The repetition of a reliable provisional response (RFC 3262 3).
    Provisional(SessionId),
    SessionRefresh(SessionId),
    SessionExpiry(SessionId),
    /// The peer has had its time to say that it still has the session.
    CheckExpiry(SessionId),
    CheckRepeat(SessionId),
    SubscriptionRefresh(SubscriptionId),
    SubscriptionExpiry(SubscriptionId),
    Registration(RegistrationId),
}

pub(crate) type Timers = iwf_common::Timers<Timer>;
