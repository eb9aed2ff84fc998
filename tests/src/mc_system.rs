//! The name and address of one MC system, from which follow its tables and the parties around it.

use std::net::SocketAddr;

use iwf_gateway::sim::{
    Tap,
    station::{Station, StationSettings},
};
use sip_ua::Hop;

use crate::{PASSWORD, RawSip, id};

/// The domain and SIP address of an MC system, from [`Rig::system`](crate::Rig::system).
///
/// It exists before anything runs there, because two peers must each have the other's address in
/// their configuration. What runs there is a node, a scripted peer or a raw peer.
#[derive(Debug, Clone, Copy)]
pub struct McSystem {
    /// Its domain.
    pub domain: &'static str,
    /// Its SIP address.
    pub sip: SocketAddr,
}

impl McSystem {
    /// Its public service identity.
    pub fn psi(self) -> String {
        format!("sip:iwf@{}", self.domain)
    }

    /// The `[[peer]]` table with which another node knows it. Further keys may follow.
    pub fn peer_table(self) -> String {
        let (Self { domain, sip }, psi) = (self, self.psi());
        format!("\n[[peer]]\ndomain = '{domain}'\npsi = '{psi}'\naddress = '{sip}'\n")
    }

    /// The `[[user]]` table of one of its clients. Further keys may follow.
    pub fn user_table(self, name: &str) -> String {
        format!("\n[[user]]\nid = '{}'\npassword = '{PASSWORD}'\n", self.user_id(name))
    }

    /// Starts one of its clients, and registers it.
    pub async fn client(self, name: &str) -> Station {
        Station::start(self.client_settings(name), Tap::default()).await.unwrap()
    }

    /// The settings of [`Self::client`], for a test that changes some.
    pub fn client_settings(self, name: &str) -> StationSettings {
        let (user, psi) = (id(&self.user_id(name)), id(&self.psi()));
        let mut settings = StationSettings::new(user, psi, Hop::udp(self.sip));
        settings.password = Some(PASSWORD.to_owned());
        settings
    }

    /// Plays this system as a peer of `node`, with information flows that the test sends.
    pub async fn scripted_peer(self, node: Self) -> Station {
        Station::start(self.peer_settings(node), Tap::default()).await.unwrap()
    }

    /// The settings of [`Self::scripted_peer`], for a test that changes some.
    pub fn peer_settings(self, node: Self) -> StationSettings {
        let mut settings =
            StationSettings::new(id(&self.psi()), id(&node.psi()), Hop::udp(node.sip));
        settings.listen = self.sip;
        settings
    }

    /// Plays this system as a peer of `node`, with SIP that the test writes.
    pub async fn raw_peer(self, node: Self) -> RawSip {
        let mut peer = RawSip::bind(self.sip, node).await;
        peer.id = self.psi();
        peer
    }

    /// A raw party that this system does not know yet. It is at 127.0.0.2, because a node takes
    /// whatever comes from its peers' address, 127.0.0.1, for a peer's.
    pub async fn raw_sip(self) -> RawSip {
        RawSip::bind(([127, 0, 0, 2], 0).into(), self).await
    }

    /// A raw client that has registered as a plain SIP phone.
    pub async fn raw_client(self, name: &str) -> RawSip {
        self.register_raw(name, RawSip::contact).await
    }

    /// A raw client that has registered with the MCPTT feature tags.
    pub async fn raw_mcptt_client(self, name: &str) -> RawSip {
        self.register_raw(name, RawSip::mcptt_contact).await
    }

    async fn register_raw(self, name: &str, contact: fn(&RawSip) -> String) -> RawSip {
        let mut client = self.raw_sip().await;
        client.id = self.user_id(name);
        assert_eq!(client.register(&client.id, name, &[&contact(&client)]).await.kind(), "200");
        client
    }

    fn user_id(self, name: &str) -> String {
        format!("sip:{name}@{}", self.domain)
    }
}
