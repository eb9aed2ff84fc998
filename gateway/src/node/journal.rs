//! What has happened in each call, kept until it can be written as a record.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::SystemTime,
};

use mcptt_core::{
    CallId, McpttId, Urgency,
    floor::Body,
    flow::{Flow, ReleaseReason},
    system::{CallStatus, Output, Participation, Party, Role, System},
};

use super::{
    radios::Interworking,
    report::{self, Heading, RECORD_VERSION, Record, timestamp},
};

/// How many calls that have ended the status shows.
const RECENT_CALLS: usize = 50;

/// A running call. The procedures know only its present state, and a record needs its history: all
/// who ever joined or talked, and the highest urgency that it had.
#[derive(Debug)]
struct Entry {
    started: SystemTime,
    latest: Option<CallStatus>,
    urgency: Urgency,
    joined: BTreeSet<McpttId>,
    talkers: BTreeSet<McpttId>,
}

#[derive(Debug, Default)]
pub(super) struct Journal {
    entries: BTreeMap<CallId, Entry>,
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
    pub(super) fn open_entries(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn open(&mut self, call: CallId) {
        let (latest, urgency, joined, talkers) = Default::default();
        let started = SystemTime::now();
        self.entries.insert(call, Entry { started, latest, urgency, joined, talkers });
    }

    /// Adds the present state of a call to its history.
    pub(super) fn note(&mut self, call: CallStatus) {
        let Some(entry) = self.entries.get_mut(&call.id) else { return };
        let joined = call.participants.iter().filter(|(_, state)| *state == Participation::Joined);
        entry.joined.extend(joined.map(|(user, _)| user.clone()));
        entry.talkers.extend(call.talker.clone());
        entry.urgency = entry.urgency.max(call.urgency);
        entry.latest = Some(call);
    }

    /// Notes what an output of the procedures shows about a call.
    ///
    /// [`Self::note`] runs whenever a call is planned. That misses a change which leaves the speech
    /// paths as they are, and a talker who comes and goes between two plans.
    pub(super) fn observe(&mut self, system: &System, output: &Output) {
        let (Output::Flow(leg, to, _) | Output::Floor(leg, to, _)) = output else { return };
        let Some(call) = system.call_of(*leg) else { return };
        if let Output::Flow(.., Flow::ModifyResponse(_)) = output
            && let Some(status) = system.call(call)
        {
            self.note(status);
        }
        let Some(entry) = self.entries.get_mut(&call) else { return };
        if let Output::Flow(.., Flow::CallTypeUpdate(update)) = output {
            entry.urgency = entry.urgency.max(update.call_type.urgency());
        }
        if let Output::Floor(.., message) = output {
            let talker = match (&message.body, to) {
                (Body::Taken(taken), _) => taken.user.as_ref(),
                // The proxy of the standing groups talks for a radio, whom Floor Taken names.
                (Body::Granted(_), Party::User(user)) => {
                    Some(user).filter(|_| system.settings().proxy.as_ref() != Some(user))
                }
                _ => None,
            };
            entry.talkers.extend(talker.cloned());
        }
    }

    /// Ends the entry of a call, and gives its record. `node` is this node's domain.
    pub(super) fn close(
        &mut self,
        call: CallId,
        reason: ReleaseReason,
        node: String,
        names: &Interworking,
    ) -> Option<Record> {
        let entry = self.entries.remove(&call)?;
        let users = |ids: &BTreeSet<McpttId>| ids.iter().map(|id| user(id, names)).collect();
        let latest = entry.latest?;
        let record = Record {
            version: RECORD_VERSION,
            node,
            heading: heading(&latest, entry.urgency, entry.started, names),
            ended: timestamp(SystemTime::now()),
            reason: reason.label().to_owned(),
            refusal: latest
                .refusal
                .filter(|_| entry.joined.is_empty())
                .map(|refusal| refusal.label().to_owned()),
            joined: users(&entry.joined),
            talkers: users(&entry.talkers),
        };
        self.recent.truncate(RECENT_CALLS - 1);
        self.recent.push_front(record.clone());
        Some(record)
    }

    /// A running call, as the status shows it.
    pub(super) fn describe(&self, call: &CallStatus, names: &Interworking) -> Option<report::Call> {
        let participant = |(id, state): &(McpttId, Participation)| report::Participant {
            user: user(id, names),
            state: state.label().to_owned(),
        };
        Some(report::Call {
            heading: heading(call, call.urgency, self.entries.get(&call.id)?.started, names),
            talker: call.talker.as_ref().map(|id| user(id, names)),
            participants: call.participants.iter().map(participant).collect(),
        })
    }
}
