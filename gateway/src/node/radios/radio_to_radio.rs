//! Private calls, call alerts and queries from one radio to another of the same system.
//!
//! They are no MCPTT calls. Two radios at one site make them without the gateway, so the gateway
//! only makes several sites act like one. Neither radio becomes busy or leaves the call that it is
//! in, and they need no MC server. The speech goes by a [relay](super::relay).

use std::time::Instant;

use iwf_speech::plan::LmrId;
use lmr_adapters::{Command, Destination, Query, RadioId};

use super::{Interworking, Subscriber, origination::Origin, reasons, settings::Dial};

impl Interworking {
    /// The other radio that `origin` addresses, if both are known and the address means no more.
    pub(super) fn called_radio(&self, Origin { subscriber, way }: Origin) -> Option<RadioId> {
        let (Destination::Radio(called), Some(caller)) = (way.1, subscriber.radio) else {
            return None;
        };
        let is_known =
            |radio| self.identities.user(Subscriber { lmr: way.0, radio: Some(radio) }).is_some();
        let is_plain = called != caller && !self.is_gateways_own(subscriber, called);
        (is_plain && is_known(caller) && is_known(called)).then_some(called)
    }

    /// Whether speech from `origin` is a private call to another radio. A member's reply to a radio
    /// that has talked in its call belongs to that call.
    pub(super) fn is_private_call(&self, origin: Origin) -> bool {
        self.addresses_radio(origin) && self.leg_for(origin.subscriber, origin.way).is_none()
    }

    /// Whether `origin` addresses another radio on a system that has private calls.
    pub(super) fn addresses_radio(&self, origin: Origin) -> bool {
        self.lmrs.get(&origin.way.0).is_some_and(|lmr| lmr.settings.capabilities.private_calls)
            && self.called_radio(origin).is_some()
    }

    pub(super) fn sets_up_private_calls(&self, lmr: LmrId) -> bool {
        self.lmrs.get(&lmr).is_some_and(|lmr| lmr.sets_up_private_calls())
    }

    /// Has the adapter connect an emergency private call to the radio that it addresses. A normal
    /// call is connected when it is reported as a call alert, which an emergency is not.
    pub(super) fn connect_emergency_call(&mut self, origin: Origin) {
        if let (Some(from), Some(to)) = (origin.subscriber.radio, self.called_radio(origin))
            && self.sets_up_private_calls(origin.way.0)
        {
            self.command(origin.way.0, Command::Forward { to, from });
        }
    }

    /// Whether `id` starts or ends a call when `subscriber` dials it.
    fn is_gateways_own(&self, subscriber: Subscriber, id: RadioId) -> bool {
        let settings = self.lmrs.get(&subscriber.lmr).map(|lmr| &lmr.settings);
        settings.is_some_and(|it| it.release_dial == Some(Dial::Id(id)))
            || self.wish_of(subscriber, (subscriber.lmr, Destination::Radio(id)), false).is_some()
    }

    /// Has a call alert or a query passed on to the radio that it names, or else drops it.
    pub(super) fn pass_signal_on(&mut self, now: Instant, origin: Origin, kind: &'static str) {
        let lmr = self.lmrs.get(&origin.way.0);
        let lmr = lmr.filter(|lmr| lmr.settings.capabilities.signals_between_radios);
        match (lmr, origin.subscriber.radio, self.called_radio(origin)) {
            (Some(lmr), Some(from), Some(to)) => {
                lmr.metrics.between_radios(kind);
                self.command(origin.way.0, Command::Forward { to, from });
            }
            _ => self.report_dropped(now, origin, &reasons::NOT_A_TRIGGER),
        }
    }

    /// The gateway answers for every ID under which it talks or can be dialled. That shows the
    /// radio that the gateway is in reach, and not that the user behind the ID is.
    pub(super) fn handle_query(
        &mut self,
        now: Instant,
        lmr: LmrId,
        (radio, dialled): (RadioId, RadioId),
        query: Query,
    ) {
        let subscriber = Subscriber { lmr, radio: Some(radio) };
        let origin = Origin { subscriber, way: (lmr, Destination::Radio(dialled)) };
        let is_default = self.identities.shown_as(lmr, None) == dialled;
        let is_for_gateway = self.is_gateways_own(subscriber, dialled)
            || is_default && self.called_radio(origin).is_none();
        if is_for_gateway && self.identities.user(subscriber).is_some() {
            return self.command(lmr, Command::Acknowledge { radio, dialled });
        }
        let kind = if query == Query::RadioCheck { "radio_check" } else { "call_request" };
        self.pass_signal_on(now, origin, kind);
    }
}
