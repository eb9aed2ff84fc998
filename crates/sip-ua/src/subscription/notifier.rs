//! The notifying side (RFC 6665 4.2).

use std::{collections::VecDeque, time::Instant};

use tracing::debug;

use super::Role;
use crate::{
    Content, Endpoint, Event, Incoming, IncomingId, Method, Request, Response, SubscriptionEnd,
    SubscriptionId,
    endpoint::{Dialog, Usage},
    timers::Timer,
};

const MAX_QUEUED_NOTIFICATIONS: usize = 256;

/// Notifications go one at a time, so that they arrive in order.
#[derive(Debug, Default)]
pub(super) struct Notifier {
    waiting: VecDeque<Content>,
    sending: bool,
}

impl Endpoint {
    /// Answers an initial SUBSCRIBE with `response`, a 2xx, and sends `state` in the first NOTIFY.
    /// Returns none if the request is no unanswered SUBSCRIBE, or the response is no 2xx.
    pub fn accept_subscription(
        &mut self,
        now: Instant,
        subscribe: IncomingId,
        response: Response,
        state: Content,
    ) -> Option<SubscriptionId> {
        let server = self.servers.get(&subscribe)?;
        let request =
            server.request.clone().filter(|request| request.method == Method::Subscribe)?;
        if !response.is_success() {
            self.send_response(now, subscribe, response);
            return None;
        }
        let contact = self.contact(server.source.transport);
        let dialog = Dialog::called(&request, server, contact, self.settings.pin_dialogs);
        let id = self.insert_subscription(dialog, &request, Role::Notifier(Notifier::default()));
        if self.grant_subscription(now, id, subscribe, &request, response) {
            self.notify(now, id, state);
        } else {
            self.queue_last_notify(now, id, "timeout", state);
        }
        Some(id)
    }

    /// Sends `state` in a NOTIFY, after those that are waiting.
    pub fn notify(&mut self, now: Instant, subscription: SubscriptionId, state: Content) {
        let id = subscription;
        let Some(subscription) = self.subscriptions.get_mut(&id).filter(|kept| !kept.over) else {
            return;
        };
        let Role::Notifier(notifier) = &mut subscription.role else { return };
        if notifier.waiting.len() < MAX_QUEUED_NOTIFICATIONS {
            notifier.waiting.push_back(state);
            self.send_next_notify(now, id);
        } else {
            // A notification may hold only a change, so none can be skipped. The reason
            // `deactivated` makes the subscriber subscribe again, and so get the full state.
            notifier.waiting.clear();
            self.report_end(id, SubscriptionEnd::Overrun);
            self.queue_last_notify(now, id, "deactivated", Content::new());
        }
    }

    /// Ends a subscription with a last NOTIFY that says its resource is gone.
    pub fn end_subscription(&mut self, now: Instant, subscription: SubscriptionId, state: Content) {
        if self.subscriptions.get(&subscription).is_some_and(|kept| !kept.over) {
            self.queue_last_notify(now, subscription, "noresource", state);
        }
    }

    pub(super) fn receive_resubscribe(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        incoming: &Incoming,
    ) {
        if self.grant_subscription(now, id, incoming.id, &incoming.request, Response::new(200)) {
            self.events.push_back(Event::Resubscribed { subscription: id });
        } else {
            self.queue_last_notify(now, id, "timeout", Content::new());
        }
    }

    /// Sends the 2xx, with the shortest of the durations that the subscriber, the application and
    /// the settings allow. Returns false if that is zero, which ends the subscription.
    fn grant_subscription(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        incoming: IncomingId,
        request: &Request,
        mut response: Response,
    ) -> bool {
        let limits = [request.expires(), response.expires()].into_iter().flatten();
        let granted = limits.fold(self.settings.max_subscription, Ord::min);
        response.set_header("Expires", granted.as_secs());
        if let Some(subscription) = self.subscriptions.get_mut(&id) {
            subscription.dialog.refresh_target(request);
            subscription.dialog.exchange_contact(&mut response);
        }
        self.send_response(now, incoming, response);
        self.timers.set(Timer::SubscriptionExpiry(id), now + granted);
        if granted.is_zero() {
            self.report_end(id, SubscriptionEnd::Unsubscribed);
        }
        !granted.is_zero()
    }

    /// Queues the NOTIFY that terminates the subscription, behind those that are waiting.
    pub(super) fn queue_last_notify(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        reason: &str,
        mut state: Content,
    ) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let Role::Notifier(notifier) = &mut subscription.role else { return };
        debug!(subscription = id.0, reason, "terminating the subscription");
        state.set_header("Subscription-State", format_args!("terminated;reason={reason}"));
        notifier.waiting.push_back(state);
        subscription.over = true;
        self.timers.stop(&Timer::SubscriptionExpiry(id));
        self.send_next_notify(now, id);
    }

    /// Sends the next NOTIFY, unless one is open. After the last one, removes the subscription.
    fn send_next_notify(&mut self, now: Instant, id: SubscriptionId) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let Role::Notifier(notifier @ Notifier { sending: false, .. }) = &mut subscription.role
        else {
            return;
        };
        let Some(mut state) = notifier.waiting.pop_front() else {
            if subscription.over {
                self.remove_subscription(id);
            }
            return;
        };
        notifier.sending = true;
        let expiry = self.timers.deadline(&Timer::SubscriptionExpiry(id));
        let left =
            expiry.map_or(0, |expiry| expiry.saturating_duration_since(now).as_secs()).max(1);
        state.default_header("Subscription-State", format_args!("active;expires={left}"));
        state.set_header("Event", &subscription.event);
        let notify = subscription.dialog.outgoing(Method::Notify, state, Usage::Notify(id));
        self.start_client(now, notify);
    }

    pub(crate) fn handle_notify_response(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        response: Response,
    ) {
        // These responses end the subscription (RFC 6665 4.2.2). After any other, it goes on.
        if response.ends_dialog()
            || matches!(response.status(), 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604)
        {
            self.report_end(id, SubscriptionEnd::Rejected(response));
            return self.remove_subscription(id);
        }
        if let Some(Role::Notifier(notifier)) =
            self.subscriptions.get_mut(&id).map(|kept| &mut kept.role)
        {
            notifier.sending = false;
        }
        self.send_next_notify(now, id);
    }
}
