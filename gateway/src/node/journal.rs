//! What has happened in each call, kept until it can be written as a record.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::SystemTime,
};

use mcptt_core::{
    CallId, McpttId, Urgency,
    flow::ReleaseReason,
    system::{CallStatus, Participation, Role},
};

use crate::node::{
    radios::Interworking,
    report::{self, Heading, RECORD_VERSION, Record, timestamp},
};

const RECENT_CALLS: usize = 50;

#[derive(Debug)]
struct Page {
    started: SystemTime,
    latest: Option<CallStatus>,
    urgency: Urgency,
    joined: BTreeSet<McpttId>,
    talkers: BTreeSet<McpttId>,
}

#[derive(Debug, Default)]
pub(super) struct Journal {
    pages: BTreeMap<CallId, Page>,
    /// Newest first.
    pub recent: VecDeque<Record>,
}

pub(super) fn role_label(role: Role) -> &'static str {
    if role == Role::Host { "host" } else { "serving" }
}

fn user(id: &McpttId, names: &Interworking) -> report::User {
    report::User { id: id.to_string(), name: names.name(id).map(str::to_owned) }
}

fn heading(
    call: &CallStatus,
    urgency: Urgency,
    started: SystemTime,
    names: &Interworking,
) -> Heading {
    let urgency = match urgency {
        Urgency::Normal => "normal",
        Urgency::ImminentPeril => "imminent_peril",
        Urgency::Emergency => "emergency",
    };
    Heading {
        id: call.id.0,
        group: call.group.as_ref().map(ToString::to_string),
        role: role_label(call.role).to_owned(),
        host: call.host.to_string(),
        initiator: call.initiator.as_ref().map(|id| user(id, names)),
        urgency: urgency.to_owned(),
        started: timestamp(started),
    }
}

impl Journal {
    #[cfg(test)]
    pub(super) fn open_pages(&self) -> usize {
        self.pages.len()
    }

    pub(super) fn open(&mut self, call: CallId) {
        let (latest, urgency, joined, talkers) = Default::default();
        let started = SystemTime::now();
        self.pages.insert(call, Page { started, latest, urgency, joined, talkers });
    }

    pub(super) fn note(&mut self, call: CallStatus) {
        let Some(page) = self.pages.get_mut(&call.id) else { return };
        let joined = call.participants.iter().filter(|(_, state)| *state == Participation::Joined);
        page.joined.extend(joined.map(|(user, _)| user.clone()));
        page.talkers.extend(call.talker.clone());
        page.urgency = page.urgency.max(call.urgency);
        page.latest = Some(call);
    }

    pub(super) fn note_urgency(&mut self, call: CallId, urgency: Urgency) {
        self.pages.entry(call).and_modify(|page| page.urgency = page.urgency.max(urgency));
    }

    pub(super) fn note_talker(&mut self, call: CallId, talker: &McpttId) {
        self.pages.entry(call).and_modify(|page| _ = page.talkers.insert(talker.clone()));
    }

    pub(super) fn close(
        &mut self,
        call: CallId,
        reason: ReleaseReason,
        node: String,
        names: &Interworking,
    ) -> Option<Record> {
        let page = self.pages.remove(&call)?;
        let users = |ids: &BTreeSet<McpttId>| ids.iter().map(|id| user(id, names)).collect();
        let latest = page.latest?;
        let record = Record {
            version: RECORD_VERSION,
            node,
            heading: heading(&latest, page.urgency, page.started, names),
            ended: timestamp(SystemTime::now()),
            reason: reason.label().to_owned(),
            refusal: latest
                .refusal
                .filter(|_| page.joined.is_empty())
                .map(|refusal| refusal.label().to_owned()),
            joined: users(&page.joined),
            talkers: users(&page.talkers),
        };
        self.recent.truncate(RECENT_CALLS - 1);
        self.recent.push_front(record.clone());
        Some(record)
    }

    pub(super) fn describe(&self, call: &CallStatus, names: &Interworking) -> Option<report::Call> {
        let participant = |(id, state): &(McpttId, Participation)| report::Participant {
            user: user(id, names),
            state: state.label().to_owned(),
        };
        Some(report::Call {
            heading: heading(call, call.urgency, self.pages.get(&call.id)?.started, names),
            talker: call.talker.as_ref().map(|id| user(id, names)),
            participants: call.participants.iter().map(participant).collect(),
        })
    }
}
