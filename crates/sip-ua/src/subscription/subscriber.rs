//! The subscribing side (RFC 6665 4.1).

use std::time::{Duration, Instant};

use tracing::debug;

use super::Role;
use crate::{
    Content, Endpoint, Event, Incoming, Method, Request, Response, SubscriptionEnd, SubscriptionId,
    Target,
    endpoint::{Dialog, Outgoing, Usage},
    message::{before_parameters, seconds},
    parameter,
    timers::Timer,
};

const DEFAULT_EXPIRES: Duration = Duration::from_secs(3600);
const MIN_REFRESH_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Subscriber {
    /// The fields that each refresh repeats.
    refresh: Content,
    /// When the subscription ends, as far as the notifier has said.
    expiry: Option<Instant>,
    /// A NOTIFY has come.
    notified: bool,
    /// The SUBSCRIBE with `Expires: 0` has been sent.
    unsubscribed: bool,
}

impl Endpoint {
    /// Subscribes to the package in the request's Event, for its Expires (default: 3,600 s), and
    /// keeps refreshing. Each NOTIFY is an [`Event::Notify`], until [`Event::SubscriptionEnded`].
    pub fn subscribe(
        &mut self,
        now: Instant,
        mut request: Request,
        target: impl Into<Target>,
    ) -> SubscriptionId {
        let target = target.into();
        request.method = Method::Subscribe;
        request.default_header("Expires", DEFAULT_EXPIRES.as_secs());
        self.complete_initial(&mut request, target.path.hop.transport);
        let mut refresh = Content::new();
        refresh.copy_headers(&request, &["Event", "Accept", "Expires"]);
        let role = Role::Subscriber(Subscriber {
            refresh,
            expiry: None,
            notified: false,
            unsubscribed: false,
        });
        let dialog = Dialog::calling(&request, target.clone(), self.settings.pin_dialogs);
        let id = self.insert_subscription(dialog, &request, role);
        self.start_client(now, Outgoing::new(request, target, Usage::Subscribe(id)));
        id
    }

    /// Ends a subscription of ours.
    pub fn unsubscribe(&mut self, now: Instant, subscription: SubscriptionId) {
        if let Some(kept) = self.subscriptions.get_mut(&subscription)
            && matches!(kept.role, Role::Subscriber(_))
        {
            kept.over = true;
            self.refresh_subscription(now, subscription);
        }
    }

    /// Sends a refresh, or the SUBSCRIBE that ends the subscription, once there is a dialog.
    pub(crate) fn refresh_subscription(&mut self, now: Instant, id: SubscriptionId) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let Role::Subscriber(subscriber) = &mut subscription.role else { return };
        if subscriber.unsubscribed || !subscription.dialog.is_established() {
            return;
        }
        if subscription.over {
            subscriber.unsubscribed = true;
            subscriber.refresh.set_header("Expires", 0);
            self.timers
                .set(Timer::SubscriptionExpiry(id), now + self.settings.transaction_timeout());
        }
        let content = subscriber.refresh.clone();
        let subscribe =
            subscription.dialog.outgoing(Method::Subscribe, content, Usage::Subscribe(id));
        self.start_client(now, subscribe);
    }

    pub(crate) fn handle_subscribe_response(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        request: &Request,
        response: Response,
    ) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let Role::Subscriber(subscriber) = &mut subscription.role else { return };
        if response.is_success() {
            if !subscription.dialog.is_established() {
                subscription.dialog.establish_by_response(&response);
            }
            let granted = response.expires().or(request.expires()).unwrap_or(DEFAULT_EXPIRES);
            subscriber.expiry = Some(now + granted);
        } else if !subscriber.notified || subscription.over || response.ends_dialog() {
            self.report_end(id, SubscriptionEnd::Rejected(response));
            return self.remove_subscription(id);
        }
        // After any other failure the subscription lasts until its known expiry (RFC 6665 4.1.2.2).
        self.schedule_subscriber(now, id);
    }

    pub(super) fn receive_notify(&mut self, now: Instant, id: SubscriptionId, notify: Incoming) {
        let Some(state) = notify.request.header("Subscription-State").map(str::to_owned) else {
            return self.reject(
                now,
                notify.id,
                Response::new(400),
                "NOTIFY without Subscription-State",
            );
        };
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let Role::Subscriber(subscriber) = &mut subscription.role else { return };
        // The first NOTIFY makes the dialog, whether or not it overtook the 200 (RFC 6665 4.4.1).
        if !subscription.dialog.is_established() {
            subscription.dialog.establish_by_request(&notify.request);
        }
        subscription.dialog.refresh_target(&notify.request);
        subscriber.notified = true;
        let left = parameter(&state, "expires").and_then(|left| seconds(&left));
        subscriber.expiry = left.map(|left| now + left).or(subscriber.expiry);
        let response = Response::new(200).with_header("Contact", &subscription.dialog.contact);
        if !subscription.over {
            self.events.push_back(Event::Notify { subscription: id, request: notify.request });
        }
        self.send_response(now, notify.id, response);
        if before_parameters(&state).eq_ignore_ascii_case("terminated") {
            debug!(subscription = id.0, state, "notifier has terminated the subscription");
            let reason = parameter(&state, "reason").map(Into::into);
            self.report_end(id, SubscriptionEnd::Terminated(reason));
            self.remove_subscription(id);
        } else {
            self.schedule_subscriber(now, id);
        }
    }

    /// Sets the timers after a response or a NOTIFY.
    fn schedule_subscriber(&mut self, now: Instant, id: SubscriptionId) {
        let Some(subscription) = self.subscriptions.get(&id) else { return };
        let Role::Subscriber(subscriber) = &subscription.role else { return };
        if subscription.over {
            // The application may have unsubscribed before there was a dialog in which to say so.
            return self.refresh_subscription(now, id);
        }
        let timer_n = self.settings.transaction_timeout();
        let left = subscriber.expiry.map(|expiry| expiry.saturating_duration_since(now));
        match left.filter(|left| subscriber.notified && !left.is_zero()) {
            Some(left) => {
                // The refresh leaves time for a whole transaction, or goes halfway if the
                // subscription is short.
                let pause = (left - timer_n.min(left / 2)).max(MIN_REFRESH_PAUSE);
                self.timers.set(Timer::SubscriptionRefresh(id), now + pause);
                self.timers.set(Timer::SubscriptionExpiry(id), now + left);
            }
            // A NOTIFY is due, and Timer N limits the wait for it.
            None => self.timers.set(Timer::SubscriptionExpiry(id), now + timer_n),
        }
    }
}
