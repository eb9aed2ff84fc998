//! The response to a MESSAGE that raises an emergency alert.
//!
//! The sender takes 200 to mean that somebody has been reached. So the response is held until the
//! procedures know the outcome. If they are still trying when the wait ends, it is 202
//! (RFC 3428 7).

use std::time::{Duration, Instant};

use mcptt_core::{
    GroupId, McpttId,
    flow::{Alert, Message},
    system::{AlertOutcome, Party},
};
use sip_ua::{IncomingId, Response};

use super::{
    Context, Iwf1,
    codec::details::CallDetails,
    codec::{Bodies, message},
};

/// How long the response to the alert's originator is held. After a 202, they still get a receipt
/// when someone is reached.
const WAIT_FOR_ANYONE: Duration = Duration::from_secs(2);
/// How long the response is held when a host passes an alert on to one user. The call alerts to a
/// radio take about 6 s.
const WAIT_FOR_TARGET: Duration = Duration::from_secs(8);
/// Beyond this many, an alert is answered 202 at once.
const MAX_HELD: usize = 10_000;

/// An unanswered MESSAGE, and what identifies the alert in it.
#[derive(Debug)]
struct Held {
    request: IncomingId,
    user: McpttId,
    group: Option<GroupId>,
    /// The one user whom a host has passed the alert on to.
    target: Option<McpttId>,
    until: Instant,
}

#[derive(Debug, Default)]
pub(super) struct HeldAlerts(Vec<Held>);

impl HeldAlerts {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.iter().map(|held| held.until).min()
    }
}

impl Iwf1 {
    pub(super) fn hold_alert(&mut self, now: Instant, request: IncomingId, alert: &Alert) {
        if self.held_alerts.0.len() >= MAX_HELD {
            return self.endpoint.respond(now, request, Response::new(202));
        }
        let wait = if alert.target.is_some() { WAIT_FOR_TARGET } else { WAIT_FOR_ANYONE };
        let (user, group, target) =
            (alert.user().clone(), alert.group.clone(), alert.target.clone());
        tracing::debug!(%user, ?wait, "the response to an alert is held");
        self.held_alerts.0.push(Held { request, user, group, target, until: now + wait });
    }

    /// Answers the requests that brought `alert`, now that its outcome is known.
    pub(crate) fn answer_alert(&mut self, now: Instant, alert: &Alert, outcome: &AlertOutcome) {
        let is_about_it = |held: &mut Held| {
            held.user == *alert.user()
                && held.target == alert.target
                // The host gives an ad hoc alert its group, so the request may have named none.
                && (held.group == alert.group || !alert.prearranged && held.target.is_none())
        };
        for held in self.held_alerts.0.extract_if(.., is_about_it).collect::<Vec<_>>() {
            let response = match outcome {
                AlertOutcome::Reached => Response::new(200),
                AlertOutcome::Refused(refusal) => {
                    if held.target.is_none() {
                        self.meters.emergency_refused(&held.user, refusal);
                    }
                    let group = alert.group.as_ref().map_or("none", GroupId::as_str);
                    self.refuse(refusal, &group)
                }
                AlertOutcome::Unreached => Response::new(202),
                _ => {
                    tracing::warn!(?outcome, "an unknown outcome of an alert counts as pending");
                    Response::new(202)
                }
            };
            tracing::debug!(user = %held.user, status = response.status(), "alert answered");
            self.endpoint.respond(now, held.request, response);
        }
    }

    pub(super) fn expire_held_alerts(&mut self, now: Instant) {
        for held in self.held_alerts.0.extract_if(.., |held| held.until <= now) {
            tracing::debug!(user = %held.user, "alert answered 202, as its outcome is still open");
            self.endpoint.respond(now, held.request, Response::new(202));
        }
    }

    /// Delivers the alert that an INVITE or re-INVITE carries, if any. An emergency group call or
    /// upgrade may raise the group's alert as well, and its cancellation may end that alert (TS
    /// 24.379 6.3.3.1.17). The call goes on even if the alert is refused.
    pub(super) fn deliver_alert_in_call(
        cx: &mut Context<'_>,
        from: &Party,
        details: &CallDetails,
        bodies: &Bodies,
    ) {
        if let Some(alert) = message::read_alert_in_call(bodies, details)
            && let Err(refusal) = cx.procedures.handle_message(cx.now, from, Message::Alert(alert))
        {
            tracing::warn!(user = %details.participant.id, %refusal, "the alert in a call was refused");
        }
    }
}
