//! Chooses what happens next.

use std::time::Duration;

use lmr_adapters::{Destination, Talkgroup};
use mcptt_core::{
    LegId, McpttId,
    flow::{CallType, Modification, Participants},
};
use rand::{Rng, seq::IndexedRandom};

use super::{
    actions::Action,
    cast::{self, CLIENTS, DOMAINS, Host, LMRS, POOL, Place, RADIOS, Radio, SITES, client_id},
    model::Criteria,
    network::Impairment,
    sites::Talk,
    world::World,
};

const ROLES: [&str; 3] = ["desk", "fire", "ems"];
const PLACES: [Place; 2] = [Place::North, Place::South];
const POOLS: [&[Talkgroup]; 3] = [&[POOL[0], POOL[1]], &[POOL[0]], &[POOL[1], POOL[2]]];

impl World {
    /// An action, and the pause after it. Many pauses are so short that two actions cross.
    pub(super) fn choose(&mut self) -> (Action, Duration) {
        let longest = self.one_of(&[30, 300, 2000, 4000]);
        let pause = self.milliseconds(0, longest);
        loop {
            let action = match self.random.random_range(0..112) {
                0..14 => self.choose_call(),
                14..50 => self.choose_in_call(),
                50..75 => Some(self.choose_for_radio()),
                75..91 => self.choose_for_user(),
                91..95 => Some(self.choose_reload()),
                _ if self.parameters.fault_free => None,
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
            7..11 => (node, Radio::digital(node, self.one_of(&RADIOS)).user().clone()),
            _ => (cast::ANALOG_NODE, Radio::MARINE.user().clone()),
        }
    }

    fn any_criteria(&mut self) -> String {
        self.one_of(&Criteria::ALL).to_string()
    }

    fn some_users(&mut self, least: usize, most: usize) -> Vec<McpttId> {
        (0..self.random.random_range(least..=most)).map(|_| self.any_user().1).collect()
    }

    fn choose_call(&mut self) -> Option<Action> {
        let client = self.any_client()?;
        let to = match self.random.random_range(0..13) {
            0..4 => Participants::List(self.some_users(1, 4)),
            4..6 => Participants::Criteria(self.any_criteria()),
            6..8 => Participants::Prearranged(cast::group(self.one_of(&[cast::FIRE, cast::ALL]))),
            8 | 9 => Participants::Private(self.any_user().1),
            10 => Participants::Criteria(Criteria::NEARBY.into()),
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
            18 | 19 => Modification::Criteria(self.any_criteria()),
            20 => Modification::CallType(CallType::ImminentPeril),
            21 => Modification::CallType(CallType::Emergency),
            _ => Modification::CallType(CallType::Normal),
        };
        Some(Action::Modify { client, leg, modification })
    }

    fn choose_for_radio(&mut self) -> Action {
        let node = self.any_node();
        let radio = Radio::digital(node, self.one_of(&RADIOS));
        let is_dmr = node != cast::P25_NODE;
        let dials = [cast::DIAL_OWN, cast::DIAL_PEER, cast::DIAL_RELEASE, cast::DIAL_DESK];
        let open = cast::lmrs_of(node).flat_map(|lmr| self.channels_of(lmr));
        let open: Vec<_> = open.map(|open| (open.lmr, open.channel.clone())).collect();
        let (radio, to) = match self.random.random_range(0..24) {
            0 | 1 if is_dmr => {
                let talkgroup = self.one_of(&[cast::TRIGGER, cast::STANDING]);
                return Action::Alarm { radio, talkgroup };
            }
            2..7 if !is_dmr => {
                (radio, Destination::Talkgroup(Talkgroup(self.one_of(&dials[..3]).0)))
            }
            2..5 => return Action::Dial { radio, to: self.one_of(&dials) },
            5 | 6 => (radio, Destination::Radio(self.one_of(&dials))),
            7 => (radio, Destination::Talkgroup(cast::TRIGGER)),
            8 if node == cast::ANALOG_NODE => (Radio::HARBOUR, Destination::Everyone),
            8..12 => (radio, Destination::Talkgroup(cast::STANDING)),
            12..21 if !open.is_empty() => {
                let (lmr, channel) = self.one_of(&open);
                let member = channel.members.choose(&mut self.random).copied().or(radio.id);
                match channel.destination {
                    Destination::Everyone => (Radio { lmr, id: None }, Destination::Everyone),
                    Destination::Radio(id) => {
                        (Radio::digital(node, id), Destination::Radio(cast::DEFAULT_ID))
                    }
                    talkgroup => (Radio { lmr, id: member }, talkgroup),
                }
            }
            // Whether or not the talkgroup is still, or ever was, that of the radio's call.
            _ => (radio, Destination::Talkgroup(self.one_of(&POOL))),
        };
        let mut talk = Talk::new(radio, to, self.milliseconds(100, 5000));
        talk.emergency_after = match self.random.random_range(0..20) {
            0 | 1 => Some(Duration::ZERO),
            2 => Some(talk.length / 2),
            _ => None,
        };
        talk.gps = self.random.random_bool(0.3).then(|| self.one_of(&PLACES));
        Action::KeyUp(talk)
    }

    /// The operator changes one thing in a node's file.
    fn choose_reload(&mut self) -> Action {
        let node = self.any_node();
        let mut options = self.options[node];
        match self.random.random_range(0..7) {
            0 | 1 => options.pool = self.one_of(&POOLS),
            2 => options.patched ^= true,
            3 => options.other_invitees ^= true,
            4 => options.emergency_trigger ^= true,
            5 => options.fewer_rights ^= true,
            _ => options.radio_role = self.one_of(&ROLES),
        }
        Action::Reload { node, options }
    }

    fn choose_for_user(&mut self) -> Option<Action> {
        Some(match self.random.random_range(0..19) {
            14..19 => Action::Locate { client: self.any_client()?, place: self.one_of(&PLACES) },
            0..5 => {
                Action::Migrate { node: self.any_node(), graceful: self.random.random_bool(0.8) }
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
                let to = Participants::Criteria(self.any_criteria());
                Action::Alert { client: self.any_client()?, to }
            }
            _ => Action::EndCall { node: self.any_node() },
        })
    }

    fn choose_fault(&mut self) -> Option<Action> {
        let node = self.any_node();
        Some(match self.random.random_range(0..22) {
            0..3 => Action::Impairment(Impairment::NONE),
            3..10 => Action::Impairment(Impairment {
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
                graceful: self.random.random_bool(0.3),
                down: self.milliseconds(100, 8000),
            },
            16 | 17 => Action::RestartClient { client: self.any_client()? },
            18..21 => {
                let site = self.random.random_range(0..SITES.len());
                let sites = match self.random.random() {
                    true => vec![site],
                    false => cast::sites_of(SITES[site]).collect(),
                };
                // The longer outages outlast `link_timeout`.
                let longest = self.one_of(&[2000, 8000, 45_000]);
                let length = self.milliseconds(longest / 2, longest);
                Action::ImpairLinks { sites, loss: self.one_of(&[0.05, 0.3, 1.0, 1.0]), length }
            }
            _ => Action::FailAdapter { lmr: self.random.random_range(0..LMRS.len()) },
        })
    }
}
