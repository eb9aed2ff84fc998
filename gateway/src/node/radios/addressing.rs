//! What the address of a radio's transmission or signal means.
//!
//! In order: a call that the radio is in, the call of a standing group, or a call to be started by a
//! trigger, a user's ID or a patched talkgroup. `radio_to_radio` has the addresses of other radios.

use lmr_adapters::Destination;
use mcptt_core::{LegId, flow::Participants};

use super::{
    Interworking, Subscriber,
    channel::Address,
    origination::{Origin, RequestedCall},
    settings::{Dial, Trigger, TriggerOn},
    upgrade::Declaration,
};

impl Interworking {
    /// The leg that carries speech from `origin`. Emergency speech has more choices than
    /// [`Self::leg_for`] gives, so that it is not lost over its address.
    pub(super) fn leg_for_speech(&self, origin: Origin, emergency: bool) -> Option<LegId> {
        let Origin { subscriber, address } = origin;
        // It goes to the radio's own call if its address starts no call. If the radio has declared
        // an emergency in that call, it stays there unless it is on a patched talkgroup.
        let own = self.leg_of_radio.get(&subscriber).copied().filter(|id| {
            let is_urgent =
                self.legs.get(id).is_some_and(|leg| leg.declaration != Declaration::None);
            emergency
                && (self.requested_call(subscriber, address, false).is_none()
                    || is_urgent && self.group_on(address).is_none())
        });
        let of_talkgroup =
            || self.leg_of_talkgroup(address).filter(|_| emergency && self.is_anonymous(origin));
        self.leg_for(subscriber, address).or(own).or_else(of_talkgroup)
    }

    /// The leg on which a transmission to `address` belongs: the radio's own if that is an address of
    /// its call, or else that of the standing group on `address`.
    pub(super) fn leg_for(&self, subscriber: Subscriber, address: Address) -> Option<LegId> {
        let own = self.leg_of_radio.get(&subscriber).copied().filter(|&id| {
            let Some(radio_call) =
                self.legs.get(&id).and_then(|leg| self.radio_calls.get(&leg.call))
            else {
                return false;
            };
            let addresses = radio_call.addresses_of(id);
            // A radio that is reached by private call replies to any ID under which it has heard
            // the call.
            let answers_private_call = |dialled| {
                let shown = |user| self.identities.shown_as(address.lmr, user) == dialled;
                matches!(addresses[..], [Address { destination: Destination::Radio(_), .. }])
                    && (shown(None)
                        || radio_call.known_talkers.iter().any(|user| shown(Some(user))))
            };
            // Members can talk to the address that started the call. If that is a patched
            // talkgroup, it still means its standing group to everyone but the caller.
            let is_caller = self.legs.get(&id).is_some_and(|leg| leg.initiator);
            radio_call.started_on == Some(address)
                && (is_caller || self.group_on(address).is_none())
                || match address.destination {
                    Destination::Radio(dialled) => answers_private_call(dialled),
                    _ => addresses.contains(&address),
                }
        });
        own.or_else(|| self.identities.user(subscriber).and(self.standing_leg(address)))
    }

    /// The first `[[trigger]]` for `on` that admits this radio.
    pub(super) fn trigger(&self, subscriber: Subscriber, on: &TriggerOn) -> Option<&Trigger> {
        let admits = |trigger: &Trigger| match (&trigger.radios, subscriber.radio) {
            (Some(ranges), Some(radio)) => ranges.iter().any(|range| range.contains(&radio.0)),
            _ => true,
        };
        self.config
            .triggers
            .iter()
            .find(|trigger| trigger.lmr == subscriber.lmr && trigger.on == *on && admits(trigger))
    }

    /// The call that a radio starts by addressing `address`, if any. A trigger goes before a user's ID
    /// or a standing group. The emergency trigger takes an emergency whose address means nothing.
    pub(super) fn requested_call(
        &self,
        subscriber: Subscriber,
        address: Address,
        emergency: bool,
    ) -> Option<RequestedCall> {
        self.talker_of(Origin { subscriber, address }, emergency)?;
        let by_trigger =
            |on| self.trigger(subscriber, &on).map(|trigger| RequestedCall::of(trigger, emergency));
        let call_to = |participants| RequestedCall { participants, host: None, emergency };
        let standing = || {
            let group = self.group_on(address)?;
            Some(call_to(Participants::Prearranged(group.id.clone())))
        };
        let addressed = match address.destination {
            Destination::Radio(id) => by_trigger(TriggerOn::Dial(Dial::Id(id))).or_else(|| {
                self.identities
                    .dialled(address.lmr, id)
                    .map(|user| call_to(Participants::Private(user.clone())))
            }),
            Destination::Talkgroup(talkgroup) => {
                by_trigger(TriggerOn::Talkgroup(talkgroup)).or_else(standing)
            }
            _ => standing(),
        };
        addressed.or_else(|| by_trigger(TriggerOn::Emergency).filter(|_| emergency))
    }
}
