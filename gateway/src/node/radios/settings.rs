//! The checked configuration of LMR systems, triggers and standing groups.

use std::{
    collections::BTreeMap, fmt, ops::RangeInclusive, str::FromStr, sync::Arc, time::Duration,
};

use iwf_speech::plan::{LmrId, LmrSpeech};
use lmr_adapters::{Capabilities, Destination, RadioId, Talkgroup};
use mcptt_core::{Domain, GroupId, McpttId, flow::Participants, system::LocalUsers};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Settings {
    pub systems: Vec<LmrSettings>,
    pub triggers: Vec<Trigger>,
    pub groups: Vec<StandingGroup>,
    /// `[[user]] name`: shown on radios as the talker alias.
    pub names: BTreeMap<McpttId, Arc<str>>,
}

impl Settings {
    /// Every radio and channel, and the `clients`.
    pub(crate) fn local_users<'a>(&self, clients: impl Iterator<Item = &'a McpttId>) -> LocalUsers {
        let mut users = LocalUsers::default();
        for client in clients {
            users.insert(client.clone());
        }
        for system in &self.systems {
            match &system.users {
                Users::Channel(id) => users.insert(id.clone()),
                Users::Radios(Some(RadioRange { ids, template })) => {
                    users.insert_numbered(&template.prefix, ids.clone(), &template.suffix)
                }
                Users::Radios(None) => {}
            }
            for (id, _) in &system.named_radios {
                users.insert(id.clone());
            }
        }
        users
    }
}

/// One `[[lmr]]` table, less the adapter's own keys.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LmrSettings {
    pub id: LmrId,
    pub name: Arc<str>,
    pub kind: &'static str,
    pub capabilities: Capabilities,
    pub speech: LmrSpeech,
    pub users: Users,
    /// `[[user]] lmr = "city", radio_id = 3105000`, or a roster row: a radio of this system with an
    /// MCPTT ID of its own. Inside `radios`, it takes the place of the template's ID.
    pub named_radios: Vec<(McpttId, RadioId)>,
    /// `[[user]] radio_ids = { city = 3109001 }`: the ID under which this system's radios hear and
    /// dial a user who is not one of them.
    pub mapped: Vec<(McpttId, RadioId)>,
    /// `default_radio_id`, 1 unless set: the ID of talkers who have no other.
    pub default_radio_id: RadioId,
    /// `talkgroup_pool`.
    pub pool: Vec<Talkgroup>,
    /// `reach`.
    pub reach: Reach,
    /// `confirm`.
    pub confirm: Confirm,
    /// `floor_wait`, 5 s unless set: how long speech is held for a grant.
    pub floor_wait: Duration,
    /// `trigger_limit`, 3 unless set: the calls that one radio may start in a minute.
    pub trigger_limit: u32,
    /// `release_dial`: the private ID or DTMF keys with which a radio ends or leaves its call.
    pub release_dial: Option<Dial>,
}

/// Who is behind an LMR system.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Users {
    /// `radios`: each is a user. Without that key, only the named ones are.
    Radios(Option<RadioRange>),
    /// `mcptt_id`: the whole channel is one user.
    Channel(McpttId),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RadioRange {
    pub ids: RangeInclusive<u32>,
    pub template: IdTemplate,
}

/// How the members of an ad hoc call are addressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// `"pool"`, the default: one leased talkgroup.
    Pool,
    /// `"private"`: a private call to each.
    Private,
}

/// When a radio's leg is answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Confirm {
    /// `"none"`, the default: as soon as the link is up.
    None,
    /// `"call-alert"`: when the radio acknowledges one of `alert_attempts` (3) call alerts, sent
    /// `alert_interval` (2 s) apart.
    CallAlert { attempts: u32, interval: Duration },
}

/// What a radio user keys in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Dial {
    /// A private call or call alert to this ID.
    Id(RadioId),
    /// These DTMF keys.
    Dtmf(String),
}

/// One `[[trigger]]` table.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Trigger {
    pub lmr: LmrId,
    pub on: TriggerOn,
    /// `radios`, a list of IDs and `{ first, last }` ranges. `None` admits every radio.
    pub radios: Option<Vec<RangeInclusive<u32>>>,
    /// `invite` or `criteria`.
    pub invitees: Participants,
    /// `host`: the peer that hosts the call instead of this node.
    pub host: Option<Domain>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum TriggerOn {
    /// `dial = 9990` or `dtmf = "*91"`.
    Dial(Dial),
    /// `talkgroup = 9999`.
    Talkgroup(Talkgroup),
    /// `emergency = true`: an emergency alarm, or emergency speech outside any call.
    Emergency,
}

/// The radio side of one `[[group]]` table. The domain of its ID says who owns it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct StandingGroup {
    pub id: GroupId,
    /// The talkgroup on each system, or the whole of a system that has none.
    pub talkgroups: Vec<(LmrId, Destination)>,
}

/// An MCPTT ID with `{id}` in its user part, where a radio ID goes in decimal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct IdTemplate {
    prefix: String,
    suffix: String,
}

impl IdTemplate {
    pub(crate) fn mcptt_id(&self, radio: RadioId) -> Option<McpttId> {
        format!("{}{radio}{}", self.prefix, self.suffix).parse().ok()
    }

    pub(crate) fn radio_id(&self, user: &McpttId) -> Option<RadioId> {
        let digits = user.as_str().strip_prefix(&self.prefix)?.strip_suffix(&self.suffix)?;
        // `007` and `+7` would give one radio several identities.
        digits.parse().ok().filter(|id: &u32| id.to_string() == digits).map(RadioId)
    }
}

impl FromStr for IdTemplate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXAMPLE: &str = "as in \"sip:{id}@lmr.example\"";
        let (before, _) = text
            .split_once("{id}")
            .filter(|(before, after)| {
                before.contains(':') && !before.contains('@') && after.contains('@')
            })
            .ok_or_else(|| format!("put {{id}} before the @, {EXAMPLE}"))?;
        let widest = u32::MAX.to_string();
        let sample: McpttId = text
            .replacen("{id}", &widest, 1)
            .parse()
            .map_err(|error| format!("{error}, {EXAMPLE}"))?;
        // Split the canonical form, since that is what identities are compared in.
        let (prefix, rest) = sample.as_str().split_at(before.trim_start().len());
        Ok(Self { prefix: prefix.to_owned(), suffix: rest[widest.len()..].to_owned() })
    }
}

impl fmt::Display for IdTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{{id}}{}", self.prefix, self.suffix)
    }
}
