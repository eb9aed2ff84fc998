//! The two nodes, and the radio sites around them.
//!
//! ```text
//! clients --- mc.example ~~~ lmr.example ~~~ city (DMR, scored)       ~~~ is impaired
//!                                        ~~~ marine (analog, scored)
//!                                        ~~~ hills (DMR, churn, flaps)
//! ```

use std::path::Path;

use iwf_tests::{
    McSystem, Node, PASSWORD, Rig,
    sim::{
        Tap,
        analog::AnalogChannel,
        repeater::{Repeater, RepeaterSettings},
    },
};

use crate::{
    churn::{self, Crew},
    listener::Listener,
    network::{Network, Traffic},
};

/// The only talkgroup of `city`.
pub const CITY_TALKGROUP: u32 = 9001;
pub const RELEASE_DIAL: u32 = 9999;
const MEDIA_PORTS: u16 = 100;
/// The rig turns load shedding off unless it is set, and the soak is to run with the default.
const COMMON: &str = "\n[calls]\nhang_time = '5s'\n[limits]\nbusy_percent = 85\n";

pub struct Setup {
    pub system: McSystem,
    pub mc: Node,
    pub gateway: Node,
    pub city: (Repeater, Listener),
    pub marine: (AnalogChannel, Listener),
    pub hills: Repeater,
    pub network: Network,
    /// Dropped last, since it holds the logs.
    _rig: Rig,
}

impl Setup {
    pub async fn new(program: &Path, seed: u64) -> Self {
        let (rig, network) = (Rig::new().await, Network::new(seed));
        let (system, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
        let start = async |own: McSystem, peer: McSystem, tables: String| {
            let ports @ [first, last] = rig.ports(MEDIA_PORTS);
            for port in first..=last {
                // Floor control has the last third of the range.
                let is_speech = port < first + MEDIA_PORTS / 3 * 2;
                network.carry(port, if is_speech { Traffic::Rtp } else { Traffic::Floor });
            }
            let peer =
                McSystem { sip: network.carry(peer.sip.port(), Traffic::Sip), ..peer }.peer_table();
            let tables = format!("\nports = {ports:?}{peer}may_originate = true{COMMON}{tables}");
            let (config, ops) = rig.configure(own, &tables);
            Node::start_program(program.to_owned(), config, ops).await
        };

        let [city, hills, marine, channel] = [(); 4].map(|()| rig.address());
        let dmr = |name: &str, listen, first: u32, pool: Vec<u32>| {
            format!(
                "\n[[lmr]]\nname = '{name}'\nkind = 'dmr-homebrew'\nlisten = '{listen}'\n\
                 password = '{PASSWORD}'\nlink_timeout = '3s'\ntalkgroup_pool = {pool:?}\n\
                 release_dial = {RELEASE_DIAL}\ntrigger_limit = 60\n\
                 radios = {{ first = {first}, last = {}, mcptt_id = 'sip:{{id}}@lmr.example' }}\n",
                first + 999
            )
        };
        let systems = [
            dmr("city", city, 3_100_000, vec![CITY_TALKGROUP]),
            dmr("hills", hills, churn::FIRST_RADIO, (9101..=9106).collect()),
            format!(
                "\n[[lmr]]\nname = 'marine'\nkind = 'usrp'\nlisten = '{marine}'\nremote = '{}'\n\
                 mcptt_id = 'sip:marine@lmr.example'\n",
                network.carry(channel.port(), Traffic::Analog)
            ),
        ];
        let radios = systems.into_iter().chain(Crew::all().map(Crew::in_gateway)).collect();
        let clients = ["ana", "ben"].map(|name| system.user_table(name));
        let clients = clients.into_iter().chain(Crew::all().map(|crew| crew.in_mc(system)));
        let mc = start(system, iwf, clients.collect()).await;
        let gateway = start(iwf, system, radios).await;

        let log_in = async |port, traffic, tap| {
            let settings = RepeaterSettings::new(network.carry(port, traffic), 1, PASSWORD);
            Repeater::log_in(settings, tap).await.unwrap()
        };
        let (tap, listener) = Listener::new();
        let city = (log_in(city.port(), Traffic::Dmr, tap).await, listener);
        let hills = log_in(hills.port(), Traffic::Flapping, Tap::default()).await;
        let (tap, listener) = Listener::new();
        let marine = network.carry(marine.port(), Traffic::Analog);
        let marine = (AnalogChannel::bind(channel, marine, tap).await.unwrap(), listener);
        gateway.wait_for_metric("iwf_lmr_link_up", 3).await;
        Self { system, mc, gateway, city, marine, hills, network, _rig: rig }
    }

    pub fn nodes(&self) -> [(&'static str, &Node); 2] {
        [("MC node", &self.mc), ("gateway", &self.gateway)]
    }
}
