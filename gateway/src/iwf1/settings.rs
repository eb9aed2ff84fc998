//! The SIP side of a node's configuration.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use mcptt_core::{Domain, McpttId, media::SpeechCodec};
use sip_ua::{Hop, digest::Credentials};

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub psi: McpttId,
    pub listen: SocketAddr,
    /// The address in Via and Contact, if it is not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub session_expires: Duration,
    pub resource_priority: ResourcePriority,
    /// Floor control is answered at the address that it first comes from.
    pub nat_learning: bool,
    /// The LMR codecs that may be negotiated in SDP.
    pub lmr_codecs: Vec<SpeechCodec>,
    pub peers: Vec<Peer>,
    /// The users who may register.
    pub passwords: BTreeMap<McpttId, Password>,
    /// Set in a client, whose `psi` is its MCPTT ID and whose one peer is its server.
    pub client: Option<Credentials>,
}

impl Settings {
    pub(crate) fn new(psi: McpttId) -> Self {
        Self {
            psi,
            listen: ([127, 0, 0, 1], 5060).into(),
            advertise: None,
            session_expires: Duration::from_secs(1800),
            resource_priority: ResourcePriority {
                normal: None,
                imminent_peril: Some("mcpttp.14".to_owned()),
                emergency: Some("mcpttp.15".to_owned()),
            },
            nat_learning: false,
            lmr_codecs: Vec::new(),
            peers: Vec::new(),
            passwords: BTreeMap::new(),
            client: None,
        }
    }
}

/// The Resource-Priority of each kind of call (RFC 8101).
#[derive(Debug, Clone)]
pub(crate) struct ResourcePriority {
    pub normal: Option<String>,
    pub imminent_peril: Option<String>,
    pub emergency: Option<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct Peer {
    pub domain: Domain,
    pub psi: McpttId,
    pub hop: Hop,
}

#[derive(Clone)]
pub(crate) struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
