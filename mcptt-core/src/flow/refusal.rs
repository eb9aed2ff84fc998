//! Why a request fails, and how TS 24.379 4.4 says so.

use std::{borrow::Cow, fmt, str::FromStr};

use crate::criteria::CriteriaError;

/// The text of a Warning header field: an MCPTT warning code, where there is one, and words.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning {
    /// The code of TS 24.379 table 4.4.2-2.
    pub code: Option<u16>,
    /// The words, which peers do not agree on. Match on the code.
    pub text: Cow<'static, str>,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(code) => write!(f, "{code} {}", self.text),
            None => f.write_str(&self.text),
        }
    }
}

impl FromStr for Warning {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
        let code = first.parse().ok().filter(|code| (100..1000).contains(code));
        Ok(Self { code, text: if code.is_some() { rest } else { text }.to_owned().into() })
    }
}

macro_rules! refusals {
    ($($name:ident = $label:literal, $status:literal, $code:expr, $text:literal;)*) => {
        /// The failure result of a request.
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Refusal {
            $(#[doc = concat!(stringify!($status), ": ", $text, ".")] $name,)*
            /// 400: the request cannot be read, for this reason.
            Malformed(String),
            /// 403: the criteria cannot be understood.
            BadCriteria(CriteriaError),
            /// The refusal of another system or of a client, passed on.
            Remote {
                /// Its SIP status.
                status: u16,
                /// Its warning.
                warning: Option<Warning>,
            },
        }

        impl Refusal {
            /// The cause as one word, for logs and metrics.
            pub fn label(&self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                    Self::Malformed(_) => "malformed",
                    Self::BadCriteria(_) => "bad_criteria",
                    Self::Remote { .. } => "remote",
                }
            }

            /// The SIP status.
            pub fn status(&self) -> u16 {
                match self {
                    $(Self::$name => $status,)*
                    Self::Malformed(_) => 400,
                    Self::BadCriteria(_) => 403,
                    Self::Remote { status, .. } => *status,
                }
            }

            /// The warning that goes with the status.
            pub fn warning(&self) -> Warning {
                let (code, text) = match self {
                    $(Self::$name => ($code, $text.into()),)*
                    Self::Malformed(why) => (None, why.clone().into()),
                    Self::BadCriteria(error) => (Some(187), error.to_string().into()),
                    Self::Remote { warning: Some(warning), .. } => return warning.clone(),
                    Self::Remote { warning: None, .. } => (None, "refused by the invited side".into()),
                };
                Warning { code, text }
            }
        }
    };
}

