//! The errors and counts for an emergency that reaches nobody.

use mcptt_core::McpttId;

use crate::node::radios::{Interworking, Subscriber, origination::Origin};

impl Interworking {
    /// The configuration gives an emergency nowhere to go. An alarm stays unacknowledged, so the
    /// radio tells its user that nobody has heard.
    pub(in crate::node::radios) fn report_unrouted(
        &self,
        subscriber: Subscriber,
        cause: &'static str,
    ) {
        let what = match subscriber.radio.is_some() && self.identities.user(subscriber).is_none() {
            true => "an emergency reaches nobody, because the radio is not configured",
            false => "an emergency reaches nobody: add a [[trigger]] with emergency = true",
        };
        self.count_unreached(subscriber, what);
        if let Some(lmr) = self.lmrs.get(&subscriber.lmr) {
            lmr.metrics.dropped(cause);
        }
    }

    /// Emergency speech has been held for as long as it may be.
    pub(in crate::node::radios) fn report_unheard(&self, origin: Origin) {
        let what = "emergency speech has been given up, unheard by MCPTT";
        // An emergency that is being tried again is counted by its own rounds.
        match self.is_trying_again(origin.subscriber) {
            true => self.log_error(origin.subscriber, what),
            false => self.count_unreached(origin.subscriber, what),
        }
    }

    pub(super) fn count_unreached(&self, subscriber: Subscriber, what: &'static str) {
        self.log_error(subscriber, what);
        if let Some(lmr) = self.lmrs.get(&subscriber.lmr) {
            lmr.metrics.unreached();
        }
    }

    pub(super) fn log_error(&self, subscriber: Subscriber, what: &'static str) {
        let lmr = self.lmrs.get(&subscriber.lmr).map(|lmr| &*lmr.settings.name);
        let (radio, user) =
            (subscriber.radio.map(|radio| radio.0), self.identities.user(subscriber));
        tracing::error!(lmr, radio, user = user.as_ref().map(McpttId::as_str), "{what}");
    }
}
