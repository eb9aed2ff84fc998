//! Three interconnected systems, each a real process. System C has radios.

use iwf_tests::{
    sim::{
        repeater::Repeater,
        station::{Call, Station},
    },
    *,
};
use mcptt_core::{
    McpttId,
    flow::{Flow, Participants},
};

/// A radio of system C.
pub fn engine() -> McpttId {
    id("sip:3100101@c.example")
}

pub struct Systems {
    pub nodes: Vec<Node>,
    pub places: [Place; 3],
    pub repeater: Repeater,
    /// A client of system A.
    pub ana: Station,
    _lab: Lab,
}

/// The `[[user]]` table of a client, with further keys.
pub fn user(uri: &str, keys: &str) -> String {
    format!("\n[[user]]\nid = '{uri}'\npassword = '{PASSWORD}'\n{keys}\n")
}

/// The `[[user]]` table of [`engine`].
pub fn engine_with(keys: &str) -> String {
    format!("\n[[user]]\nid = '{}'\n{keys}\n", engine())
}

impl Systems {
    /// The tables of A follow that of Ana, so they may begin with more of her keys.
    pub async fn start(tables: [&str; 3]) -> Self {
        let lab = Lab::new().await;
        let places = ["a.example", "b.example", "c.example"].map(|domain| lab.place(domain));
        let (city, master) = lab.dmr("city", "c.example", 3_100_000);
        let mut nodes = Vec::new();
        for (place, (own, tables)) in
            places.iter().zip([places[0].user("ana"), String::new(), city].iter().zip(tables))
        {
            let peers: String = places
                .iter()
                .filter(|peer| peer.sip != place.sip)
                .map(|peer| peer.peer())
                .collect();
            nodes.push(lab.node(*place, &format!("{peers}{own}{tables}")).await);
        }
        let repeater = lab.repeater(master, 1).await;
        nodes[2].reaches("iwf_lmr_link_up", 1).await;
        Self { nodes, places, repeater, ana: places[0].client("ana").await, _lab: lab }
    }

    pub async fn client(&self, name: &str, system: usize) -> Station {
        self.places[system].client(name).await
    }

    pub async fn call(&self, participants: Participants) -> Call {
        self.ana.call(self.ana.request(participants)).await.unwrap()
    }

    /// Waits until Ana has been told that `user` has joined.
    pub async fn joined(&self, call: &Call, user: &McpttId) {
        let names = |flow: &Flow| {
            matches!(flow, Flow::Notify(notify) if notify.joined.contains(user)).then_some(())
        };
        self.ana.flow(call.leg, &format!("{user} to join"), names).await.unwrap();
    }

    /// Ana speaks, and the radio and these clients hear her.
    pub async fn all_hear_ana(&self, call: &Call, clients: &[(&Station, &Call)]) {
        self.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        self.repeater.hears(Clip::Dispatcher).await;
        for (client, call) in clients {
            (*client, call.leg).hears(Clip::Dispatcher).await;
        }
    }

    pub async fn release(&self, call: &Call) {
        self.ana.release(call);
        self.are_left_idle().await;
    }

    pub async fn are_left_idle(&self) {
        for node in &self.nodes {
            node.is_left_idle().await;
        }
    }
}

/// The next flow of one kind on a call's leg.
#[macro_export]
macro_rules! next_flow {
    ($station:expr, $leg:expr, $kind:ident) => {
        $station
            .flow($leg, stringify!($kind), |flow| match flow {
                mcptt_core::flow::Flow::$kind(inner) => Some(inner.clone()),
                _ => None,
            })
            .await
            .unwrap()
    };
}