refusals! {
    UnknownSource = "unknown_source", 403, None, "the source is neither a configured peer nor a registered client";
    ForeignDomain = "foreign_domain", 403, None, "a peer speaks only for its own domains";
    NotMcptt = "not_mcptt", 403, None, "the MCPTT feature tags are missing from Accept-Contact";
    TooManyGuesses = "too_many_guesses", 403, None, "too many wrong passwords from this address; wait ten seconds";
    BadCredentials = "bad_credentials", 403, None, "unknown user or wrong password";
    NotFocus = "not_focus", 403, Some(104), "isfocus not assigned";
    UnsupportedSession = "unsupported_session", 403, Some(100), "function not allowed due to the session type";
    ContradictoryIndicators = "contradictory_indicators", 403, Some(150), "invalid combinations of data received in MIME body";
    PeerMayNotOriginate = "peer_may_not_originate", 403, Some(179), "service not authorized with the interconnected system";
    MayNotInitiate = "may_not_initiate", 403, Some(185), "user not authorised to initiate the adhoc group call";
    MayNotDeclareEmergency = "may_not_declare_emergency", 403, Some(100), "function not allowed due to user authorisation";
    NoParticipants = "no_participants", 403, Some(187), "can't determine the adhoc group participants";
    MayNotParticipate = "may_not_participate", 403, Some(188), "user is not allowed to participate in adhoc group call";
    TooManyParticipants = "too_many_participants", 403, Some(189), "maximum number of allowed adhoc group participants exceeded";
    MayNotRelease = "may_not_release", 403, None, "user not authorised to release the adhoc group call";
    NoCalledParty = "no_called_party", 403, Some(145), "unable to determine called party";
    MayNotModify = "may_not_modify", 403, Some(190), "user is not authorised to initiate modify adhoc group call participants";
    NotModifiable = "not_modifiable", 403, Some(100), "function not allowed due to the kind or state of the call";
    MayNotSubscribe = "may_not_subscribe", 403, Some(138), "subscription of conference events not allowed";
    MayNotMigrate = "may_not_migrate", 403, Some(100), "function not allowed due to the user's migration rights";
    AliasNotAllowed = "alias_not_allowed", 403, Some(100), "function not allowed due to the user's functional aliases";
    NotAMember = "not_a_member", 403, Some(116), "user is not part of the MCPTT group";
    NotAffiliated = "not_affiliated", 403, Some(120), "user is not affiliated to this group";
    NoSuchCall = "no_such_call", 403, Some(195), "no ongoing adhoc group call has this group identity";
    NothingToSubscribeTo = "nothing_to_subscribe_to", 404, Some(137), "the indicated group call does not exist";
    BroadcastSubscription = "broadcast_subscription", 480, Some(105), "subscription not allowed in a broadcast group call";
    RequiredUserMissing = "required_user_missing", 480, Some(112), "group call abandoned due to required group members not part of the group session";
    NobodyAffiliated = "nobody_affiliated", 480, None, "nobody else is affiliated to the group";
    RedirectionLoop = "redirection_loop", 482, None, "the user's migrations lead in a circle";
    TooManyOpen = "too_many_open", 503, None, "too many criteria, alerts or subscriptions are open";
    UnknownUser = "unknown_user", 404, None, "no such user or radio";
    UnknownGroup = "unknown_group", 404, Some(163), "the group identity indicated in the request does not exist";
    NotOwnPresence = "not_own_presence", 403, None, "a client publishes and subscribes only for its own user";
    NotListed = "not_listed", 403, None, "the owner accepted the request, but does not list the user";
    NoAnswer = "no_answer", 408, None, "the invitation was not answered";
    NotRegistered = "not_registered", 480, None, "the user is not registered";
    Unreachable = "unreachable", 480, None, "the invited side cannot be reached";
    Declined = "declined", 480, Some(110), "user declined the call invitation";
    NotAcknowledged = "not_acknowledged", 480, None, "the radio did not acknowledge its call alert";
    TooOften = "rate_limited", 403, None, "the radio has started too many calls";
    LinkDown = "link_down", 480, None, "the LMR link is down";
    Busy = "busy", 486, None, "the user is in another call";
    NoCommonCodec = "no_common_codec", 488, None, "no common speech codec";
    UnusableAddress = "unusable_address", 488, None, "c= in the SDP must hold a unicast IP address";
    Encrypted = "encrypted", 488, None, "encrypted speech cannot be decrypted for a radio";
    PoolEmpty = "pool_empty", 503, None, "the talkgroup pool is empty";
    NoPorts = "no_ports", 503, None, "no media ports are free";
    TooManyCalls = "too_many_calls", 503, None, "the node has as many calls as it may";
    TooManyLegs = "too_many_legs", 503, None, "the node has as many legs as it may";
    TooManyRequests = "too_many_requests", 503, None, "the sender is over its request rate";
    Overloaded = "overload", 503, None, "the node is overloaded";
    ShuttingDown = "shutting_down", 503, None, "the node is shutting down";
    CannotAlert = "cannot_alert", 480, None, "these radios cannot be shown an alert";
}

impl Refusal {
    /// Whether the same request may succeed a little later. Someone who declines has made a choice,
    /// although the status is that of a user who is merely unavailable.
    pub(crate) fn is_temporary(&self) -> bool {
        // A 482 from elsewhere is for a request that has arrived twice (RFC 3261 8.2.2.2).
        matches!(self.status(), 202 | 408 | 480..=482 | 486 | 487 | 491 | 500 | 502..=504)
            && *self != Self::RedirectionLoop
            && !self.is_declining()
    }

    /// Whether a message may not have reached its peer. Any other status is the peer's own answer.
    pub(crate) fn is_undelivered(&self) -> bool {
        matches!(self.status(), 408 | 480 | 500..=599)
    }

    /// Whether the user has chosen not to take the call.
    pub(crate) fn is_declining(&self) -> bool {
        self.status() == 603 || self.has_code_of(&Self::Declined)
    }

    /// Whether it has the MCPTT warning code of `other`, whoever has refused.
    pub fn has_code_of(&self, other: &Self) -> bool {
        self.warning().code.is_some_and(|code| Some(code) == other.warning().code)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.status(), self.warning())
    }
}

impl std::error::Error for Refusal {}

impl From<CriteriaError> for Refusal {
    fn from(error: CriteriaError) -> Self {
        Self::BadCriteria(error)
    }
}
