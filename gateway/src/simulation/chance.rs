//! Chooses what happens next.

use std::time::Duration;

use lmr_adapters::{Destination, KeyUp, Priority, Talkgroup};
use mcptt_core::{
    LegId, McpttId,
    flow::{CallType, Modification, Participants},
};
use rand::{Rng, seq::IndexedRandom};

use super::{
    actions::Action,
    cast::{self, ANALOG_NODE, CLIENTS, DOMAINS, Host, RADIOS, client_id},
    network::Weather,
    world::World,
};

const ROLES: [&str; 3] = ["desk", "fire", "ems"];
const CRITERIA: [&str; 4] = ["role=desk", "role=fire", "role=ems", "role=fire|ems"];

impl World {
    /// An action, and the pause after it. Many pauses are so short that two actions cross.
    pub(super) fn choose(&mut self) -> (Action, Duration) {
        let longest = self.one_of(&[30, 300, 2000, 4000]);
        let pause = self.milliseconds(0, longest);
        loop {
            let action = match self.random.random_range(0..100) {
                0..12 => self.choose_call(),
                12..48 => self.choose_in_call(),
                48..70 => Some(self.choose_for_radio()),
                70..84 => self.choose_for_user(),
                _ if self.cast.calm => None,
                _ => self.choose_fault(),
            };
            if let Some(action) = action {
                return (action, pause);
            }
        }
    }

    fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn milliseconds(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_millis(self.random.random_range(least..=most))
    }

    fn any_node(&mut self) -> usize {
        self.random.random_range(0..DOMAINS.len())
    }

    fn any_client(&mut self) -> Option<usize> {
        Some(self.random.random_range(0..CLIENTS)).filter(|&client| self.is_signed_on(client))
    }

    fn any_user(&mut self) -> (usize, McpttId) {
        let node = self.any_node();
        match self.random.random_range(0..12) {
            0..3 => (node, client_id(cast::desk(node)).clone()),
            3..7 => (node, client_id(cast::crew(node)).clone()),
            7..11 => (node, cast::radio_id(node, Some(self.one_of(&RADIOS)))),
            _ => (ANALOG_NODE, cast::radio_id(ANALOG_NODE, None)),
        }
    }

    fn some_users(&mut self, least: usize, most: usize) -> Vec<McpttId> {
        (0..self.random.random_range(least..=most)).map(|_| self.any_user().1).collect()
    }

    fn choose_call(&mut self) -> Option<Action> {
        let client = self.any_client()?;
        let to = match self.random.random_range(0..10) {
            0..4 => Participants::List(self.some_users(1, 4)),
            4..6 => Participants::Criteria(self.one_of(&CRITERIA).into()),
            6..8 => Participants::Prearranged(cast::group(self.one_of(&[cast::FIRE, cast::ALL]))),
            _ => Participants::Group(self.clients[client].as_ref()?.known_groups.last()?.clone()),
        };
        let call_type = match self.random.random_range(0..12) {
            0 | 1 => CallType::Emergency,
            2 => CallType::ImminentPeril,
            3 => CallType::Broadcast,
            _ => CallType::Normal,
        };
        let talk = self.random.random_bool(0.3).then(|| self.milliseconds(200, 4000));
        Some(Action::Call { client, to, call_type, talk })
    }

    fn choose_in_call(&mut self) -> Option<Action> {
        let of_client = |client| self.legs_of(client).into_iter().map(move |leg| (client, leg));
        let legs: Vec<(usize, LegId)> = (0..CLIENTS).flat_map(of_client).collect();
        let &(client, leg) = legs.choose(&mut self.random)?;
        let modification = match self.random.random_range(0..24) {
            0..11 => {
                let (priority, length) = (self.one_of(&[0, 50, 220]), self.milliseconds(50, 6000));
                return Some(Action::Talk { client, leg, priority, length });
            }
            11 | 12 => return Some(Action::Leave { client, leg }),
            13 => return Some(Action::Release { client, leg }),
            14 => return Some(Action::Subscribe { client, leg }),
            15..18 => Modification::Participants {
                add: self.some_users(0, 2),
                remove: self.some_users(0, 2),
            },
            18 | 19 => Modification::Criteria(self.one_of(&CRITERIA).into()),
            20 => Modification::CallType(CallType::ImminentPeril),
            21 => Modification::CallType(CallType::Emergency),
            _ => Modification::CallType(CallType::Normal),
        };
        Some(Action::Modify { client, leg, modification })
    }

