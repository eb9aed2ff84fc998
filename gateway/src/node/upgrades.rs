//! Follows whether an emergency that a client or a peer declares in a hosted call reaches anybody.
//!
//! The host accepts an upgrade to an emergency at once, before it has told the other participants.
//! Only their answers show that somebody has been reached. A partner gateway needs to know that
//! before it acknowledges a radio's alarm, so the host's response says "unconfirmed", and the
//! partner repeats its request until a response no longer does. If nobody is reached in time, that
//! is logged and counted. An emergency of this node's own radios is followed in `radios` instead.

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

/// How long an emergency may go without reaching anybody before that is reported. Over UDP, the
/// re-INVITE that tells a participant has been sent four times by then.
const REPORT_AFTER: Duration = Duration::from_secs(7);
/// How long it counts that somebody was reached. This is longer than a partner pauses before it
/// repeats its request, so a later request is about a new emergency.
const CONFIRMATION_LIFETIME: Duration = Duration::from_secs(10);

/// An emergency that no other participant has confirmed yet.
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
    /// For each call, the legs that have requested the upgrade. Each has the time at which somebody
    /// was last shown the emergency, if that was after its latest request.
    requesters: BTreeMap<CallId, BTreeMap<LegId, Option<Instant>>>,
    timers: Timers<CallId>,
}

impl Upgrades {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// A participant has answered the invitation or update that shows the emergency.
    pub(super) fn note_shown(&mut self, now: Instant, call: CallId) {
        self.stop_waiting(call);
        if let Some(requesters) = self.requesters.get_mut(&call) {
            for shown in requesters.values_mut() {
                *shown = Some(now);
            }
        }
    }

    fn note_declared(&mut self, now: Instant, call: CallId, by: &McpttId) {
        let declaration = Declaration { by: by.clone(), since: now, is_played_to_radios: false };
        self.declarations.entry(call).or_insert(declaration);
        self.timers.set_no_later_than(call, now + REPORT_AFTER);
    }

    /// Whether someone has been shown the emergency since `leg` last asked.
    fn confirm(&mut self, now: Instant, call: CallId, leg: LegId) -> bool {
        let shown = self.requesters.entry(call).or_default().insert(leg, None).flatten();
        shown.is_some_and(|shown| now < shown + CONFIRMATION_LIFETIME)
    }

    fn stop_waiting(&mut self, call: CallId) -> Option<Declaration> {
        self.timers.stop(&call);
        self.declarations.remove(&call)
    }

    fn forget(&mut self, call: CallId) -> Option<Declaration> {
        self.requesters.remove(&call);
        self.stop_waiting(call)
    }
}

impl Node {
    /// Looks at an output of the procedures, and marks it if it is a response that is unconfirmed.
    pub(super) fn follow_upgrade(&mut self, now: Instant, output: &mut Output) {
        if let Output::Declared(call, user, urgency) = output {
            if *urgency != Urgency::Emergency {
                self.upgrades.forget(*call);
            } else if !self.sides.radios.serves(user) {
                self.upgrades.note_declared(now, *call, user);
            }
        } else if let Output::Flow(leg, Party::Peer(_), Flow::ModifyResponse(response)) = output
            && let Ok(modified) = &mut response.result
        {
            self.say_whether_shown(now, *leg, modified);
        } else if let Output::CallEnded(call, reason) = output
            && let Some(declaration) = self.upgrades.forget(*call)
            // A user who ends the call has chosen not to wait any longer.
            && *reason != ReleaseReason::UserRequested
        {
            self.report_unless_radios_know(*call, &declaration);
        }
    }

    /// Speech has arrived on `leg`. On the air it is an emergency transmission.
    pub(super) fn note_speech_in_upgrade(&mut self, leg: LegId) {
        if let Some(call) = self.system.call_of(leg)
            && let Some(declaration) = self.upgrades.declarations.get_mut(&call)
        {
            declaration.is_played_to_radios |= self.sides.radios.is_on_the_air(call);
        }
    }

    pub(super) fn report_unshown_upgrades(&mut self, now: Instant) {
        while let Some(call) = self.upgrades.timers.pop_due(now) {
            if let Some(declaration) = self.upgrades.stop_waiting(call) {
                self.report_unless_radios_know(call, &declaration);
            }
        }
    }

    /// The partner acknowledges an alarm on the strength of this. Speech on the air does not show that
    /// anybody listens, so only an answer, or a sign of life from a radio, confirms the upgrade.
    fn say_whether_shown(&mut self, now: Instant, leg: LegId, modified: &mut Modified) {
        let Some(status) = self.system.call_of(leg).and_then(|call| self.system.call(call)) else {
            return;
        };
        if (status.role, status.urgency) == (Role::Host, Urgency::Emergency) {
            let declaration = self.upgrades.declarations.get(&status.id);
            let radios_know = declaration
                .is_some_and(|it| self.sides.radios.has_informed_radio(status.id, it.since));
            modified.unconfirmed = !self.upgrades.confirm(now, status.id, leg) && !radios_know;
        }
    }

    fn report_unless_radios_know(&self, call: CallId, declaration: &Declaration) {
        let Declaration { by: user, since, is_played_to_radios } = declaration;
        if !is_played_to_radios && !self.sides.radios.has_informed_radio(call, *since) {
            tracing::error!(%call, %user, "an emergency has reached nobody in its call");
            self.meters.unreached.increment(1);
        }
    }
}
