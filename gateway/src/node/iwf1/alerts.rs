//! The response to an emergency alert, which waits until it can tell the truth: 200 when somebody
//! has been reached, and 202 while that is still being tried (RFC 3428 7).

use std::time::{Duration, Instant};

use mcptt_core::{
    GroupId, McpttId,
    flow::{Alert, Message},
    system::{AlertOutcome, Party},
};
use sip_ua::{IncomingId, Response};

use super::{
    Context, Iwf1,
    codec::{Bodies, message},
    leg::Subject,
};

/// How long the originator's response waits. Their receipt follows whenever someone is reached.
const WAIT_FOR_ANYONE: Duration = Duration::from_secs(2);
/// How long the response to a host waits for one user. A radio's call alerts take about 6 s.
const WAIT_FOR_TARGET: Duration = Duration::from_secs(8);
const MAX_HELD: usize = 10_000;

#[derive(Debug)]
struct Held {
    request: IncomingId,
    user: McpttId,
    group: Option<GroupId>,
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
        self.held_alerts.0.push(Held { request, user, group, target, until: now + wait });
    }

    /// Answers the requests that brought `alert`.
    pub(crate) fn answer_alert(&mut self, now: Instant, alert: &Alert, outcome: &AlertOutcome) {
        let is_about_it = |held: &mut Held| {
            held.user == *alert.user()
                && held.target == alert.target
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
                _ => Response::new(202),
            };
            self.endpoint.respond(now, held.request, response);
        }
    }

    pub(super) fn expire_held_alerts(&mut self, now: Instant) {
        for held in self.held_alerts.0.extract_if(.., |held| held.until <= now) {
            self.endpoint.respond(now, held.request, Response::new(202));
        }
    }

    /// An emergency group call or upgrade may raise the group's alert as well, and the
    /// cancellation may end it (TS 24.379 6.3.3.1.17). The call stands whatever becomes of that.
    pub(super) fn take_alert_in_call(
        cx: &mut Context<'_>,
        from: &Party,
        subject: &Subject,
        bodies: &Bodies,
    ) {
        if let Some(alert) = message::read_alert_in_call(bodies, subject)
            && let Err(refusal) = cx.procedures.handle_message(cx.now, from, Message::Alert(alert))
        {
            tracing::warn!(user = %subject.participant.id, %refusal, "the alert in a call was refused");
        }
    }
}
