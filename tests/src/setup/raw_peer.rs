//! A gateway whose peer is played by writing SIP as text.

use iwf_gateway::sim::{analog::AnalogChannel, station::Station};
use mcptt_core::flow::{Flow, Participants};

use crate::{McSystem, Node, RawLeg, RawSip, Rig, id};

/// The gateway `lmr.example` with the channel `marine`, the users `ana` and `desk`, and the raw
/// peer `mc.example`.
#[derive(Debug)]
pub struct RawPeerSetup {
    /// The gateway.
    pub node: Node,
    /// Its domain and address.
    pub iwf: McSystem,
    /// The peer.
    pub mc: RawSip,
    /// The channel `marine`.
    pub analog: AnalogChannel,
    /// It holds the log, so it is dropped last.
    pub rig: Rig,
}

impl Rig {
    /// Starts a [`RawPeerSetup`]. Each pair of `keys` is some text of the configuration, such as
    /// `[sip]` or `[[peer]]`, and the lines to add after the first line that contains it.
    pub async fn with_raw_peer(keys: &[(&str, &str)]) -> RawPeerSetup {
        let rig = Self::new().await;
        let (iwf, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
        let (marine, analog) = rig.analog_channel(iwf.domain).await;
        // `configure` must see the keys of `[media]`, since it adds `ports` unless they have it.
        let (media, others): (Vec<&(&str, &str)>, Vec<_>) =
            keys.iter().partition(|it| it.0 == "[media]");
        let mut tables: String = media.iter().map(|(_, keys)| format!("\n{keys}\n")).collect();
        tables += &format!("{}may_originate = true\n{marine}", mc.peer_table());
        tables += &(iwf.user_table("ana") + &iwf.user_table("desk"));
        let (config, ops) = rig.configure(iwf, &tables);
        let mut text = std::fs::read_to_string(&config).unwrap();
        for (line, keys) in others {
            let start = text.find(line).unwrap();
            text.insert_str(start + text[start..].find('\n').unwrap(), &format!("\n{keys}"));
        }
        std::fs::write(&config, text).unwrap();
        // The peer listens first, so that it gets whatever the node sends as it starts.
        let mc = mc.raw_peer(iwf).await;
        RawPeerSetup { node: Node::start(config, ops).await, iwf, mc, analog, rig }
    }
}

impl RawPeerSetup {
    /// Ana starts to call `user`. The call lasts until the returned client is dropped.
    pub async fn call(&self, user: &str) -> Station {
        let ana = self.iwf.client("ana").await;
        ana.open(Flow::CallRequest(ana.request(Participants::List(vec![id(user)]))));
        ana
    }

    /// A leg of the peer whose dialog is still to begin.
    pub async fn leg(&self) -> RawLeg<'_> {
        RawLeg::bind(&self.rig, &self.mc).await
    }
}
