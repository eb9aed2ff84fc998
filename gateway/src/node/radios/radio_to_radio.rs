//! Private calls, call alerts and queries from one radio to another of the same system.
//!
//! They are no MCPTT calls. Two radios at one site make them without the gateway, so the gateway
//! only makes several sites act like one. Neither radio becomes busy or leaves the call that it is
//! in, and they need no MC server. The speech goes by a [relay](super::relay).

use std::time::Instant;

use iwf_speech::plan::LmrId;
use lmr_adapters::{Command, Destination, Query, RadioId};

use super::{
    Interworking, Subscriber, channel::Address, origination::Origin, reasons, settings::Dial,
};

impl Interworking {
    /// The other radio that `origin` addresses. None unless both radios are configured, and the ID
    /// is neither a trigger, a user's ID nor the release code.
    pub(super) fn called_radio(&self, Origin { subscriber, address }: Origin) -> Option<RadioId> {
        let (Destination::Radio(called), Some(caller)) = (address.destination, subscriber.radio)
        else {
            return None;
        };
        let is_known = |radio| {
            self.identities.user(Subscriber { lmr: address.lmr, radio: Some(radio) }).is_some()
        };
        let means_only_that_radio = called != caller && !self.is_gateways_own(subscriber, called);
        (means_only_that_radio && is_known(caller) && is_known(called)).then_some(called)
    }

    /// Whether speech from `origin` is a private call to another radio. A member's reply to a radio
    /// that has talked in its call belongs to that call.
    pub(super) fn is_private_call(&self, origin: Origin) -> bool {
        self.addresses_radio(origin) && self.leg_for(origin.subscriber, origin.address).is_none()
    }

    /// Whether `origin` addresses another radio on a system that has private calls.
    pub(super) fn addresses_radio(&self, origin: Origin) -> bool {
        self.lmrs
            .get(&origin.address.lmr)
            .is_some_and(|lmr| lmr.settings.capabilities.private_calls)
            && self.called_radio(origin).is_some()
    }

    pub(super) fn sets_up_private_calls(&self, lmr: LmrId) -> bool {
        self.lmrs.get(&lmr).is_some_and(|lmr| lmr.sets_up_private_calls())
    }

    /// Has the adapter connect an emergency private call to the radio that it addresses. A normal
    /// call is connected when it is reported as a call alert, which an emergency is not.
    pub(super) fn connect_emergency_call(&mut self, origin: Origin) {
        if let (Some(from), Some(to)) = (origin.subscriber.radio, self.called_radio(origin))
            && self.sets_up_private_calls(origin.address.lmr)
        {
            self.command(origin.address.lmr, Command::Forward { to, from });
        }
    }

    /// Whether `id` starts or ends a call when `subscriber` dials it.
    fn is_gateways_own(&self, subscriber: Subscriber, id: RadioId) -> bool {
        let settings = self.lmrs.get(&subscriber.lmr).map(|lmr| &lmr.settings);
        settings.is_some_and(|it| it.release_dial == Some(Dial::Id(id)))
            || self
                .requested_call(
                    subscriber,
                    Address::new(subscriber.lmr, Destination::Radio(id)),
                    false,
                )
                .is_some()
    }

    /// Has the adapter forward a call alert or a query to the radio that it names, or else drops
    /// it. `kind` is its label in the metrics.
    pub(super) fn forward_signal(&mut self, now: Instant, origin: Origin, kind: &'static str) {
        let lmr = self.lmrs.get(&origin.address.lmr);
        let lmr = lmr.filter(|lmr| lmr.settings.capabilities.signals_between_radios);
        match (lmr, origin.subscriber.radio, self.called_radio(origin)) {
            (Some(lmr), Some(from), Some(to)) => {
                tracing::debug!(%from, %to, kind, "forwarding a signal between radios");
                lmr.metrics.between_radios(kind);
                self.command(origin.address.lmr, Command::Forward { to, from });
            }
            _ => self.report_dropped(now, origin, &reasons::NOT_A_TRIGGER),
        }
    }

    /// Takes a radio check or a request for a private call. The gateway answers for every ID under
    /// which it talks or can be dialled. That shows the radio that the gateway is in reach, and not
    /// that the user behind the ID is.
    pub(super) fn handle_query(
        &mut self,
        now: Instant,
        lmr: LmrId,
        (radio, dialled): (RadioId, RadioId),
        query: Query,
    ) {
        let subscriber = Subscriber { lmr, radio: Some(radio) };
        let origin = Origin { subscriber, address: Address::new(lmr, Destination::Radio(dialled)) };
        let is_default = self.identities.shown_as(lmr, None) == dialled;
        let is_for_gateway = self.is_gateways_own(subscriber, dialled)
            || is_default && self.called_radio(origin).is_none();
        if is_for_gateway && self.identities.user(subscriber).is_some() {
            return self.command(lmr, Command::Acknowledge { radio, dialled });
        }
        let kind = if query == Query::RadioCheck { "radio_check" } else { "call_request" };
        self.forward_signal(now, origin, kind);
    }
}
