//! What an MC system knows before any call: its peers, its policy and its users' rights.

use std::{collections::BTreeMap, time::Duration};

use super::Party;
use crate::{Domain, FunctionalAlias, GroupId, McpttId, floor};

/// The configuration of a [`System`](super::System).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// MCPTT IDs in this domain are homed here.
    pub domain: Domain,
    /// The interconnected systems.
    pub peers: Vec<Peer>,
    /// How calls are hosted.
    pub policy: Policy,
    /// The timers of floor control.
    pub floor: floor::Settings,
    /// The profile of every user who has none in `profiles`, a peer's users included.
    pub default_profile: Profile,
    /// Profiles by user.
    pub profiles: BTreeMap<McpttId, Profile>,
}

impl Settings {
    /// A system with no peers, and the default policy.
    pub fn new(domain: Domain) -> Self {
        Self {
            domain,
            peers: Vec::new(),
            policy: Policy::default(),
            floor: floor::Settings::default(),
            default_profile: Profile::default(),
            profiles: BTreeMap::new(),
        }
    }

    pub(super) fn profile(&self, user: &McpttId) -> &Profile {
        self.profiles.get(user).unwrap_or(&self.default_profile)
    }

    pub(super) fn peer_for(&self, domain: &Domain) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.domain == *domain || peer.other_domains.contains(domain))
    }

    /// The next hop towards `user`: the only party that may speak for them.
    pub(super) fn route(&self, user: &McpttId) -> Option<Party> {
        if user.is_in(&self.domain) {
            return Some(Party::User(user.clone()));
        }
        self.peer_for(&user.domain()).map(|peer| Party::Peer(peer.domain.clone()))
    }
}

/// An interconnected MC system, or another gateway.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Its domain, which names it.
    pub domain: Domain,
    /// Further domains that it speaks for, and through which they are reached.
    pub other_domains: Vec<Domain>,
    /// Its users may start calls that this system hosts.
    pub may_originate: bool,
}

impl Peer {
    /// A peer with one domain, whose users may not start calls here.
    pub fn new(domain: Domain) -> Self {
        Self { domain, other_domains: Vec::new(), may_originate: false }
    }
}

/// How calls are hosted, and when they are released (TS 23.379 10.19.3.1.2).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The longest list of invitees. 500.
    pub max_participants: usize,
    /// How long an invitee may take to answer. 30 s.
    pub answer_timeout: Duration,
    /// The longest normal or broadcast call (TNG3). 1 h.
    pub max_duration: Duration,
    /// The longest emergency or imminent peril call (TNG2). 8 h.
    pub max_emergency_duration: Duration,
    /// The group whose configuration and keys an encrypted call borrows. None.
    pub preconfigured_group: Option<GroupId>,
    /// Release when the floor has been idle for T4. On.
    pub release_on_hang_time: bool,
    /// Release when the last participant leaves. On.
    pub release_on_last_participant: bool,
    /// Release when the second last participant leaves. On.
    pub release_on_second_last_participant: bool,
    /// Release when the initiator leaves. Off.
    pub release_on_initiator_leaving: bool,
    /// Release when fewer than this many participants are left. 0, which is off.
    pub min_participants: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            max_participants: 500,
            answer_timeout: Duration::from_secs(30),
            max_duration: Duration::from_secs(3600),
            max_emergency_duration: Duration::from_secs(8 * 3600),
            preconfigured_group: None,
            release_on_hang_time: true,
            release_on_last_participant: true,
            release_on_second_last_participant: true,
            release_on_initiator_leaving: false,
            min_participants: 0,
        }
    }
}

/// What a user may do: the part of the MCPTT user profile that ad hoc calls read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// May start calls. On.
    pub may_initiate: bool,
    /// May be invited. On.
    pub may_participate: bool,
    /// May start emergency and imminent peril calls. On.
    pub may_declare_emergency: bool,
    /// May release a call that someone else started. Off.
    pub may_release: bool,
    /// The highest floor priority that the user is granted. 100.
    pub floor_priority: u8,
    /// The functional aliases that a user homed here has active. None.
    pub functional_aliases: Vec<FunctionalAlias>,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            may_initiate: true,
            may_participate: true,
            may_declare_emergency: true,
            may_release: false,
            floor_priority: 100,
            functional_aliases: Vec::new(),
        }
    }
}
