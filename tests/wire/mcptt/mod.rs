//! The procedures of TS 24.379, mostly against clients and servers that are written out by hand.

mod affiliation_as_owner;
mod affiliation_as_subscriber;
mod chat_groups;
mod functional_aliases;
mod location_reports;
mod private_calls;
mod publication;
mod standard_hosts;

use iwf_tests::{McSystem, Node, Rig, raw::*};

const OPS: &str = "sip:ops@lmr.example";
const OPS_GROUP: &str = "\n[[group]]\nid = 'sip:ops@lmr.example'\n";

/// Starts the node `lmr.example` with the clients Cem and Dan. `more` follows Dan's table.
async fn node_with_clients(rig: &Rig, more: &str) -> (Node, McSystem) {
    let iwf = rig.system("lmr.example");
    let tables = format!("{}{}{more}", iwf.user_table("cem"), iwf.user_table("dan"));
    (rig.node(iwf, &tables).await, iwf)
}
