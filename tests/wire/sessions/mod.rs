//! Chat sessions and joined group sessions: who may do what in them, and when they end.

mod former_members;
mod initiator;
mod without_floor_control;

use std::io;

use iwf_tests::{
    sim::station::{Call, Station},
    *,
};
use mcptt_core::flow::{CallType, Participants};

const OPS: &str = "sip:ops@lmr.example";

/// The table of a client who is affiliated to [`OPS`].
fn member_table(name: &str) -> String {
    format!(
        "[[user]]\nid = 'sip:{name}@lmr.example'\npassword = '{PASSWORD}'\naffiliations = ['{OPS}']\n"
    )
}

/// Ana's node, with Ben and Cem affiliated to a group that has these keys. `keys` may add tables.
async fn group_with(keys: &str) -> (ClientSetup, Station, Station) {
    let members = member_table("ben") + &member_table("cem");
    let setup = Rig::with_client(&format!("{members}[[group]]\nid = '{OPS}'\n{keys}")).await;
    let (ben, cem) = (setup.iwf.client("ben").await, setup.iwf.client("cem").await);
    (setup, ben, cem)
}

async fn join(client: &Station, call_type: CallType) -> io::Result<Call> {
    let mut request = client.request(Participants::Prearranged(id(OPS)));
    (request.options.chat, request.options.call_type) = (true, call_type);
    client.call(request).await
}
