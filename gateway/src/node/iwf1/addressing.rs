//! Addressing a request outside any dialog: where it goes, and whom it says it is from.

use mcptt_core::{flow::Refusal, system::Party};
use sip_ua::{Content, Method, Request, Target};

use super::{
    Iwf1, Peer,
    codec::{self, sip_uri},
    psi::Function,
};

impl Iwf1 {
    /// A request outside any dialog, with the header fields that every MCPTT request has, and its
    /// target. `function` makes no difference to a request for a client.
    pub(super) fn request_for(
        &self,
        to: &Party,
        function: Function,
        method: Method,
    ) -> Result<(Request, Target), Refusal> {
        let (request, target) = match to {
            Party::Peer(domain) => {
                let peer = self.settings.peer(domain).ok_or(Refusal::UnknownUser)?;
                (
                    Request::new(method, sip_uri(peer.psi(function).as_str())?),
                    self.target_of(peer).ok_or(Refusal::Unreachable)?,
                )
            }
            Party::User(user) => {
                let (public_id, contact) = self.clients.locate(user)?;
                (contact.request(method).with_to(public_id.clone()), contact.target())
            }
        };
        let psi = &self.settings.asserted_psi;
        // A server refuses a call request that lacks either feature tag in Accept-Contact.
        let icsi_tag = format!("{}=\"{}\"", codec::ICSI_TAG, codec::ICSI_TAG_VALUE);
        let request = request
            .with_from(sip_uri(psi.as_str())?)
            .with_header("Accept-Contact", format!("*;{};require;explicit", codec::MCPTT_TAG))
            .with_header("Accept-Contact", format!("*;{icsi_tag};require;explicit"));
        // A client may only state a preference. Asserting is for servers, which trust each other.
        let request = match self.settings.client {
            Some(_) => request.with_header("P-Preferred-Service", codec::ICSI),
            None => request
                .with_header("P-Asserted-Identity", format!("<{psi}>"))
                .with_header("P-Asserted-Service", codec::ICSI),
        };
        Ok((request, target))
    }

    /// The peer's addresses in the order in which to try them. None if it has no address.
    pub(super) fn target_of(&self, peer: &Peer) -> Option<Target> {
        let mut hops = self.peers.hops(peer);
        let target = Target::from(hops.next()?).with_backups(hops);
        let credentials = self.settings.client.as_ref().or(peer.credentials.as_ref());
        Some(match credentials {
            Some(credentials) => target.with_credentials(credentials.clone()),
            None => target,
        })
    }

    /// The field with which a response or a NOTIFY says that it is from this node.
    pub(super) fn asserted(&self) -> Content {
        Content::new()
            .with_header("P-Asserted-Identity", format!("<{}>", self.settings.asserted_psi))
    }
}
