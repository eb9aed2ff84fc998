//! What users, operators and the network can do.

use std::time::Duration;

use lmr_adapters::{Event, KeyUp, RadioId};
use mcptt_core::{
    GroupId, LegId, McpttId,
    flow::{Alert, CallType, Flow, Message, Modification, Participants, ReleaseReason, Subscribe},
    system::UserChange,
};

use super::{
    cast::{self, CLIENTS, DOMAINS, Host, TRUNK, client_id},
    invariants::Request,
    network::Weather,
    world::{Step, World},
};

/// One that no longer applies does nothing.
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
    /// The crew of this node goes to the next, or comes home. Without `farewell` it just vanishes.
    Migrate {
        node: usize,
        farewell: bool,
    },
    SetRole {
        node: usize,
        user: McpttId,
        role: &'static str,
    },
    KeyUp {
        node: usize,
        key_up: KeyUp,
        length: Duration,
    },
    Dial {
        node: usize,
        from: RadioId,
        to: RadioId,
    },
    Alarm {
        node: usize,
        radio: RadioId,
    },
    /// The operator ends the node's oldest call.
    EndCall {
        node: usize,
    },
    Weather(Weather),
    /// Without `to`, it is cut off from everyone.
    Partition {
        from: Host,
        to: Option<Host>,
        both_ways: bool,
        length: Duration,
    },
    RestartNode {
        node: usize,
        farewell: bool,
        down: Duration,
    },
    RestartClient {
        client: usize,
    },
    DropLink {
        node: usize,
        length: Duration,
    },
    FailAdapter {
        node: usize,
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
            Action::Migrate { node, farewell } => self.migrate(node, farewell),
            Action::SetRole { node, user, role } => {
                let change = (user, UserChange::Attribute("role".into(), Some(role.into())));
                self.with_node(node, |node, now, ports| {
                    node.change_users(now, ports, vec![change])
                });
            }
            Action::KeyUp { node, key_up, length } => self.key_up(node, key_up, length),
            Action::Dial { node, from, to } => self.report(node, TRUNK, Event::Alert { from, to }),
            Action::Alarm { node, radio } if self.sites[node].is_some() => {
                self.ledger.ask(self.now, Host::Node(node), Request::Alarm(radio));
                self.report(node, TRUNK, Event::EmergencyAlarm(radio, cast::TRIGGER));
            }
            Action::Alarm { .. } => {}
            Action::EndCall { node } => self.with_node(node, |node, now, ports| {
                let oldest = node.system().calls().next();
                oldest.into_iter().for_each(|call| _ = node.release(now, ports, call.id));
            }),
            Action::Weather(weather) => self.network.set_weather(self.now, weather),
            Action::Partition { from, to, both_ways, length } => {
                self.tally.count("partitions");
                self.network.cut(Some(from), to, self.now + length);
                if both_ways {
                    self.network.cut(to, Some(from), self.now + length);
                }
            }
            Action::RestartNode { node, farewell, down } => {
                if farewell {
                    self.with_node(node, |node, now, ports| node.close(now, ports));
                }
                self.stop_node(node, down);
            }
            Action::RestartClient { client } => {
                self.tally.count("client restarts");
                self.start_client(client);
            }
            Action::DropLink { node, length } => {
                self.report(node, TRUNK, Event::LinkDown);
                self.after(length, Step::Lmr(node, TRUNK, Event::LinkUp));
            }
            Action::FailAdapter { node } => self.fail_adapter(node),
        }
    }

    fn tell(&mut self, client: usize, message: Message) {
        self.ledger.ask(self.now, Host::Client(client), Request::Message);
        self.with_client(client, |client, now| client.state.tell(now, message));
    }

    fn subscribe(&mut self, index: usize, leg: LegId) {
        let (Some(group), Some(client)) = (self.group_on(index, leg), &mut self.clients[index])
        else {
            return;
        };
        let request = Flow::Subscribe(Subscribe::new(client_id(index).clone(), group));
        let leg = client.state.open(self.now, request);
        self.ledger.ask(self.now, Host::Client(index), Request::Subscription(leg));
        self.with_client(index, |_, _| {});
    }

    pub(super) fn is_signed_on(&self, client: usize) -> bool {
        self.clients[client].as_ref().is_some_and(|client| client.signed_on)
    }

    fn migrate(&mut self, node: usize, farewell: bool) {
        let (home, abroad) = (cast::crew(node), cast::crew_abroad(node));
        let (from, to) = if self.is_signed_on(home) { (home, abroad) } else { (abroad, home) };
        self.tally.count("migrations");
        if farewell {
            for leg in self.legs_of(from) {
                self.hang_up(from, leg, Some(ReleaseReason::Migration));
            }
            self.sign_off(from);
        } else {
            self.clients[from] = None;
            self.ledger.forget(Host::Client(from));
            self.forget_steps_of(from);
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
            let users = clients.map(|client| client_id(client).clone()).chain([cast::proxy(node)]);
            let withdraw = |user: McpttId| {
                [cast::FIRE, cast::ALL, cast::TEAM]
                    .map(|group| (user.clone(), UserChange::Affiliated(cast::group(group), false)))
            };
            let changes = users.flat_map(withdraw).collect();
            self.with_node(node, |node, now, ports| node.change_users(now, ports, changes));
        }
    }

    pub(super) fn sign_everyone_off(&mut self) {
        (0..CLIENTS).for_each(|client| self.sign_off(client));
    }
}
