//! What users, operators and the network can do.

use std::time::Duration;

use lmr_adapters::{RadioId, Talkgroup, dmr_homebrew::air::Csbk};
use mcptt_core::{
    GroupId, LegId, McpttId,
    flow::{Alert, CallType, Message, Modification, Participants, ReleaseReason},
    system::UserChange,
};

use super::{
    cast::{self, CLIENTS, DOMAINS, Host, Place, Radio, client_id},
    configuration::Options,
    network::Impairment,
    sites::Talk,
    world::World,
};

/// One thing that happens. An action that no longer applies, such as talking on a leg that has
/// ended, does nothing.
#[derive(Debug, Clone)]
pub(super) enum Action {
    /// With `talk`, the caller asks for the floor too, and holds the button for that long.
    Call {
        client: usize,
        to: Participants,
        call_type: CallType,
        talk: Option<Duration>,
    },
    Talk {
        client: usize,
        leg: LegId,
        priority: u8,
        length: Duration,
    },
    Modify {
        client: usize,
        leg: LegId,
        modification: Modification,
    },
    Leave {
        client: usize,
        leg: LegId,
    },
    Release {
        client: usize,
        leg: LegId,
    },
    Subscribe {
        client: usize,
        leg: LegId,
    },
    /// Raises an emergency alert, or cancels the client's own.
    Alert {
        client: usize,
        to: Participants,
    },
    Affiliate {
        client: usize,
        groups: Vec<GroupId>,
    },
    /// The crew of this node goes to the next, or comes home. If `graceful`, its client leaves its
    /// calls and deregisters first. Otherwise it just stops.
    Migrate {
        node: usize,
        graceful: bool,
    },
    SetRole {
        node: usize,
        user: McpttId,
        role: &'static str,
    },
    Locate {
        client: usize,
        place: Place,
    },
    KeyUp(Talk),
    /// A DMR radio sends a call alert.
    Dial {
        radio: Radio,
        to: RadioId,
    },
    Alarm {
        radio: Radio,
        talkgroup: Talkgroup,
    },
    Reload {
        node: usize,
        options: Options,
    },
    /// The operator ends the node's oldest call.
    EndCall {
        node: usize,
    },
    Impairment(Impairment),
    /// Without `to`, it is cut off from everyone.
    Partition {
        from: Host,
        to: Option<Host>,
        both_ways: bool,
        length: Duration,
    },
    RestartNode {
        node: usize,
        graceful: bool,
        down: Duration,
    },
    RestartClient {
        client: usize,
    },
    /// The links of these sites lose this share of their datagrams.
    ImpairLinks {
        sites: Vec<usize>,
        loss: f64,
        length: Duration,
    },
    FailAdapter {
        lmr: usize,
    },
}

impl World {
    pub(super) fn act(&mut self, action: Action) {
        self.note(format_args!("==== {action:?}"));
        match action {
            Action::Call { client, to, call_type, talk } => self.call(client, to, call_type, talk),
            Action::Talk { client, leg, priority, length } => {
                self.talk(client, leg, priority, length)
            }
            Action::Modify { client, leg, modification } => self.modify(client, leg, modification),
            Action::Leave { client, leg } => {
                self.hang_up(client, leg, Some(ReleaseReason::UserRequested))
            }
            Action::Release { client, leg } => {
                self.tally.count("releases");
                self.hang_up(client, leg, None);
            }
            Action::Subscribe { client, leg } => self.subscribe(client, leg),
            Action::Alert { client, to } => {
                let open = self.clients[client].as_ref().and_then(|client| client.alert.clone());
                let mut alert = Alert::new(client_id(client).clone().into(), open.is_none());
                (alert.participants, alert.group) = (open.is_none().then_some(to), open);
                self.tell(client, Message::Alert(alert));
            }
            Action::Affiliate { client, groups } => {
                self.tell(client, Message::Affiliations(groups))
            }
            Action::Migrate { node, graceful } => self.migrate(node, graceful),
            Action::SetRole { node, user, role } => {
                self.model.note_role(self.now, &user, role);
                let change = (user, UserChange::Attribute("role".into(), Some(role.into())));
                self.with_node(node, |node, now, ports| {
                    node.change_users(now, ports, vec![change])
                });
            }
            Action::Locate { client, place } => self.report_location(client, place),
            Action::KeyUp(talk) => self.key_up(talk),
            Action::Dial { radio, to } => {
                let from = radio.id.expect("a DMR radio");
                self.send_signal(radio, Csbk::CallAlert { from, to });
            }
            Action::Alarm { radio, talkgroup } => self.raise_alarm(radio, talkgroup),
            Action::Reload { node, options } => {
                self.tally.count("reloads");
                self.reload(node, options);
            }
            Action::EndCall { node } => {
                if let Some(oldest) = self.calls_at(node).first() {
                    self.observe_release(oldest);
                    self.with_node(node, |node, now, ports| {
                        _ = node.release(now, ports, oldest.id)
                    });
                }
            }
            Action::Impairment(impairment) => self.network.set_impairment(self.now, impairment),
            Action::Partition { from, to, both_ways, length } => {
                self.tally.count("partitions");
                self.network.cut(self.now, Some(from), to, self.now + length);
                if both_ways {
                    self.network.cut(self.now, to, Some(from), self.now + length);
                }
            }
            Action::RestartNode { node, graceful, down } => self.stop_node(node, graceful, down),
            Action::RestartClient { client } => {
                self.tally.count("client restarts");
                self.start_client(client);
            }
            Action::ImpairLinks { sites, loss, length } => {
                self.tally.count(if loss < 1.0 {
                    "lossy radio links"
                } else {
                    "radio link outages"
                });
                for site in sites {
                    self.impair_link(site, loss, length);
                }
            }
            Action::FailAdapter { lmr } => self.fail_adapter(lmr),
        }
    }

    fn migrate(&mut self, node: usize, graceful: bool) {
        let (home, abroad) = (cast::crew(node), cast::crew_abroad(node));
        let (from, to) = if self.is_signed_on(home) { (home, abroad) } else { (abroad, home) };
        self.tally.count("migrations");
        if graceful {
            for leg in self.legs_of(from) {
                self.hang_up(from, leg, Some(ReleaseReason::Migration));
            }
            self.sign_off(from);
        } else {
            self.stop_client(from);
        }
        self.sign_on(to);
    }

    pub(super) fn hang_up_everywhere(&mut self) {
        for client in 0..CLIENTS {
            for leg in self.legs_of(client) {
                self.act(Action::Release { client, leg });
            }
        }
    }

    /// An affiliation to a peer's group is repeated for as long as it lasts.
    pub(super) fn withdraw_affiliations(&mut self) {
        for node in 0..DOMAINS.len() {
            let clients = (0..CLIENTS).filter(|&client| cast::home_of(client) == node);
            let users =
                clients.map(|client| client_id(client).clone()).chain([cast::proxy(node).clone()]);
            let withdraw = |user: McpttId| {
                [cast::FIRE, cast::ALL, cast::TEAM]
                    .map(|group| (user.clone(), UserChange::Affiliated(cast::group(group), false)))
            };
            let changes = users.flat_map(withdraw).collect();
            self.with_node(node, |node, now, ports| node.change_users(now, ports, changes));
        }
    }

    pub(super) fn sign_everyone_off(&mut self) {
        for client in 0..CLIENTS {
            self.sign_off(client);
        }
    }
}
