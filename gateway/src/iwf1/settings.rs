//! The SIP side of a node's configuration.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use mcptt_core::{Domain, McpttId, media::SpeechCodec};
use sip_ua::{
    Transport,
    digest::Credentials,
    net::{SocketSettings, Tls},
};

use super::{Host, Limits, PeerMedia};
use crate::secret::Secret;

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub psi: McpttId,
    pub listen: SocketAddr,
    /// The address in Via and Contact, if it is not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub dscp: u8,
    pub tls_port: Option<u16>,
    /// Without its peers, whose addresses may not be known yet.
    pub tls: Option<Tls>,
    /// Between look-ups of the peers' host names.
    pub resolve_interval: Duration,
    pub session_expires: Duration,
    /// Between checks of a client's dialogs, if they are checked in turn.
    pub client_check_interval: Option<Duration>,
    pub resource_priority: ResourcePriority,
    /// Floor control is answered at the address that it first comes from.
    pub nat_learning: bool,
    /// The LMR codecs that may be negotiated in SDP.
    pub lmr_codecs: Vec<SpeechCodec>,
    pub limits: Limits,
    pub peers: Vec<Peer>,
    /// The users who may register.
    pub passwords: BTreeMap<McpttId, Secret>,
    /// Set in a client, whose `psi` is its MCPTT ID and whose one peer is its server.
    pub client: Option<Credentials>,
}

impl Settings {
    pub(crate) fn new(psi: McpttId) -> Self {
        Self {
            psi,
            listen: ([127, 0, 0, 1], 5060).into(),
            advertise: None,
            dscp: SocketSettings::default().dscp,
            tls_port: None,
            tls: None,
            resolve_interval: Duration::from_secs(30),
            session_expires: Duration::from_secs(1800),
            client_check_interval: Some(Duration::from_secs(15)),
            resource_priority: ResourcePriority {
                normal: None,
                imminent_peril: Some("mcpttp.14".to_owned()),
                emergency: Some("mcpttp.15".to_owned()),
            },
            nat_learning: false,
            lmr_codecs: Vec::new(),
            limits: Limits::default(),
            peers: Vec::new(),
            passwords: BTreeMap::new(),
            client: None,
        }
    }

    /// Whether the SIP sockets are of the IP version of `address`.
    pub(crate) fn can_reach(&self, address: SocketAddr) -> bool {
        let dual_stack = self.listen.is_ipv6() && self.listen.ip().is_unspecified();
        dual_stack || address.is_ipv4() == self.listen.is_ipv4()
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
    pub transport: Transport,
    /// The address, and then any backup.
    pub hosts: Vec<Host>,
    /// What its certificate must be for, if the transport is TLS.
    pub tls_name: Option<String>,
    /// Between OPTIONS to each of its addresses, if it is probed.
    pub probe_interval: Option<Duration>,
    /// Between checks of its dialogs, if they are checked in turn.
    pub check_interval: Option<Duration>,
    pub media: PeerMedia,
}

impl Peer {
    /// A peer with one address, that is neither probed nor checked.
    pub(crate) fn at(psi: McpttId, hop: sip_ua::Hop) -> Self {
        let (domain, hosts) = (psi.domain(), vec![Host::Address(hop.address)]);
        Self {
            domain,
            psi,
            transport: hop.transport,
            hosts,
            tls_name: None,
            probe_interval: None,
            check_interval: None,
            media: PeerMedia::default(),
        }
    }
}
