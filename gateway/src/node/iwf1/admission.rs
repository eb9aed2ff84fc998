//! Who a request is from. Only configured peers and users get in.

use std::time::Instant;

use mcptt_core::{McpttId, flow::Refusal, system::Party, wire::McpttInfo};
use sip_ua::{Incoming, Method, NameAddr, Part, Request, Response, Transport, Uri};

use super::{Iwf1, Peer, addressing::Function, refusal::Denied};

/// The URIs in a field. A tel URI may come before the SIP URI of an identity (RFC 3325 9.1).
fn identities(incoming: &Incoming, field: &str) -> Vec<Uri> {
    let addresses = incoming.request.list(field).filter_map(|text| text.parse::<NameAddr>().ok());
    addresses.map(|address| address.uri().clone()).filter(Uri::is_sip).collect()
}

/// The peer that has one of `uris` as a PSI, or else in one of its domains.
fn peer_named<'p>(peers: &[&'p Peer], uris: &[Uri]) -> Option<&'p Peer> {
    // Only where peers share an address can a PSI say more than its domain.
    let by_psi = |peer: &&&Peer| {
        let psis = [Function::Participating, Function::Controlling].map(|it| peer.psi(it));
        peers.len() > 1 && uris.iter().any(|uri| psis.iter().any(|psi| psi.is(uri)))
    };
    let by_domain = |peer: &&&Peer| {
        let mut domains = [&peer.domain].into_iter().chain(&peer.other_domains);
        domains.any(|it| uris.iter().any(|uri| uri.host().eq_ignore_ascii_case(it.as_str())))
    };
    peers.iter().find(by_domain).or_else(|| peers.iter().find(by_psi)).copied()
}

/// A peer names the caller in mcptt-info. An INVITE without that is good SIP, but not for us.
fn check_is_mcptt(request: &Request) -> Result<(), Refusal> {
    let lacks_info = |parts: Vec<Part>| !parts.iter().any(|it| it.is(McpttInfo::CONTENT_TYPE));
    match request.method() == Method::Invite && request.parts().is_ok_and(lacks_info) {
        true => Err(Refusal::UnsupportedSession),
        false => Ok(()),
    }
}

/// Whom a request claims to be from.
enum Sender<'p> {
    Peer(&'p Peer),
    Client(McpttId),
}

impl Iwf1 {
    pub(super) fn admit(&mut self, now: Instant, incoming: &Incoming) -> Result<Party, Denied> {
        match self.sender(incoming).ok_or(Refusal::UnknownSource)? {
            Sender::Client(user) => {
                Ok(Party::User(self.clients.authenticate(now, user, incoming)?))
            }
            Sender::Peer(peer) => {
                let domain = peer.domain.clone();
                if let Some(credentials) = peer.credentials.clone() {
                    self.endpoint.set_credentials(incoming.id, credentials);
                }
                check_is_mcptt(&incoming.request)?;
                Ok(Party::Peer(domain))
            }
        }
    }

    /// An asserted identity outranks From, which may be anonymous (RFC 3325 7).
    fn sender(&self, incoming: &Incoming) -> Option<Sender<'_>> {
        let asserted = identities(incoming, "P-Asserted-Identity");
        let peers: Vec<_> = self.peers_at(incoming).collect();
        if let Some(peer) = peer_named(&peers, &asserted) {
            return Some(Sender::Peer(peer));
        }
        let client_named = |uris: &[Uri]| uris.iter().find_map(|uri| self.clients.user_named(uri));
        let from = identities(incoming, "From");
        let behind_proxy = || {
            client_named(&asserted)
                .filter(|user| self.clients.is_registered_via(user, incoming.source))
        };
        let only_peer = || match peers[..] {
            [peer] => Some(peer),
            _ => peers.iter().copied().find(|peer| {
                self.peers.of(peer).iter().any(|known| known.address == incoming.source.address)
            }),
        };
        client_named(&identities(incoming, "P-Preferred-Identity"))
            .or_else(|| client_named(&from))
            .map(Sender::Client)
            .or_else(|| peer_named(&peers, &from).map(Sender::Peer))
            .or_else(|| behind_proxy().map(Sender::Client))
            .or_else(|| only_peer().map(Sender::Peer))
    }

    /// A peer is known by its IP address, whatever the port. One with TLS has also proved its name.
    fn peers_at(&self, incoming: &Incoming) -> impl Iterator<Item = &Peer> {
        let ip = incoming.source.address.ip().to_canonical();
        let secure = incoming.source.transport == Transport::Tls;
        self.settings.peers.iter().filter(move |peer| {
            (secure || peer.transport != Transport::Tls)
                && self.peers.of(peer).iter().any(|known| known.address.ip().to_canonical() == ip)
        })
    }

    pub(super) fn handle_options(&self, incoming: &Incoming) -> Result<Response, Denied> {
        let user = identities(incoming, "From").first().and_then(|it| self.clients.user_named(it));
        let registered =
            user.is_some_and(|user| self.clients.is_registered_via(&user, incoming.source));
        match registered || self.peers_at(incoming).next().is_some() {
            false => Err(Refusal::UnknownSource.into()),
            true if self.is_closing() => Err(Refusal::ShuttingDown.into()),
            true => Ok(self.endpoint.capabilities()),
        }
    }
}
