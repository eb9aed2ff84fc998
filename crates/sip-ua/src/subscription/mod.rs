//! Subscriptions (RFC 6665), each in a dialog of its own.
//!
//! A subscription ends in two steps. It is first marked as over, after which the application hears
//! no more of it. It is removed when its last NOTIFY has been answered, or has not come in time.

mod notifier;
mod subscriber;

use std::time::Instant;

use tracing::debug;

use crate::{
    Content, Endpoint, Event, Incoming, Method, Response, SubscriptionEnd, SubscriptionId,
    endpoint::{Dialog, Owner},
    message::before_parameters,
    timers::Timer,
};

#[derive(Debug)]
pub(crate) struct Subscription {
    pub(crate) dialog: Dialog,
    /// The value of Event.
    event: String,
    role: Role,
    /// Whether the application knows that it is over, and only the last messages remain.
    over: bool,
}

#[derive(Debug)]
enum Role {
    Notifier(notifier::Notifier),
    Subscriber(subscriber::Subscriber),
}

impl Endpoint {
    fn insert_subscription(
        &mut self,
        dialog: Dialog,
        subscribe: &Content,
        role: Role,
    ) -> SubscriptionId {
        let id = SubscriptionId(self.next_id());
        let event = subscribe.header("Event").unwrap_or_default().to_owned();
        debug!(subscription = id.0, call_id = dialog.call_id(), event, "subscription created");
        self.dialogs.insert(dialog.tag, Owner::Subscription(id));
        self.subscriptions.insert(id, Box::new(Subscription { dialog, event, role, over: false }));
        id
    }

    pub(crate) fn receive_in_subscription(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        incoming: Incoming,
    ) {
        let Some(subscription) = self.subscriptions.get(&id) else { return };
        let ours = incoming.request.event_package() == Some(before_parameters(&subscription.event));
        match (&subscription.role, incoming.request.method) {
            (Role::Notifier(_), Method::Subscribe) if ours && !subscription.over => {
                self.receive_resubscribe(now, id, &incoming);
            }
            (Role::Subscriber(_), Method::Notify) if ours => self.receive_notify(now, id, incoming),
            _ => self.reject(now, incoming.id, Response::new(481), "no such subscription"),
        }
    }

    /// Ends a subscription whose time is up. As notifier, we say so in a last NOTIFY.
    pub(crate) fn expire_subscription(&mut self, now: Instant, id: SubscriptionId) {
        self.report_end(id, SubscriptionEnd::Expired);
        match self.subscriptions.get(&id).map(|subscription| &subscription.role) {
            Some(Role::Notifier(_)) => self.queue_last_notify(now, id, "timeout", Content::new()),
            Some(Role::Subscriber(_)) | None => self.remove_subscription(id),
        }
    }

    /// Tells the application that a subscription is over, unless it knows that already.
    fn report_end(&mut self, id: SubscriptionId, cause: SubscriptionEnd) {
        if let Some(subscription) = self.subscriptions.get_mut(&id).filter(|kept| !kept.over) {
            subscription.over = true;
            self.events.push_back(Event::SubscriptionEnded { subscription: id, cause });
        }
    }

    fn remove_subscription(&mut self, id: SubscriptionId) {
        if let Some(subscription) = self.subscriptions.remove(&id) {
            debug!(subscription = id.0, "subscription removed");
            self.dialogs.remove(&subscription.dialog.tag);
            self.timers.stop(&Timer::SubscriptionRefresh(id));
            self.timers.stop(&Timer::SubscriptionExpiry(id));
        }
    }
}