    fn choose_for_radio(&mut self) -> Action {
        let (node, radio) = (self.any_node(), self.one_of(&RADIOS));
        let dials = [cast::DIAL_OWN, cast::DIAL_PEER, cast::DIAL_RELEASE];
        let air = self.sites[node].as_ref().map(|site| &site.air.channels);
        let open: Vec<_> = air.into_iter().flatten().map(|(_, (_, it))| it.clone()).collect();
        let (radio, destination) = match self.random.random_range(0..20) {
            0 => return Action::Alarm { node, radio },
            1..5 if node == cast::P25_NODE => {
                (Some(radio), Destination::Talkgroup(Talkgroup(self.one_of(&dials).0)))
            }
            1 | 2 => return Action::Dial { node, from: radio, to: self.one_of(&dials) },
            3 | 4 => (Some(radio), Destination::Radio(self.one_of(&dials))),
            5 => (Some(radio), Destination::Talkgroup(cast::TRIGGER)),
            6 | 7 => (Some(radio), Destination::Talkgroup(cast::STANDING)),
            8..17 if !open.is_empty() => {
                let channel = self.one_of(&open);
                let member = channel.members.choose(&mut self.random).copied().unwrap_or(radio);
                let addressed = channel.destination != Destination::Everyone;
                (addressed.then_some(member), channel.destination)
            }
            // Whether or not the talkgroup is still, or ever was, that of the radio's call.
            _ => (Some(radio), Destination::Talkgroup(self.one_of(&cast::POOL))),
        };
        let mut key_up = KeyUp::new(radio, destination);
        if radio.is_some() && self.random.random_bool(0.1) {
            key_up.priority = Priority::Emergency;
        }
        Action::KeyUp { node, key_up, length: self.milliseconds(100, 5000) }
    }

    fn choose_for_user(&mut self) -> Option<Action> {
        Some(match self.random.random_range(0..14) {
            0..5 => {
                Action::Migrate { node: self.any_node(), farewell: self.random.random_bool(0.8) }
            }
            5..10 => {
                let (node, user) = self.any_user();
                Action::SetRole { node, user, role: self.one_of(&ROLES) }
            }
            10 | 11 => {
                let groups = [cast::FIRE, cast::ALL, cast::TEAM].into_iter();
                let groups = groups.filter(|_| self.random.random()).map(cast::group).collect();
                Action::Affiliate { client: self.any_client()?, groups }
            }
            12 => {
                let to = Participants::Criteria(self.one_of(&CRITERIA).into());
                Action::Alert { client: self.any_client()?, to }
            }
            _ => Action::EndCall { node: self.any_node() },
        })
    }

    fn choose_fault(&mut self) -> Option<Action> {
        let node = self.any_node();
        Some(match self.random.random_range(0..20) {
            0..3 => Action::Weather(Weather::CLEAR),
            3..10 => Action::Weather(Weather {
                loss: self.one_of(&[0.0, 0.05, 0.2, 0.4]),
                duplication: self.one_of(&[0.0, 0.05, 0.3]),
                max_delay_ms: self.one_of(&[20, 200, 1500]),
            }),
            10..14 => {
                let (from, to) = match self.random.random_range(0..4) {
                    0 => (Host::Client(self.any_client()?), None),
                    1 => (Host::Node(node), None),
                    _ => (Host::Node(node), Some(Host::Node(self.any_node()))),
                };
                // The longer ones outlast a SIP transaction.
                let longest = self.one_of(&[3000, 15_000, 45_000]);
                let length = self.milliseconds(longest / 2, longest);
                Action::Partition { from, to, both_ways: self.random.random_bool(0.7), length }
            }
            14 | 15 => Action::RestartNode {
                node,
                farewell: self.random.random_bool(0.3),
                down: self.milliseconds(100, 8000),
            },
            16 | 17 => Action::RestartClient { client: self.any_client()? },
            18 => Action::DropLink { node, length: self.milliseconds(500, 8000) },
            _ => Action::FailAdapter { node },
        })
    }
}
