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

pub struct ThreeSystems {
    pub nodes: Vec<Node>,
    pub systems: [McSystem; 3],
    pub repeater: Repeater,
    /// A client of system A.
    pub ana: Station,
    _rig: Rig,
}

/// The `[[user]]` table of a client, with further keys.
pub fn user(uri: &str, keys: &str) -> String {
    format!("\n[[user]]\nid = '{uri}'\npassword = '{PASSWORD}'\n{keys}\n")
}

/// The `[[user]]` table of [`engine`].
pub fn engine_with(keys: &str) -> String {
    format!("\n[[user]]\nid = '{}'\n{keys}\n", engine())
}

impl ThreeSystems {
    /// The tables of A follow that of Ana, so they may begin with more of her keys.
    pub async fn start(tables: [&str; 3]) -> Self {
        let rig = Rig::new().await;
        let systems = ["a.example", "b.example", "c.example"].map(|domain| rig.system(domain));
        let (city, master) = rig.dmr_table("city", "c.example", 3_100_000);
        let mut nodes = Vec::new();
        for (system, (own, tables)) in systems
            .iter()
            .zip([systems[0].user_table("ana"), String::new(), city].iter().zip(tables))
        {
            let peers: String = systems
                .iter()
                .filter(|peer| peer.sip != system.sip)
                .map(|peer| peer.peer_table())
                .collect();
            nodes.push(rig.node(*system, &format!("{peers}{own}{tables}")).await);
        }
        let repeater = rig.repeater(master, 1).await;
        nodes[2].wait_for_metric("iwf_lmr_link_up", 1).await;
        Self { nodes, systems, repeater, ana: systems[0].client("ana").await, _rig: rig }
    }

    pub async fn client(&self, name: &str, system: usize) -> Station {
        self.systems[system].client(name).await
    }

    pub async fn call(&self, participants: Participants) -> Call {
        self.ana.call(self.ana.request(participants)).await.unwrap()
    }

    /// Waits until Ana has been told that `user` has joined.
    pub async fn wait_for_join(&self, call: &Call, user: &McpttId) {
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
        self.wait_until_idle().await;
    }

    pub async fn wait_until_idle(&self) {
        for node in &self.nodes {
            node.wait_until_idle().await;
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
