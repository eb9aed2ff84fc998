//! Who a request is from. Only configured peers and users get in.

use std::time::Instant;

use mcptt_core::{McpttId, flow::Refusal, system::Party};
use sip_ua::{Incoming, Response, Transport};

use super::{Iwf1, Peer, codec::Bodies};

/// Why a request goes no further.
#[derive(Debug)]
pub(super) enum Denied {
    Refusal(Refusal),
    /// A response that asks for a better request, such as a digest challenge.
    Retry(Response),
}

impl From<Refusal> for Denied {
    fn from(refusal: Refusal) -> Self {
        Self::Refusal(refusal)
    }
}

fn identity(incoming: &Incoming, header: &str) -> Option<McpttId> {
    incoming.request.address(header)?.uri().address_of_record().as_str().parse().ok()
}

impl Iwf1 {
    pub(super) fn admit(&mut self, now: Instant, incoming: &Incoming) -> Result<Party, Denied> {
        let asserted = identity(incoming, "P-Asserted-Identity");
        let from = identity(incoming, "From");
        let peers: Vec<_> = self.peers_at(incoming).collect();
        let of_domain = |id: &Option<McpttId>| {
            peers.iter().find(|peer| id.as_ref().is_some_and(|id| id.is_in(&peer.domain)))
        };
        if let Some(peer) = of_domain(&asserted).or(of_domain(&from)) {
            return Ok(Party::Peer(peer.domain.clone()));
        }
        let only_peer = match peers[..] {
            [peer] => Some(peer),
            _ => peers.into_iter().find(|peer| {
                self.peers.of(peer).iter().any(|known| known.address == incoming.source.address)
            }),
        };
        let only_peer = only_peer.map(|peer| Party::Peer(peer.domain.clone()));
        match identity(incoming, "P-Preferred-Identity")
            .or(from)
            .filter(|user| self.settings.passwords.contains_key(user))
        {
            Some(user) => {
                if !self.registrar.is_at(&user, incoming.source) {
                    self.authenticate(now, &user, incoming)?;
                }
                Ok(Party::User(user))
            }
            None => Ok(only_peer.ok_or(Refusal::UnknownSource)?),
        }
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
        let registered = identity(incoming, "From")
            .is_some_and(|user| self.registrar.is_at(&user, incoming.source));
        match registered || self.peers_at(incoming).next().is_some() {
            false => Err(Refusal::UnknownSource.into()),
            true if self.is_closing() => Err(Refusal::ShuttingDown.into()),
            true => Ok(Response::new(200)),
        }
    }

    pub(super) fn deny(&mut self, now: Instant, denied: Denied, incoming: &Incoming) {
        self.deny_naming(now, denied, incoming, Bodies::default());
    }

    /// What can come in a flood leaves no transaction behind: strangers, challenges and overload.
    pub(super) fn deny_naming(
        &mut self,
        now: Instant,
        denied: Denied,
        incoming: &Incoming,
        names: Bodies,
    ) {
        let stranger =
            matches!(denied, Denied::Refusal(Refusal::UnknownSource | Refusal::TooManyGuesses));
        let response = match denied {
            Denied::Retry(response) => response,
            Denied::Refusal(refusal) => {
                let _source = tracing::warn_span!("sip", source = %incoming.source).entered();
                self.refuse_naming(&refusal, &incoming.request.call_id().escape_debug(), names)
            }
        };
        if stranger || response.status() == 401 || response.header("Retry-After").is_some() {
            self.endpoint.respond_and_forget(incoming.id, &response);
        } else {
            self.endpoint.respond(now, incoming.id, response);
        }
    }
}
