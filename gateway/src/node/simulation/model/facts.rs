//! What each user's own node must know about them: role, place and affiliations.

use std::time::{Duration, Instant};

use mcptt_core::{GroupId, McpttId, flow::Message};

use super::{Criteria, Model};
use crate::node::simulation::{
    cast::{self, CLIENTS, Place, RADIOS, Radio, client_id},
    configuration::{self, Options},
};

/// No packet is under way for longer.
const LONGEST_DELAY: Duration = Duration::from_secs(2);

/// A fact that is in doubt is left out.
#[derive(Debug, Default)]
pub(super) struct Facts {
    role: Option<&'static str>,
    place: Option<Place>,
    groups: Vec<GroupId>,
    /// A radio matches criteria once it is listed or has been heard.
    is_known: bool,
    /// A radio's own position counts for more than that of its site.
    has_gps: bool,
    /// It has been a desk at some time, and so may be told of alarms.
    has_been_desk: bool,
    /// A client's latest report of each kind, and when it was sent.
    location: Option<(Message, Instant)>,
    affiliations: Option<(Message, Instant)>,
    /// A report that is sent before this time may be overtaken by an older one, or may have reached
    /// the node before its restart.
    in_doubt_until: Option<Instant>,
}

impl Model {
    fn facts_mut(&mut self, user: &McpttId) -> &mut Facts {
        self.facts.entry(user.clone()).or_default()
    }

    /// A node that starts knows only what its file says.
    pub(in crate::node::simulation) fn note_start(
        &mut self,
        now: Instant,
        node: usize,
        options: &Options,
    ) {
        for client in (0..CLIENTS).filter(|&client| cast::home_of(client) == node) {
            let facts = self.facts_mut(client_id(client));
            facts.role = Some(if client == cast::desk(node) { "desk" } else { "fire" });
            (facts.place, facts.in_doubt_until) = (None, Some(now + LONGEST_DELAY));
            facts.groups = match facts.affiliations {
                Some(_) => Vec::new(),
                None => configuration::affiliations(client).into_iter().map(cast::group).collect(),
            };
        }
        for radio in Radio::all().filter(|radio| radio.node() == node) {
            let facts = self.facts_mut(radio.user());
            *facts = Facts { has_been_desk: facts.has_been_desk, ..Facts::default() };
            facts.is_known = configuration::listed_radios(node).any(|listed| listed == radio);
            facts.role = (radio.id == Some(RADIOS[0])).then_some(options.radio_role);
        }
    }

    pub(in crate::node::simulation) fn note_reload(
        &mut self,
        now: Instant,
        node: usize,
        earlier: &Options,
        options: &Options,
    ) {
        if earlier.radio_role != options.radio_role {
            self.note_role(now, Radio::digital(node, RADIOS[0]).user(), options.radio_role);
        }
        if options.fewer_rights {
            self.forbidden.insert(client_id(cast::crew(node)).clone());
        }
    }

    pub(in crate::node::simulation) fn note_role(
        &mut self,
        now: Instant,
        user: &McpttId,
        role: &'static str,
    ) {
        let facts = self.facts_mut(user);
        facts.role = Some(role);
        facts.has_been_desk |= role == "desk";
        self.note_facts_changed(now, user);
    }

    pub(super) fn note_heard(&mut self, now: Instant, radio: Radio, site: Option<Place>) {
        let facts = self.facts_mut(radio.user());
        let place = if facts.has_gps { facts.place } else { site };
        if (facts.is_known, facts.place) != (true, place) {
            (facts.is_known, facts.place) = (true, place);
            self.note_facts_changed(now, radio.user());
        }
    }

    pub(super) fn note_gps(&mut self, now: Instant, radio: Radio, place: Place) {
        let facts = self.facts_mut(radio.user());
        (facts.has_gps, facts.place) = (true, Some(place));
        self.note_facts_changed(now, radio.user());
    }

    /// A client sends a message outside any call.
    pub(in crate::node::simulation) fn note_message(
        &mut self,
        now: Instant,
        client: usize,
        message: &Message,
    ) {
        let (facts, sent) = (self.facts_mut(client_id(client)), Some((message.clone(), now)));
        match message {
            Message::Location(_) => (facts.place, facts.location) = (None, sent),
            Message::Affiliations(_) => (facts.groups, facts.affiliations) = (Vec::new(), sent),
            Message::Alert(alert) => return self.note_alert(client, alert),
            _ => return,
        }
        self.note_facts_changed(now, client_id(client));
    }

    pub(in crate::node::simulation) fn note_outcome(
        &mut self,
        now: Instant,
        client: usize,
        message: &Message,
        succeeded: bool,
    ) {
        if !succeeded {
            self.note_reports_in_doubt(now, client);
        }
        let facts = self.facts_mut(client_id(client));
        let holds = |latest: &Option<(Message, Instant)>| {
            latest
                .as_ref()
                .is_some_and(|(it, sent)| it == message && Some(*sent) >= facts.in_doubt_until)
        };
        match message {
            Message::Location(position) => {
                let (latitude, longitude) = (position.latitude(), position.longitude());
                let place = Place::of(lmr_adapters::Position { latitude, longitude });
                facts.place = holds(&facts.location).then_some(place);
            }
            Message::Affiliations(groups) => {
                facts.groups = if holds(&facts.affiliations) { groups.clone() } else { Vec::new() }
            }
            _ => return,
        }
        self.note_facts_changed(now, client_id(client));
    }

    /// An earlier report of the client may still be under way.
    pub(in crate::node::simulation) fn note_reports_in_doubt(
        &mut self,
        now: Instant,
        client: usize,
    ) {
        self.facts_mut(client_id(client)).in_doubt_until = Some(now + LONGEST_DELAY);
    }

    pub(in crate::node::simulation) fn meets(&self, user: &McpttId, criteria: Criteria) -> bool {
        let Some(facts) = self.facts.get(user) else { return false };
        (facts.is_known || cast::client_of(user).is_some())
            && match criteria {
                Criteria::Roles(roles) => facts.role.is_some_and(|role| roles.contains(&role)),
                Criteria::Near(place) => facts.place == Some(place),
            }
    }

    pub(in crate::node::simulation) fn is_affiliated(&self, user: &McpttId, group: &str) -> bool {
        self.facts.get(user).is_some_and(|facts| facts.groups.iter().any(|it| it.as_str() == group))
    }

    pub(in crate::node::simulation) fn has_been_desk(&self, radio: Radio) -> bool {
        self.facts.get(radio.user()).is_some_and(|facts| facts.has_been_desk)
    }

    pub(in crate::node::simulation) fn may_participate(&self, user: &McpttId) -> bool {
        !self.forbidden.contains(user)
    }
}
