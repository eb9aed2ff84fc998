//! One node with clients and radios of its own.

use std::net::SocketAddr;

use iwf_gateway::sim::{
    repeater::Repeater,
    station::{Call, Station},
};
use mcptt_core::flow::Participants;

use crate::{Lab, Node, Place, radio};

/// The node `lmr.example`, its client Ana, and a repeater of `city`.
#[derive(Debug)]
pub struct Scene {
    /// The node.
    pub node: Node,
    /// Its place.
    pub place: Place,
    /// The client.
    pub ana: Station,
    /// The repeater.
    pub repeater: Repeater,
    /// Where more can log in.
    pub master: SocketAddr,
    /// Dropped last, since it holds the log.
    pub lab: Lab,
}

impl Scene {
    /// `more` follows the `[[user]]` table of Ana.
    pub async fn new(lab: Lab, more: &str) -> Self {
        let place = lab.place("lmr.example");
        let (city, master) = lab.dmr("city", place.domain, 3_100_000);
        let node = lab.node(place, &format!("{city}{}{more}", place.user("ana"))).await;
        let (repeater, ana) = (lab.repeater(master, 1).await, place.client("ana").await);
        node.reaches("iwf_lmr_link_up lmr=\"city\"", 1).await;
        Self { node, place, ana, repeater, master, lab }
    }

    /// Ana calls one radio, channel or client of the node.
    pub async fn call(&self, name: impl std::fmt::Display) -> std::io::Result<Call> {
        self.ana.call(self.ana.request(Participants::List(vec![radio(name)]))).await
    }
}
