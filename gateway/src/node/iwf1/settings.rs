//! The SIP side of a node's configuration.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use mcptt_core::{
    Domain, McpttId,
    media::SpeechCodec,
    wire::{
        ConferenceInfo, LocationInfo, McpttInfo, Pidf, PocSettings, Presence, ResourceList,
        SessionDescription,
    },
};
use sip_ua::{
    Transport,
    digest::Credentials,
    net::{SocketSettings, Tls},
};

use super::{Limits, PeerAddress, PeerMedia, Psi, psi::Function};
use crate::node::clients;

/// An INVITE is repeated at least this often, so that it soon reaches a peer that has restarted.
const INVITE_INTERVAL: Duration = Duration::from_secs(4);
/// How long a 481 to our request waits for a BYE that may have crossed it. The difference matters:
/// someone who has hung up is left alone, but someone whose dialog is lost is invited again.
const CROSSING_BYE_WAIT: Duration = Duration::from_millis(200);
/// The option tags that a request may require, besides those of the endpoint itself.
const EXTENSIONS: &[&str] =
    &["answermode", "path", "pref", "recipient-list-invite", "resource-priority"];
/// The bodies that a request may have on their own. A multipart body may hold others too.
const BODY_TYPES: &[&str] = &[
    SessionDescription::CONTENT_TYPE,
    PocSettings::CONTENT_TYPE,
    Pidf::FILTER_TYPE,
    McpttInfo::CONTENT_TYPE,
    ResourceList::CONTENT_TYPE,
    LocationInfo::CONTENT_TYPE,
    ConferenceInfo::CONTENT_TYPE,
    Presence::CONTENT_TYPE,
];

/// The settings of [`Iwf1`](super::Iwf1).
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// The node's own MCPTT ID. It equals its PSI, unless the PSI has no user part.
    pub psi: McpttId,
    /// The PSI in From and P-Asserted-Identity.
    pub asserted_psi: Psi,
    pub listen: SocketAddr,
    /// The address in Via and Contact, if it is not that of `listen`.
    pub advertise: Option<IpAddr>,
    pub dscp: u8,
    pub tls_port: Option<u16>,
    /// The certificate, key and authorities. The runtime adds the peers, once their addresses are
    /// known.
    pub tls: Option<Tls>,
    /// The time between look-ups of the peers' host names.
    pub resolve_interval: Duration,
    /// The DNS servers for those look-ups. If it is empty, the operating system's are used.
    pub dns_servers: Vec<SocketAddr>,
    pub session_expires: Duration,
    /// The time between periodic checks of a client's dialogs. `None` turns them off.
    pub client_check_interval: Option<Duration>,
    pub resource_priority: ResourcePriority,
    /// Whether floor control is sent to the address that it first comes from, and not to that in
    /// the SDP.
    pub nat_learning: bool,
    /// The LMR codecs that may be negotiated in SDP.
    pub lmr_codecs: Vec<SpeechCodec>,
    pub limits: Limits,
    /// How many legs `[media]` has ports for.
    pub legs_with_ports: usize,
    pub peers: Vec<Peer>,
    /// The settings of the node's own clients, which `Iwf1` hands to its `Clients`.
    pub clients: clients::Settings,
    /// Set in a client, whose `psi` is its MCPTT ID and whose one peer is its server.
    pub client: Option<Credentials>,
}

impl Settings {
    pub(crate) fn new(psi: McpttId) -> Self {
        Self {
            asserted_psi: psi.clone().into(),
            psi,
            listen: ([127, 0, 0, 1], 5060).into(),
            advertise: None,
            dscp: SocketSettings::default().dscp,
            tls_port: None,
            tls: None,
            resolve_interval: Duration::from_secs(30),
            dns_servers: Vec::new(),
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
            legs_with_ports: usize::MAX,

            peers: Vec::new(),
            clients: clients::Settings::default(),
            client: None,
        }
    }

    /// The settings of the SIP endpoint, whose sockets are at `bound`.
    pub(super) fn endpoint(&self, bound: SocketAddr) -> sip_ua::Settings {
        let mut sip =
            sip_ua::Settings::new((self.advertise.unwrap_or(bound.ip()), bound.port()).into());
        sip.tls_port = self.tls_port.unwrap_or(sip.tls_port);
        sip.product = Some(concat!("iwf/", env!("CARGO_PKG_VERSION")).to_owned());
        sip.session_expires = Some(self.session_expires);
        sip.max_invite_interval = Some(INVITE_INTERVAL);
        sip.crossing_bye_wait = Some(CROSSING_BYE_WAIT);
        // A subscription keeps a served call alive, so it must not outlast a lost peer either.
        sip.max_subscription = sip.max_subscription.min(self.session_expires);
        // We answer both ourselves. OPTIONS depends on who asks and on draining, and the 200 to a
        // BYE carries the release response.
        (sip.answer_options, sip.answer_bye) = (false, false);
        sip.repeat_sdp = false;
        sip.reliable_provisionals = true;
        self.limits.configure(&mut sip);
        sip.extensions = EXTENSIONS.iter().map(ToString::to_string).collect();
        sip.body_types = BODY_TYPES.iter().map(ToString::to_string).collect();
        sip
    }

    pub(super) fn peer(&self, domain: &Domain) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.domain == *domain)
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

/// An interconnected MC system, or in a client its server.
#[derive(Debug, Clone)]
pub(crate) struct Peer {
    pub domain: Domain,
    /// Further domains whose users and groups it may speak for.
    pub other_domains: Vec<Domain>,
    pub participating_psi: Psi,
    pub controlling_psi: Psi,
    /// What its digest challenges are answered with.
    pub credentials: Option<Credentials>,
    pub transport: Transport,
    /// The address, and then any backup.
    pub addresses: Vec<PeerAddress>,
    /// What its certificate must be for, if the transport is TLS.
    pub tls_name: Option<String>,
    /// The time between OPTIONS to each of its addresses. `None` turns probing off.
    pub probe_interval: Option<Duration>,
    /// The time between periodic checks of its dialogs. `None` turns them off.
    pub check_interval: Option<Duration>,
    pub media: PeerMedia,
}

impl Peer {
    /// A peer with one address, that is neither probed nor checked.
    pub(crate) fn at(psi: McpttId, hop: sip_ua::Hop) -> Self {
        let (domain, addresses) = (psi.domain(), vec![PeerAddress::Address(hop.address)]);
        Self {
            domain,
            other_domains: Vec::new(),
            participating_psi: psi.clone().into(),
            controlling_psi: psi.into(),
            credentials: None,
            transport: hop.transport,
            addresses,
            tls_name: None,
            probe_interval: None,
            check_interval: None,
            media: PeerMedia::default(),
        }
    }

    pub(super) fn psi(&self, function: Function) -> &Psi {
        match function {
            Function::Participating => &self.participating_psi,
            Function::Controlling => &self.controlling_psi,
        }
    }
}
