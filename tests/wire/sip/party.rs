//! A node for parties that are played by writing SIP as text.

pub(super) use iwf_tests::{Party, Text, md5_digest};
use iwf_tests::{sim::analog::AnalogChannel, *};
use mcptt_core::flow::{Flow, Participants};

pub(super) const DESK: &str = "sip:desk@lmr.example";

/// The node `lmr.example` with the channel `marine`, the clients `ana` and `desk`, and one peer.
pub(super) struct Site {
    pub node: Node,
    pub place: Place,
    pub peer: Party,
    pub lab: Lab,
    _analog: AnalogChannel,
}

impl Site {
    /// Each of `keys` is added after the first line of the file that contains its other half.
    pub(super) async fn new(keys: &[(&str, &str)]) -> Self {
        let lab = Lab::new().await;
        let (place, mc) = (lab.place("lmr.example"), lab.place("mc.example"));
        let (marine, _analog) = lab.analog(place.domain).await;
        let tables = [mc.peer(), marine, place.user("ana"), place.user("desk")].concat();
        let (config, ops) = lab.configure(place, &tables);
        let mut text = std::fs::read_to_string(&config).unwrap();
        for (line, keys) in keys {
            let start = text.find(line).unwrap();
            text.insert_str(start + text[start..].find('\n').unwrap(), &format!("\n{keys}"));
        }
        std::fs::write(&config, text).unwrap();
        let peer = Party::at(mc.sip, place).await;
        Self { node: Node::start(config, ops).await, place, peer, lab, _analog }
    }

    /// Somebody on another host than the peer.
    pub(super) async fn party(&self) -> Party {
        Party::at(([127, 0, 0, 2], 0).into(), self.place).await
    }

    /// Ana starts to call `user`. The call lasts while she does.
    pub(super) async fn call(&self, user: &str) -> sim::station::Station {
        let ana = self.place.client("ana").await;
        ana.open(Flow::CallRequest(ana.request(Participants::List(vec![id(user)]))));
        ana
    }
}

/// A good INVITE of the peer's for the channel.
pub(super) fn invitation() -> Invite {
    Invite::default().with("sip:3100102@", "sip:marine@")
}

/// A good INVITE for the channel, of a client with this SIP identity.
pub(super) fn call_from(identity: &str) -> Invite {
    let list = r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="sip:marine@lmr.example"/></list></resource-lists>"#;
    let tags = "Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
    ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id"]
        .into_iter()
        .fold(Invite::default(), |invite, element| invite.with(element, "unknown"))
        .with("sip:cf@mc.example", identity)
        .with(";isfocus", &format!("\r\n{tags}"))
        .with_part("application/resource-lists+xml", list)
}
