//! Who a request outside any dialog is from. Only configured peers and users get in.
//!
//! A peer is recognised by its IP address, and the names in the request only tell apart the peers
//! that share one. A client is recognised by its name, and must then prove it.

use std::time::Instant;

use mcptt_core::{McpttId, flow::Refusal, system::Party, wire::McpttInfo};
use sip_ua::{Incoming, Method, NameAddr, Part, Request, Response, Transport, Uri};

use super::{Iwf1, Peer, psi::Function, refusal::Denied};

/// The SIP URIs in a field. A tel URI may come before the SIP URI of an identity (RFC 3325 9.1),
/// and is skipped.
fn identities(incoming: &Incoming, field: &str) -> Vec<Uri> {
    let addresses = incoming.request.list(field).filter_map(|text| text.parse::<NameAddr>().ok());
    addresses.map(|address| address.uri().clone()).filter(Uri::is_sip).collect()
}

/// The peer that has one of `uris` in one of its domains, or failing that as a PSI.
fn peer_named<'p>(peers: &[&'p Peer], uris: &[Uri]) -> Option<&'p Peer> {
    let has_domain = |peer: &Peer| {
        let mut domains = [&peer.domain].into_iter().chain(&peer.other_domains);
        domains.any(|it| uris.iter().any(|uri| uri.host().eq_ignore_ascii_case(it.as_str())))
    };
    if let Some(peer) = peers.iter().find(|peer| has_domain(peer)) {
        return Some(peer);
    }
    // A PSI outside the peer's domains matters only where several peers share the address.
    if peers.len() < 2 {
        return None;
    }
    let has_psi = |peer: &Peer| {
        let psis = [Function::Participating, Function::Controlling].map(|it| peer.psi(it));
        uris.iter().any(|uri| psis.iter().any(|psi| psi.is(uri)))
    };
    peers.iter().copied().find(|peer| has_psi(peer))
}

/// Refuses an INVITE without mcptt-info, where a peer must name the caller. It is a plain SIP call.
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
    /// The party that sent a request, once that has been established.
    pub(super) fn admit(&mut self, now: Instant, incoming: &Incoming) -> Result<Party, Denied> {
        match self.sender(incoming).ok_or(Refusal::UnknownSource)? {
            Sender::Client(user) => {
                Ok(Party::User(self.clients.authenticate(now, user, incoming)?))
            }
            Sender::Peer(peer) => {
                let domain = peer.domain.clone();
                // The peer may challenge our later requests in the dialog that this one makes.
                if let Some(credentials) = peer.credentials.clone() {
                    self.endpoint.set_credentials(incoming.id, credentials);
                }
                check_is_mcptt(&incoming.request)?;
                Ok(Party::Peer(domain))
            }
        }
    }

    /// Whom a request claims to be from. A client has yet to prove that.
    fn sender(&self, incoming: &Incoming) -> Option<Sender<'_>> {
        let peers: Vec<_> = self.peers_at(incoming).collect();
        let client_named = |uris: &[Uri]| uris.iter().find_map(|uri| self.clients.user_named(uri));

        // An asserted identity outranks From, which may be anonymous (RFC 3325 7).
        let asserted = identities(incoming, "P-Asserted-Identity");
        if let Some(peer) = peer_named(&peers, &asserted) {
            return Some(Sender::Peer(peer));
        }
        // A client may share its IP address with a peer, as it does behind the same proxy. Its
        // name is looked for first, so that it is not let in as that peer.
        let from = identities(incoming, "From");
        let preferred = identities(incoming, "P-Preferred-Identity");
        if let Some(user) = client_named(&preferred).or_else(|| client_named(&from)) {
            return Some(Sender::Client(user));
        }
        if let Some(peer) = peer_named(&peers, &from) {
            return Some(Sender::Peer(peer));
        }
        // A proxy may name an anonymous client that has registered through it.
        if let Some(user) = client_named(&asserted)
            && self.clients.is_registered_via(&user, incoming.source)
        {
            return Some(Sender::Client(user));
        }
        // No name is known. The IP address decides, or among several peers the port.
        if let [peer] = peers[..] {
            return Some(Sender::Peer(peer));
        }
        let has_port = |peer: &Peer| {
            self.peers.of(peer).iter().any(|known| known.address == incoming.source.address)
        };
        peers.into_iter().find(|peer| has_port(peer)).map(Sender::Peer)
    }

    /// The peers at the IP address of a request, whatever its port. A peer that is configured for
    /// TLS counts only over TLS, where its certificate has been checked.
    fn peers_at(&self, incoming: &Incoming) -> impl Iterator<Item = &Peer> {
        let ip = incoming.source.address.ip().to_canonical();
        let secure = incoming.source.transport == Transport::Tls;
        self.settings.peers.iter().filter(move |peer| {
            (secure || peer.transport != Transport::Tls)
                && self.peers.of(peer).iter().any(|known| known.address.ip().to_canonical() == ip)
        })
    }

    /// Answers OPTIONS from a peer or a registered client. It changes nothing, so it is not
    /// challenged.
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
