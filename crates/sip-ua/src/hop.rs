//! What passes between an endpoint and the network.

use std::{collections::VecDeque, fmt, net::SocketAddr};

use bytes::Bytes;

use crate::{digest::Credentials, endpoint::ClientId};

/// A transport protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// UDP. A request that is too large for it tries TCP first.
    Udp,
    /// TCP.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Transport {
    /// Whether it is a connection that delivers in order and without loss.
    pub fn is_stream(self) -> bool {
        self != Self::Udp
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(name))
    }
}

/// An adjacent SIP element: the one that a message came from, or goes to next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// Its address.
    pub address: SocketAddr,
    /// How it is reached.
    pub transport: Transport,
}

impl Hop {
    /// `address` over UDP.
    pub fn udp(address: SocketAddr) -> Self {
        Self { address, transport: Transport::Udp }
    }

    /// `address` over TCP.
    pub fn tcp(address: SocketAddr) -> Self {
        Self { address, transport: Transport::Tcp }
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.transport.name())
    }
}

/// Where an initial request goes, and how to answer a challenge. A [`Hop`] converts into it.
#[derive(Debug, Clone)]
pub struct Target {
    pub(crate) path: Path,
    /// The hops that are left to try, in order.
    pub(crate) backups: VecDeque<Hop>,
    pub(crate) credentials: Option<Credentials>,
}

impl Target {
    pub(crate) fn new(path: Path, credentials: Option<Credentials>) -> Self {
        Self { path, backups: VecDeque::new(), credentials }
    }

    /// Answers digest challenges to the request, and to later ones in its dialog.
    pub fn with_credentials(self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self }
    }

    /// With more hops, which are tried in turn (RFC 3263 4.3). The request moves on when a hop
    /// answers 503, cannot be reached, or is silent for 4 T1 after an INVITE or 8 T1 after any
    /// other request. The last hop has a transaction's whole time. A dialog stays with the hop
    /// that made it.
    pub fn with_backups(mut self, hops: impl IntoIterator<Item = Hop>) -> Self {
        self.backups.extend(hops);
        self
    }

    /// The hop that is tried first.
    pub fn hop(&self) -> Hop {
        self.path.hop
    }
}

impl From<Hop> for Target {
    fn from(hop: Hop) -> Self {
        Self::new(Path { hop, connection: None }, None)
    }
}

/// A next hop, and an open connection to use for it if there is one. A peer's connection comes from
/// another port than the one on which it listens, so the two addresses differ.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Path {
    pub(crate) hop: Hop,
    pub(crate) connection: Option<SocketAddr>,
}

/// One message to send.
#[derive(Debug, Clone)]
pub struct Transmit {
    /// Where it goes. For a stream, a connection is opened if there is none.
    pub to: Hop,
    /// The far end of a connection to use instead, for as long as that is open.
    pub connection: Option<SocketAddr>,
    /// The message.
    pub bytes: Bytes,
    /// The client transaction that has to be told if this cannot be sent.
    pub(crate) transaction: Option<ClientId>,
    /// It tries TCP only because of its size, and goes by UDP if it cannot be sent.
    pub(crate) has_fallback: bool,
}

impl Transmit {
    pub(crate) fn new(path: Path, bytes: Bytes) -> Self {
        Self {
            to: path.hop,
            connection: path.connection,
            bytes,
            transaction: None,
            has_fallback: false,
        }
    }
}

/// What the network reports.
#[derive(Debug, Clone)]
pub enum Input {
    /// A datagram, or one message cut from a stream.
    Message {
        /// Who sent it.
        source: Hop,
        /// The message.
        bytes: Bytes,
    },
    /// A message could not be sent. Its transaction falls back to UDP or fails at once.
    Undelivered(Transmit),
}
