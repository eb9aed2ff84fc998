//! A gateway with radios and a client of its own.

use std::net::SocketAddr;

use iwf_gateway::sim::{
    repeater::Repeater,
    station::{Call, Station},
};
use mcptt_core::flow::Participants;

use crate::{McSystem, Node, Rig, radio};

/// The gateway `lmr.example`, its client Ana, and a repeater of `city`. The gateway hosts the calls.
#[derive(Debug)]
pub struct ClientSetup {
    /// The gateway.
    pub node: Node,
    /// Its domain and address.
    pub iwf: McSystem,
    /// The client.
    pub ana: Station,
    /// The repeater.
    pub repeater: Repeater,
    /// Where more repeaters can log in.
    pub master: SocketAddr,
    /// It holds the log, so it is dropped last.
    pub rig: Rig,
}

impl Rig {
    /// Starts a [`ClientSetup`]. `more` follows the `[[user]]` table of Ana.
    pub async fn with_client(more: &str) -> ClientSetup {
        Self::new().await.into_client_setup(more).await
    }

    /// [`Self::with_client`], for a test that has first written files or taken addresses.
    pub async fn into_client_setup(self, more: &str) -> ClientSetup {
        let iwf = self.system("lmr.example");
        let (city, master) = self.dmr_table("city", iwf.domain, 3_100_000);
        let node = self.node(iwf, &format!("{city}{}{more}", iwf.user_table("ana"))).await;
        let (repeater, ana) = (self.repeater(master, 1).await, iwf.client("ana").await);
        node.wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;
        ClientSetup { node, iwf, ana, repeater, master, rig: self }
    }
}

impl ClientSetup {
    /// Ana calls one radio, channel or client of the node.
    pub async fn call(&self, name: impl std::fmt::Display) -> std::io::Result<Call> {
        self.ana.call(self.ana.request(Participants::List(vec![radio(name)]))).await
    }
}
