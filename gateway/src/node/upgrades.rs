//! A hosted call that a client or a peer has made an emergency, until somebody has been shown that.
//!
//! The host accepts an upgrade at once, and only the answers of the others show whether it has
//! reached anyone. So its response says "unconfirmed", until a gateway that asks again can be told
//! otherwise. A radio's own emergency is followed by its interworking instead.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::{
    CallId, LegId, McpttId, Urgency,
    flow::{Flow, Modified, ReleaseReason},
    system::{Output, Party, Role},
};

use super::Node;

/// The update has been sent four times by then.
const REPORT_AFTER: Duration = Duration::from_secs(7);
/// Longer than a gateway pauses before it asks again. A later request is about a new emergency.
const FRESH: Duration = Duration::from_secs(10);

/// An emergency that nobody has been shown yet.
#[derive(Debug)]
struct Declaration {
    by: McpttId,
    since: Instant,
    /// Speech of the call has gone on the air since.
    is_played_to_radios: bool,
}

#[derive(Debug, Default)]
pub(super) struct Upgrades {
    declarations: BTreeMap<CallId, Declaration>,
    /// The legs of each call that have been told "unconfirmed", and when someone was shown since.
    askers: BTreeMap<CallId, BTreeMap<LegId, Option<Instant>>>,
    timers: Timers<CallId>,
}

impl Upgrades {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(super) fn note_shown(&mut self, now: Instant, call: CallId) {
        self.stop_waiting(call);
        let askers = self.askers.get_mut(&call).into_iter().flat_map(BTreeMap::values_mut);
        askers.for_each(|shown| *shown = Some(now));
    }

    fn note_declared(&mut self, now: Instant, call: CallId, by: &McpttId) {
        let declaration = Declaration { by: by.clone(), since: now, is_played_to_radios: false };
        self.declarations.entry(call).or_insert(declaration);
        self.timers.set_no_later_than(call, now + REPORT_AFTER);
    }

    /// Whether someone has been shown the emergency since `leg` last asked.
    fn confirm(&mut self, now: Instant, call: CallId, leg: LegId) -> bool {
        let shown = self.askers.entry(call).or_default().insert(leg, None).flatten();
        shown.is_some_and(|shown| now < shown + FRESH)
    }

    fn stop_waiting(&mut self, call: CallId) -> Option<Declaration> {
        self.timers.stop(&call);
        self.declarations.remove(&call)
    }

    fn forget(&mut self, call: CallId) -> Option<Declaration> {
        self.askers.remove(&call);
        self.stop_waiting(call)
    }
}

impl Node {
    pub(super) fn follow_upgrade(&mut self, now: Instant, output: &mut Output) {
        match output {
            Output::Declared(_, user, Urgency::Emergency) if self.interworking.serves(user) => {}
            Output::Declared(call, user, Urgency::Emergency) => {
                self.upgrades.note_declared(now, *call, user)
            }
            Output::Declared(call, ..) => drop(self.upgrades.forget(*call)),
            Output::Flow(leg, Party::Peer(_), Flow::ModifyResponse(response)) => {
                if let Ok(modified) = &mut response.result {
                    self.say_whether_shown(now, *leg, modified);
                }
            }
            Output::CallEnded(call, reason) => {
                let unshown = self.upgrades.forget(*call);
                if let Some(it) = unshown.filter(|_| *reason != ReleaseReason::UserRequested) {
                    self.report_unless_radios_know(*call, &it);
                }
            }
            _ => {}
        }
    }

    /// Speech has arrived on `leg`. On the air it is an emergency transmission.
    pub(super) fn note_speech_in_upgrade(&mut self, leg: LegId) {
        if let Some(call) = self.system.call_of(leg)
            && let Some(declaration) = self.upgrades.declarations.get_mut(&call)
        {
            declaration.is_played_to_radios |= self.interworking.is_on_the_air(call);
        }
    }

    pub(super) fn report_unshown_upgrades(&mut self, now: Instant) {
        while let Some(call) = self.upgrades.timers.pop_due(now) {
            if let Some(declaration) = self.upgrades.stop_waiting(call) {
                self.report_unless_radios_know(call, &declaration);
            }
        }
    }

    /// The gateway that asks may acknowledge an alarm on this, so speech on the air is not enough.
    fn say_whether_shown(&mut self, now: Instant, leg: LegId, modified: &mut Modified) {
        let Some(status) = self.system.call_of(leg).and_then(|call| self.system.call(call)) else {
            return;
        };
        if (status.role, status.urgency) == (Role::Host, Urgency::Emergency) {
            let declaration = self.upgrades.declarations.get(&status.id);
            let radios_know =
                declaration.is_some_and(|it| self.interworking.has_witness(status.id, it.since));
            modified.unconfirmed = !self.upgrades.confirm(now, status.id, leg) && !radios_know;
        }
    }

    fn report_unless_radios_know(&self, call: CallId, declaration: &Declaration) {
        let Declaration { by: user, since, is_played_to_radios } = declaration;
        if !is_played_to_radios && !self.interworking.has_witness(call, *since) {
            tracing::error!(%call, %user, "an emergency has reached nobody in its call");
            self.meters.unreached.increment(1);
        }
    }
}
