//! What an MC system knows before any call: its peers, its policy and its users' rights.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::Duration,
};

use super::Party;
use crate::{
    Domain, FunctionalAlias, GroupId, McpttId,
    criteria::Criteria,
    directory::LocationPolicy,
    floor,
    flow::{CallOptions, Refusal},
};

/// The configuration of a [`System`](super::System).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// MCPTT IDs in this domain are homed here.
    pub domain: Domain,
    /// The ID under which this system affiliates and takes part on behalf of users who share one
    /// leg, such as the radios of a talkgroup (TS 23.283 10.1.2.1).
    pub proxy: Option<McpttId>,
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
    /// Pre-defined criteria, by their names in lower case.
    pub predefined_criteria: BTreeMap<String, Criteria>,
    /// When a position counts.
    pub location: LocationPolicy,
    /// A call borrows the configuration of the first of these that admits all its members.
    pub preconfigured_groups: Vec<Group>,
    /// The pre-arranged groups that this system owns.
    pub groups: Vec<Group>,
    /// The users who exist in this system. With none, any ID in its domain may be a user's.
    pub local_users: Option<LocalUsers>,
    /// The groups, of this system or of a peer, that are chat groups.
    pub chat_groups: BTreeSet<GroupId>,
}

/// Some users, listed or numbered.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LocalUsers {
    listed: BTreeSet<McpttId>,
    numbered: Vec<(String, RangeInclusive<u32>, String)>,
}

impl LocalUsers {
    /// Adds one user.
    pub fn insert(&mut self, user: McpttId) {
        self.listed.insert(user);
    }

    /// Adds the radios whose MCPTT ID is one of `numbers`, in decimal, between `prefix` and `suffix`.
    pub fn insert_numbered(&mut self, prefix: &str, numbers: RangeInclusive<u32>, suffix: &str) {
        self.numbered.push((prefix.to_owned(), numbers, suffix.to_owned()));
    }

    pub(super) fn contains(&self, user: &McpttId) -> bool {
        self.listed.contains(user) || self.is_numbered(user)
    }

    pub(super) fn is_numbered(&self, user: &McpttId) -> bool {
        self.numbered.iter().any(|(prefix, numbers, suffix)| {
            let digits = user.as_str().strip_prefix(prefix).and_then(|it| it.strip_suffix(suffix));
            let number = digits.and_then(|digits| digits.parse::<u32>().ok());
            // With a leading zero or a plus sign it is another ID, although the number is the same.
            number.is_some_and(|it| numbers.contains(&it) && digits == Some(&it.to_string()))
        })
    }
}

impl Settings {
    /// A system with no peers, and the default policy.
    pub fn new(domain: Domain) -> Self {
        Self {
            domain,
            proxy: None,
            peers: Vec::new(),
            policy: Policy::default(),
            floor: floor::Settings::default(),
            default_profile: Profile::default(),
            profiles: BTreeMap::new(),
            predefined_criteria: BTreeMap::new(),
            location: LocationPolicy::default(),
            preconfigured_groups: Vec::new(),
            groups: Vec::new(),
            local_users: None,
            chat_groups: BTreeSet::new(),
        }
    }

    /// The rights of `user`: their own, or else the default ones.
    pub fn profile(&self, user: &McpttId) -> &Profile {
        self.profiles.get(user).unwrap_or(&self.default_profile)
    }

    pub(super) fn group(&self, uri: &str) -> Option<&Group> {
        self.groups.iter().find(|group| group.id.as_str() == uri)
    }

    /// The ID under which `party` stands for its users.
    pub(super) fn proxy_of(&self, party: &Party) -> Option<&McpttId> {
        match party {
            Party::User(user) => self.proxy.as_ref().filter(|proxy| *proxy == user),
            Party::Peer(domain) => self.peer_for(domain)?.proxy.as_ref(),
        }
    }

    /// Refuses a party that names a user for whom it does not speak.
    pub(super) fn check_speaker(&self, from: &Party, user: &McpttId) -> Result<(), Refusal> {
        // The local proxy speaks for every user of this system.
        let as_proxy = matches!(from, Party::User(_))
            && self.proxy_of(from).is_some()
            && user.is_in(&self.domain);
        if as_proxy || self.route(user).as_ref() == Some(from) {
            Ok(())
        } else {
            Err(Refusal::ForeignDomain)
        }
    }

