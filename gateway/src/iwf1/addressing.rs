//! Where a request that begins something goes, and whom it says it is from.

use mcptt_core::{flow::Refusal, system::Party};
use sip_ua::{Hop, Method, Request, Target};

use super::{
    Iwf1,
    codec::{self, sip_uri},
};

impl Iwf1 {
    /// A request outside any dialog, with the header fields that every MCPTT request has.
    pub(super) fn request_to(&self, to: &Party, method: Method) -> Result<(Request, Hop), Refusal> {
        let (request, hop) = match to {
            Party::Peer(domain) => {
                let peer = self
                    .settings
                    .peers
                    .iter()
                    .find(|peer| peer.domain == *domain)
                    .ok_or(Refusal::UnknownUser)?;
                (
                    Request::new(method, sip_uri(peer.psi.as_str())?),
                    self.peers.hop(peer).ok_or(Refusal::Unreachable)?,
                )
            }
            Party::User(user) if !self.settings.passwords.contains_key(user) => {
                return Err(Refusal::UnknownUser);
            }
            Party::User(user) => {
                let (contact, hop) = self.registrar.locate(user).ok_or(Refusal::NotRegistered)?;
                (Request::new(method, contact).with_to(sip_uri(user.as_str())?), hop)
            }
        };
        let icsi_tag = format!("{}=\"{}\"", codec::ICSI_TAG, codec::ICSI_TAG_VALUE);
        let request = request
            .with_from(sip_uri(self.settings.psi.as_str())?)
            .with_header("Accept-Contact", format!("*;{};require;explicit", codec::MCPTT_TAG))
            .with_header("Accept-Contact", format!("*;{icsi_tag};require;explicit"));
        let request = match self.settings.client {
            Some(_) => request.with_header("P-Preferred-Service", codec::ICSI),
            None => request
                .with_header("P-Asserted-Identity", format!("<{}>", self.settings.psi))
                .with_header("P-Asserted-Service", codec::ICSI),
        };
        Ok((request, hop))
    }

    pub(super) fn target(&self, hop: Hop) -> Target {
        self.settings.client.iter().cloned().fold(hop.into(), Target::with_credentials)
    }
}
