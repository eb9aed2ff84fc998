//! SIP as carriers run it.

mod digest;
mod failover;
mod identities;
mod proxies;
mod registrar;
mod reliable_provisionals;
mod srv;
mod tolerance;

use iwf_tests::*;

const DESK: &str = "sip:desk@lmr.example";

/// A good INVITE of the peer's for the channel.
fn invitation() -> Invite {
    Invite::default().with("sip:3100102@", "sip:marine@")
}

/// A good INVITE for the channel, of a client with this SIP identity.
fn call_from(identity: &str) -> Invite {
    let list = r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="sip:marine@lmr.example"/></list></resource-lists>"#;
    let tags = "Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
    ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id"]
        .into_iter()
        .fold(Invite::default(), |invite, element| invite.with(element, "unknown"))
        .with("sip:cf@mc.example", identity)
        .with(";isfocus", &format!("\r\n{tags}"))
        .with_part("application/resource-lists+xml", list)
}