    /// The peer that `from` is, if `group` can be one of its own.
    pub(super) fn host_of(&self, from: &Party, group: &GroupId) -> Result<&Peer, Refusal> {
        let Party::Peer(domain) = from else { return Err(Refusal::ForeignDomain) };
        let owner = self.peer_for(&group.domain()).or(self.peer_for(domain));
        owner
            .filter(|owner| owner.domain == *domain && !group.is_in(&self.domain))
            .ok_or(Refusal::ForeignDomain)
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
    /// Further domains whose users may be the initiators of calls that it hosts.
    pub hosts_for: Vec<Domain>,
    /// The ID under which it stands for several of its users.
    pub proxy: Option<McpttId>,
    /// It is an IWF: its users are LMR users.
    pub is_iwf: bool,
    /// It is asked for users who meet criteria, and answered when it asks.
    pub shares_criteria: bool,
    /// The only values, in lower case, that its users have for some attributes. It is not asked
    /// about criteria that they cannot meet.
    pub attributes: BTreeMap<String, Vec<String>>,
    /// A functional alias of its domains is not active here while it refuses that.
    pub decides_aliases: bool,
}

impl Peer {
    /// A peer with one domain, whose users may not start calls here.
    pub fn new(domain: Domain) -> Self {
        let (other_domains, may_originate, hosts_for, proxy, attributes) = Default::default();
        Self {
            domain,
            other_domains,
            may_originate,
            hosts_for,
            proxy,
            is_iwf: false,
            shares_criteria: true,
            decides_aliases: false,
            attributes,
        }
    }
}

/// A pre-arranged or pre-configured group.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// Its MCPTT group ID.
    pub id: GroupId,
    /// Its members. With neither these nor `domains`, it admits everyone.
    pub members: Vec<McpttId>,
    /// Domains all of whose users are members.
    pub domains: Vec<Domain>,
    /// Groups of partner systems that are part of this one (TS 23.379 10.6.2.4).
    pub constituents: Vec<GroupId>,
}

impl Group {
    /// A group that admits everyone.
    pub fn new(id: GroupId) -> Self {
        let (members, domains, constituents) = Default::default();
        Self { id, members, domains, constituents }
    }

    pub(super) fn admits(&self, user: &McpttId) -> bool {
        (self.members.is_empty() && self.domains.is_empty())
            || self.members.contains(user)
            || self.domains.iter().any(|domain| user.is_in(domain))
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
    /// How long a partner's userlist is awaited, by a call that has nobody yet and by the response
    /// to new criteria. 3 s.
    pub userlist_timeout: Duration,
    /// Abandon a call if a user who must acknowledge does not; otherwise go on. Off.
    pub abandon_without_required: bool,
    /// Tell the initiator of LMR users who did not acknowledge, as of any other. On.
    pub notify_of_lmr_users: bool,
    /// How long the place of a migrating member is kept. 60 s.
    pub migration_timeout: Duration,
    /// Between invitations to a partner's member who is migrating. 3 s.
    pub migration_retry: Duration,
    /// Between repeats of affiliations and visits to peers, which a restarted peer has lost. 30 s.
    pub affiliation_refresh: Duration,
    /// Between repeats of the proxy's affiliations, on which whole talkgroups depend. 5 s.
    pub proxy_affiliation_refresh: Duration,
    /// The application reports each delivered alert to `System::handle_delivered`. An alert then
    /// gets its receipt when it has reached someone, and not as soon as it is raised. Off.
    pub confirms_alerts: bool,
    /// Between repeats of criteria to partners, which restore what a partition or a restart has
    /// lost. 30 s.
    pub criteria_refresh: Duration,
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
            userlist_timeout: Duration::from_secs(3),
            abandon_without_required: false,
            notify_of_lmr_users: true,
            migration_timeout: Duration::from_secs(60),
            migration_retry: Duration::from_secs(3),
            affiliation_refresh: Duration::from_secs(30),
            proxy_affiliation_refresh: Duration::from_secs(5),
            confirms_alerts: false,
            criteria_refresh: Duration::from_secs(30),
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
    /// May modify a call that someone else started, and cancel another's emergency. Off.
    pub may_modify: bool,
    /// May be told who is in a call that someone else started. Off.
    pub may_subscribe: bool,
    /// May migrate, so a partner system's notification that the user has arrived is accepted. Off.
    pub may_migrate: bool,
    /// Invitees are told where this user calls from. On.
    pub shares_location: bool,
    /// For a visitor, their ID in their primary system, which is told when they arrive. None.
    pub primary_id: Option<McpttId>,
    /// The highest floor priority that the user is granted. 100.
    pub floor_priority: u8,
    /// The functional aliases that the user may activate. For a peer's user, only those of this
    /// system count. None.
    pub functional_aliases: Vec<FunctionalAlias>,
    /// The highest priority that the user may request for a call. Any.
    pub call_priority: u32,
}

impl Profile {
    /// Cuts the options of this user's call down to what their rights allow.
    pub(super) fn restrict(&self, options: &mut CallOptions) {
        options.location.take_if(|_| !self.shares_location);
        options.requested_priority = options.requested_priority.min(Some(self.call_priority));
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            may_initiate: true,
            may_participate: true,
            may_declare_emergency: true,
            may_release: false,
            may_modify: false,
            may_subscribe: false,
            may_migrate: false,
            shares_location: true,
            primary_id: None,
            floor_priority: 100,
            functional_aliases: Vec::new(),
            call_priority: u32::MAX,
        }
    }
}
