//! Request methods.

use std::fmt;

/// A request method.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// RFC 3261.
    Invite,
    /// RFC 3261.
    Ack,
    /// RFC 3261.
    Bye,
    /// RFC 3261.
    Cancel,
    /// RFC 3261.
    Options,
    /// RFC 3261.
    Register,
    /// RFC 3311.
    Update,
    /// RFC 6086.
    Info,
    /// RFC 3428.
    Message,
    /// RFC 3903.
    Publish,
    /// RFC 6665.
    Subscribe,
    /// RFC 6665.
    Notify,
    /// Any other. An endpoint answers it 405 by itself.
    Unknown,
    // New variants go last, so that those before keep the values that a cast gives.
    /// RFC 3262. An endpoint sends and answers it by itself.
    Prack,
}

impl Method {
    /// Those that are served by default.
    pub(crate) const SERVED: [Self; 12] = [
        Self::Invite,
        Self::Ack,
        Self::Bye,
        Self::Cancel,
        Self::Options,
        Self::Register,
        Self::Update,
        Self::Info,
        Self::Message,
        Self::Publish,
        Self::Subscribe,
        Self::Notify,
    ];

    /// The name on the wire.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invite => "INVITE",
            Self::Ack => "ACK",
            Self::Bye => "BYE",
            Self::Cancel => "CANCEL",
            Self::Options => "OPTIONS",
            Self::Register => "REGISTER",
            Self::Update => "UPDATE",
            Self::Info => "INFO",
            Self::Message => "MESSAGE",
            Self::Publish => "PUBLISH",
            Self::Subscribe => "SUBSCRIBE",
            Self::Notify => "NOTIFY",
            Self::Prack => "PRACK",
            Self::Unknown => "UNKNOWN",
        }
    }

    pub(crate) fn from_name(name: &[u8]) -> Self {
        let mut named = Self::SERVED.into_iter().chain([Self::Prack]);
        named.find(|method| method.as_str().as_bytes() == name).unwrap_or(Self::Unknown)
    }

    /// Whether it carries a Contact that sets the remote target of a dialog.
    pub(crate) fn refreshes_target(self) -> bool {
        matches!(self, Self::Invite | Self::Update | Self::Subscribe | Self::Notify)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
